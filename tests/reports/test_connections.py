"""Faults that other proxies have had with connections, long waits and odd answers."""

import threading
import time

import pytest

from tests.support.gateway import OPEN_POLICY, Gateway
from tests.support.peers import multistatus, response

IDLE = 1
POLICY = OPEN_POLICY + "  - {path: /d/R&D secret.txt, who: everyone, deny: all}\n"
FILE = {"Content-Type": "application/octet-stream", "ETag": '"1"'}


@pytest.fixture(scope="module")
def gateway(module_scratch, backend):
    hasty = {"backend": f"{backend.url}/hasty", "timeouts": {"idle": IDLE}, "spool": False}
    mounts = [{"path": "/", "backend": backend.url}, {"path": "/hasty", **hasty}]
    with Gateway(module_scratch, POLICY, mounts=mounts) as gateway:
        yield gateway


@pytest.fixture
def ana(gateway):
    return gateway.client("ana")


def test_a_connection_that_we_asked_to_close_is_not_used_again(ana, backend):
    """A server need not repeat `Connection: close` in its answer (RFC 9112, section 9.6)."""
    asked, afterwards = [], []

    def store(request, connection):
        connection.read_body(request)
        asked.append(request.headers.get("Connection"))
        connection.send(response(201))
        afterwards.append(connection.socket.recv(4096))
        connection.drop()

    backend.on("PUT", "/first", store)
    backend.on("PUT", "/second", response(201))
    assert ana.put("/first", "1").status == 201
    assert ana.put("/second", "2").status == 201
    assert asked == ["close"]
    assert not any(afterwards)


def test_we_close_an_unused_connection_before_the_backend_must(ana, backend):
    closed = threading.Event()

    def answer(request, connection):
        connection.send(response(200, "text", FILE))
        connection.stall()
        closed.set()

    backend.on("GET", "/once", answer)
    assert ana.get("/once").body == b"text"
    assert closed.wait(30)


def test_a_move_may_keep_the_backend_silent_for_longer_than_the_idle_limit(ana, backend):
    def move_slowly(request, connection):
        time.sleep(IDLE * 1.5)
        connection.send(response(201))

    backend.on("PROPFIND", "/hasty/large", multistatus("/hasty/large"))
    backend.on("MOVE", "/hasty/large", move_slowly)
    assert ana.move("/hasty/large", "/hasty/moved").status == 201


def test_an_upload_that_the_backend_stops_reading_is_blamed_on_the_backend(gateway, ana, backend):
    over = threading.Event()

    def read_nothing(request, connection):
        over.wait(60)
        connection.drop()

    backend.on("PUT", "/hasty/stuck", read_nothing)
    with ana.begin("PUT", "/hasty/stuck", {"Content-Length": 2**30}) as upload:
        upload.socket.settimeout(IDLE / 2)
        with pytest.raises(OSError):  # noqa: PT011, PT012 - it times out, or is reset
            for _ in range(256):
                upload.send(bytes(2**20))
        record = gateway.record(path="/hasty/stuck")
    over.set()
    assert (record["status"], record["reason"]) == (504, "backend_timeout")


def test_a_request_without_a_body_is_given_none(ana, backend):
    ana.propfind("/", depth=0)
    sent = backend.received("PROPFIND")[-1]
    assert (sent.body, sent.headers.get("Transfer-Encoding")) == (b"", None)


def test_a_bare_ampersand_in_an_href_costs_neither_the_folder_nor_the_secret(ana, backend):
    backend.on("PROPFIND", "/d", multistatus("/d/", "/d/R&D.txt", "/d/R&D secret.txt"))
    assert ana.propfind("/d/").names == {"R&D.txt"}


def test_a_listing_is_asked_for_without_what_could_pick_another_format(ana, backend):
    page = response(200, "<a href='a.txt'>a.txt</a>", {"Content-Type": "text/html"})
    backend.on("GET", "/formats", page)
    picky = {"User-Agent": "curl/8", "Cookie": "js=y"}
    assert ana.get("/formats/?zip&tree&doc=a.txt", picky).names == {"a.txt"}
    sent = backend.received("GET")[-1]
    assert sent.target == "/formats/"
    assert not [value for value in picky.values() if value in sent.headers.values()]
