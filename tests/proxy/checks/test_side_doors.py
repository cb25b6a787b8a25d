"""Indirect ways to a hidden thing: through a header, a suffix, or a second mount."""

import pytest

from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /docs/hidden, who: ana, deny: all}
  - {path: /docs/listed, who: ana, deny: download}
  - {path: /docs, who: ben, allow: read}
  - {path: /above/inner/drop, who: ben, allow: create}
"""
FILES = {
    "outer/docs/open.txt": b"open",
    "outer/docs/listed": b"withheld",
    "outer/docs/hidden": b"withheld",
    "outer/docs/._hidden": b"withheld",
    "outer/docs/.DS_Store": b"withheld",
    "inner/drop/old.txt": b"withheld",
}
MOUNTS = [
    {"path": "/", "backend": "/outer/"},
    {"path": "/docs", "backend": "/outer/docs/"},
    {"path": "/above/inner", "backend": "/inner/"},
]


# lighttpd serves /file for /file/anything; WsgiDAV does not.
@pytest.fixture(scope="module", params=["lighttpd-dav", "wsgidav"])
def shared_site(request, module_scratch):
    with run_site(module_scratch, request.param, FILES, POLICY, mounts=MOUNTS) as site:
        yield site


@pytest.mark.parametrize("name", ["._hidden", ".DS_Store", "listed"])
def test_a_suffix_does_not_open_a_file(site, name):
    for method in ("GET", "HEAD"):
        for suffix in ("/", "/x", "/x/"):
            reply = site.client("ana").request(method, f"/docs/{name}{suffix}")
            assert reply.status in (403, 404), (method, reply)


@pytest.mark.parametrize("method", ["GET", "HEAD", "PROPFIND"])
def test_a_refused_if_header_does_not_tell_hidden_from_missing(site, method):
    for value in ("junk", "<http://elsewhere.example/> (<a:b>)", ["(<a:b>)", "(<a:b>)"]):
        hidden, missing = (
            site.client("ana").request(method, f"/docs/{name}", {"If": value})
            for name in ("hidden", "missing")
        )
        assert hidden.anonymised == missing.anonymised
    assert site.client("ana").request(method, "/docs/open.txt", {"If": "junk"}).status == 400


@pytest.mark.parametrize(("more", "status"), [("", 412), (" </docs/open.txt> (Not <a:b>)", 200)])
def test_an_if_tag_does_not_tell_hidden_from_missing(site, more, status):
    for name in ("hidden", "missing"):
        condition = {"If": f"</docs/{name}> (Not <a:b>){more}"}
        assert site.client("ana").get("/docs/open.txt", condition).status == status
    assert not [r for r in site.relay.received("GET") if "open.txt" not in r.target]
    assert "hidden" not in str(site.relay.requests)


@pytest.mark.parametrize(("name", "status"), [("hidden", 404), ("missing", 404), ("open.txt", 100)])
def test_100_continue_does_not_tell_hidden_from_missing(site, name, status):
    headers = {"Depth": 0, "Expect": "100-continue", "Content-Length": 10}
    with site.client("ana").begin("PROPFIND", f"/docs/{name}", headers) as exchange:
        assert exchange.next_status() == status


def test_a_copy_to_another_mount_is_judged_there(site):
    ben = site.client("ben")
    assert ben.copy("/docs/open.txt", "/above/inner/drop/new.txt").status == 201
    assert ben.copy("/docs/open.txt", "/above/inner/drop/old.txt").status == 403
    assert ben.copy("/docs/open.txt", "/above/inner/drop/old.txt/x").status >= 400
    assert site.files() == FILES | {"inner/drop/new.txt": b"open"}


def test_no_file_can_take_the_place_of_a_folder_above_a_mount(site):
    ana = site.client("ana")
    assert [ana.put("/above", "x").status, ana.lock("/above").status] == [405, 405]
    assert site.files() == FILES
    assert ana.propfind("/above/").names == {"inner"}
