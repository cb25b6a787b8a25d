"""Through a gateway and nginx: answers that are streamed, or filtered off the event loop."""

import pytest

from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /, who: authenticated, allow: read}
  - {path: "/**/*.key", who: ana, deny: all}
"""
SHOWN = {f"été {n}.txt" for n in range(2700)} | {"bad\udcff", "control\x01"}
HIDDEN = {f"été {n}.key" for n in range(300)}
MOUNTS = [{"path": "/", "complete": False}]


@pytest.fixture(scope="module")
def site(module_scratch):
    files = {f"d/{name}": "" for name in SHOWN | HIDDEN}
    with run_site(module_scratch, "nginx-dav", files, POLICY, mounts=MOUNTS) as site:
        yield site


@pytest.mark.parametrize("method", ["PROPFIND", "GET"])
def test_hidden_entries_are_removed_and_counted(site, method):
    reply = site.client("ana").request(method, "/d/", {"Depth": 1})
    assert reply.names == SHOWN
    assert site.gateway.record(reply)["hidden"] == len(HIDDEN)


def test_with_nothing_hidden_only_the_bytes_that_spoil_the_xml_change(site):
    reply, direct = site.client("ben").propfind("/d/"), site.direct.propfind("/d/")
    assert reply.names == SHOWN | HIDDEN
    assert reply.body == direct.body.replace(b"\xff", b"%FF").replace(b"\x01", b"%01")
    assert reply.body != direct.body


def test_with_nothing_hidden_the_page_is_the_servers_own(site):
    assert site.client("ben").get("/d/").body == site.direct.get("/d/").body
