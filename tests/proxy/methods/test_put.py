"""An upload that is cut, short or too large is never a success, and costs no old file."""

import socket
from contextlib import suppress

import pytest

from tests.support.backends import DAV_KINDS
from tests.support.gateway import OPEN_POLICY
from tests.support.processes import eventually
from tests.support.site import run_site

FILES = {f"{folder}/old.txt": b"old" for folder in ("default", "small", "spooled", "direct")}
MOUNTS = [
    {"path": "/default", "backend": "/default/"},
    {"path": "/small", "backend": "/small/", "max_upload": 1000},
    {"path": "/spooled", "backend": "/spooled/", "spool": True},
    {"path": "/direct", "backend": "/direct/", "spool": False},
]
SPOOL = 4 * 1024**2
PART = b"partial " * 50_000
CHUNKED = {"Transfer-Encoding": "chunked"}


@pytest.fixture(scope="module", params=DAV_KINDS)
def shared_site(request, module_scratch):
    settings = {"mounts": MOUNTS, "limits": {"spool": SPOOL}}
    with run_site(module_scratch, request.param, FILES, OPEN_POLICY, **settings) as site:
        yield site


@pytest.fixture
def ana(site, request):
    """Her User-Agent is the test's name, to find the record of a request that got no answer."""
    return site.client("ana", {"User-Agent": request.node.name})


def assert_nothing_was_stored(site, ana):
    record = site.gateway.record(user_agent=ana.headers["User-Agent"])
    assert record["status"] >= 400
    assert not any(request.complete for request in site.relay.writes)
    eventually(lambda: site.files() == FILES, "the backend to drop its temporary file")
    return record


def send_chunks(upload, chunks):
    """Stops when the gateway, having refused, no longer reads."""
    with suppress(ConnectionError):
        for chunk in chunks:
            upload.send_chunk(chunk)


@pytest.mark.parametrize("name", ["old.txt", "new.txt"])
@pytest.mark.parametrize("framing", ["length", "chunked"])
def test_a_cut_upload_changes_nothing(site, ana, name, framing):
    headers = CHUNKED if framing == "chunked" else {"Content-Length": 2 * len(PART)}
    with ana.begin("PUT", f"/default/{name}", headers | {"Expect": "100-continue"}) as upload:
        assert upload.next_status() == 100
        (upload.send_chunk if framing == "chunked" else upload.send)(PART)
        upload.socket.shutdown(socket.SHUT_WR)
        with suppress(ConnectionError):
            assert upload.reply().status >= 400
    assert_nothing_was_stored(site, ana)


@pytest.mark.parametrize("error", [-1, 1])
def test_an_upload_must_be_as_long_as_finder_announced(site, ana, error):
    headers = CHUNKED | {"X-Expected-Entity-Length": len(PART) + error}
    with ana.begin("PUT", "/default/old.txt", headers) as upload:
        send_chunks(upload, [PART[:-1], PART[-1:], b""])
        assert upload.reply().status == 400
    assert_nothing_was_stored(site, ana)


def test_without_the_spool_a_cut_upload_is_still_cut_at_the_backend(site, ana):
    with ana.begin("PUT", "/direct/old.txt", CHUNKED) as upload:
        upload.send_chunk(PART)
        eventually(lambda: site.relay.writes, "the upload to reach the backend")
    assert site.gateway.record(user_agent=ana.headers["User-Agent"])["reason"] == "client_gone"
    assert not site.relay.writes[0].complete


def test_a_declared_length_over_the_limit_is_refused_before_the_body(site, ana):
    headers = {"Content-Length": 1001, "Expect": "100-continue"}
    with ana.begin("PUT", "/small/old.txt", headers) as upload:
        assert upload.next_status() == 413
    assert site.relay.writes == []
    assert ana.put("/small/new.txt", bytes(1000)).status == 201


def test_a_chunked_upload_is_stopped_at_the_limit(site, ana):
    with ana.begin("PUT", "/small/old.txt", CHUNKED) as upload:
        send_chunks(upload, [bytes(600), bytes(401), b""])
        assert upload.reply().status == 413
    assert_nothing_was_stored(site, ana)


def test_the_spool_is_bounded_and_gives_its_room_back(site, ana):
    with ana.begin("PUT", "/spooled/old.txt", CHUNKED) as upload:
        send_chunks(upload, [bytes(SPOOL), b"x", b""])
        assert upload.reply().status == 507
    assert assert_nothing_was_stored(site, ana)["reason"] == "spool_full"

    body = bytes(range(256)) * (SPOOL * 3 // 4 // 256)
    for _ in range(2):
        assert ana.put("/spooled/old.txt", body).status in (201, 204)
    assert site.files()["spooled/old.txt"] == body
