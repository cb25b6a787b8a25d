"""A ZIP holds what its caller may download, and is whole or says that it is not."""

import struct
import subprocess
import threading
import zlib
from concurrent.futures import ThreadPoolExecutor
from http.client import IncompleteRead
from pathlib import PureWindowsPath
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.console.files.archive import MISSING
from gateway.console.files.zip_format import ZipWriter
from gateway.paths import is_segment
from tests.console.office import Api
from tests.support.file_page import FILES, logged_in, post, unzipped
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response
from tests.support.programs import require
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /, who: [ana, ben], allow: [read, write]}
  - {path: /team/canary, who: ana, deny: all}
  - {path: /team/listed, who: ana, deny: download}
  - {path: /team/listed/but this.txt, who: ana, allow: download}
  - {path: /team/unlisted-canary.txt, who: ana, deny: list}
  - {path: /, who: ana, deny: all, when: {visibility: private}}
"""
LARGE = bytes(range(256)) * 4096
TREE = {
    "team/plan é.txt": "the plan",
    "team/large.bin": LARGE,
    "team/empty/": None,
    "team/..\\..\\up.txt": "up",
    "team/canary/a.txt": "canary",
    "team/listed/a.txt": "canary",
    "team/listed/but this.txt": "open",
    "team/unlisted-canary.txt": "canary",
    "other/a.txt": "other",
    **{f"many/{n}": "" for n in range(51)},
}


@pytest.fixture(scope="module")
def shared_site(module_scratch):
    mounts = [{"path": "/"}, {"path": "/team/mounted", "backend": "/other/"}]
    settings = {"mounts": mounts, "limits": {"walk_entries": 50}}
    with run_site(module_scratch, "apache-dav", TREE, POLICY, **settings) as site:
        yield site


def test_a_folder_holds_what_the_caller_could_fetch_one_by_one(site, scratch):
    site.client("ben").put("/team/private-canary.txt", "canary", {"X-Visibility": "private"})
    site.relay.clear()
    reply = site.client("ana").get(f"{FILES}/team/?view=zip")
    assert unzipped(reply.body) == {
        "team/.._.._up.txt": b"up",
        "team/empty/": b"",
        "team/large.bin": LARGE,
        "team/listed/but this.txt": b"open",
        "team/mounted/": b"",
        "team/mounted/a.txt": b"other",
        "team/plan é.txt": b"the plan",
    }
    assert len(site.relay.received("GET")) == 5
    assert not [each for each in site.relay.requests if "canary" in each.target]
    assert reply.headers["Content-Disposition"].startswith('attachment; filename="team.zip"')
    (scratch / "team.zip").write_bytes(reply.body)
    subprocess.run([require("unzip"), "-tq", scratch / "team.zip"], check=True)

    whole = site.gateway.record(reply, path="/team")
    assert (whole["action"], whole["bytes_out"]) == ("download", len(reply.body))
    member = site.gateway.record(reply, path="/team/large.bin")
    told = [member[key] for key in ("user", "action", "decision", "status", "bytes_out")]
    assert told == ["ana", "download", "allow", 200, len(LARGE)]


def test_a_selection(site):
    ana, target = site.client("ana"), f"{FILES}/team/?view=zip"
    reply = post(ana, target, name=[quote("plan é.txt"), "listed"])
    assert set(unzipped(reply.body)) == {"plan é.txt", "listed/but this.txt"}
    hidden, missing = (post(ana, target, name=["empty", name]) for name in ("canary", "none"))
    assert (hidden.status, hidden.anonymised) == (404, missing.anonymised)
    assert post(ana, target, name="../other").status == 404
    assert post(ana, target).status == 400


def test_an_empty_folder_and_one_that_is_too_large(site):
    ana = site.client("ana")
    assert unzipped(ana.get(f"{FILES}/team/empty/?view=zip").body) == {"empty/": b""}
    assert site.gateway.record(ana.get(f"{FILES}/many/?view=zip"))["reason"] == "walk_too_large"
    assert ana.request("HEAD", f"{FILES}/team/?view=zip").status == 200
    assert site.relay.received("GET") == []


def test_what_the_backend_refuses_is_named_in_the_archive(site):
    (site.root / "team/large.bin").chmod(0)
    (site.root / "team/empty").chmod(0)
    try:
        reply = site.client("ana").get(f"{FILES}/team/?view=zip")
    finally:
        (site.root / "team/empty").chmod(0o755)
    found = unzipped(reply.body)
    assert found["team/plan é.txt"] == b"the plan"
    assert "team/large.bin" not in found
    for told in ("team/large.bin: ", "team/empty: ", reply.headers["X-Request-Id"]):
        assert told in found[MISSING].decode()


def test_a_file_that_breaks_off_leaves_no_archive_that_opens(scratch):
    with Scripted() as backend:
        backend.on("PROPFIND", "/", multistatus("/", "/a.bin"))

        def half(_, connection):
            connection.send(response(200, LARGE, {"ETag": '"a"'})[: len(LARGE) // 2])
            connection.drop()

        backend.on("GET", "/a.bin", half)
        backend.on("PROPFIND", "/a.bin", multistatus("/a.bin"))
        with Gateway(scratch, backend=backend.url) as gateway:
            with pytest.raises((IncompleteRead, ConnectionError)):
                gateway.client("ana").get(f"{FILES}/?view=zip")
            assert gateway.record(path="/a.bin")["reason"] == "backend_broken"


@pytest.mark.parametrize("change", ["revoke", "logout", "deny"])
def test_each_file_is_judged_when_its_turn_comes(scratch, change):
    reached, go_on = threading.Event(), threading.Event()

    def slow(_, connection):
        reached.set()
        go_on.wait(20)
        connection.send(response(200, b"first", {"ETag": '"a"'}))

    policy = "version: 1\nadmins: [ben]\nrules: [{path: /, who: ana, allow: read}]"
    with Scripted() as backend, ThreadPoolExecutor(1) as pool:
        backend.on("PROPFIND", "/", multistatus("/", "/a.bin", "/b.bin"))
        for name in ("/a.bin", "/b.bin"):
            backend.on("PROPFIND", name, multistatus(name))
        backend.on("GET", "/a.bin", slow)
        with Gateway(scratch, policy, backend=backend.url) as gateway:
            api = Api(gateway.client("ana"))
            key = api.make("keys", {})
            by_key = gateway.client(headers={"Authorization": f"Bearer {key['secret']}"})
            reader = by_key if change == "revoke" else logged_in(gateway, "ana")
            download = pool.submit(reader.get, f"{FILES}/?view=zip")
            assert reached.wait(20)
            if change == "revoke":
                api.call("DELETE", f"keys/{key['id']}")
            elif change == "logout":
                post(gateway.client(headers=reader.headers), "/.davgate/logout")
            else:
                rule = {"path": "/b.bin", "who": "ana", "deny": "all"}
                Api(gateway.client("ben")).make("rules", rule)
            go_on.set()
            if change == "deny":
                assert set(unzipped(download.result().body)) == {"files/a.bin", MISSING}
            else:
                assert isinstance(download.exception(), IncompleteRead | ConnectionError)
        assert "/b.bin" not in [each.target for each in backend.received("GET")]


def test_a_reader_that_cannot_seek_finds_each_end():
    writer = ZipWriter()
    writer.begin_file(("a",), 0, len(LARGE))
    writer.write(LARGE)
    writer.close()
    whole = writer.take()
    method, name, extra = struct.unpack_from("<8xH16xHH", whole)
    inflater = zlib.decompressobj(-15)
    assert (method, inflater.decompress(whole[30 + name + extra :])) == (8, LARGE)
    assert inflater.unused_data.startswith(b"PK\x07\x08")
    assert len(whole) > len(LARGE)  # no time went into compressing


NAMES = st.text(st.sampled_from("a._ :\\é\n(2)\udcff\u202e"), min_size=1, max_size=3).filter(
    is_segment
)


@given(st.sets(st.tuples(NAMES, NAMES), max_size=8), st.floats(-1e10, 1e12))
def test_any_names_unpack_inside_the_folder_and_stay_apart(paths, modified):
    writer = ZipWriter()
    for number, path in enumerate(paths):
        writer.begin_file(path, modified, None if number % 2 else 1)
        writer.write(bytes([number]))
        writer.end_file()
    writer.close()
    found = unzipped(writer.take())
    assert sorted(found.values()) == [bytes([number]) for number in range(len(paths))]
    for path in map(PureWindowsPath, found):
        assert (path.anchor, len(path.parts)) == ("", 2)
        assert all(part.strip(". ") for part in path.parts)
