"""What heavy servers were seen to do, in a quick form. `make interop` runs the servers."""

import pytest

from tests.support.aliasing import Aliasing, Habits
from tests.support.client import XML
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response
from tests.support.processes import HOST

POLICY = """
version: 1
admins: root
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /*/d/hidden.txt, who: everyone, deny: all}
  - {path: /any/hr/forms, who: ben, allow: read}
  - {path: /*/edit, who: ben, allow: [read, modify]}
  - {path: /*/in, who: ben, allow: create}
"""
FILES = {"d/hidden.txt": b"secret", "edit/a.txt": b"a", "in/a.txt": b"a"}
FILES |= {f"{place}/d/hidden.txt": b"secret" for place in ("!svn/bc/1", ".Trash-1000", ".git")}


@pytest.fixture(scope="module")
def old():
    with Aliasing(Habits(others=("inner 404",)), FILES) as server:
        yield server


@pytest.fixture(scope="module")
def static():
    """As Go's file server, which answers any method as if it were GET."""
    with Scripted() as server:
        for method in ("OPTIONS", "PROPFIND", "GET", "PUT", "DELETE", "MOVE"):
            server.on(method, "/", response(200, '<a href="a.txt">a.txt</a>'))
            server.on(method, "/a.txt", response(200, "a"))
        yield server


@pytest.fixture(scope="module")
def gateway(module_scratch, backend, old, static):
    mounts = [
        {
            "path": "/any",
            "backend": backend.url,
            "forward_headers": ["X-Tenant"],
            "facts": {"partial_locks": False},
        },
        {"path": "/old", "backend": old.url},
        {"path": "/open", "backend": old.url, "history": "open"},
        {"path": "/static", "backend": static.url},
    ]
    with Gateway(module_scratch, POLICY, mounts=mounts) as gateway:
        yield gateway


@pytest.mark.parametrize("place", ["!svn/bc/1", ".Trash-1000", ".git"])
def test_old_versions_are_closed_unless_the_mount_opens_them(gateway, place):
    ana, path = gateway.client("ana"), f"{place}/d/hidden.txt"
    reply = ana.get(f"/old/{path}")
    assert (reply.status, gateway.record(reply)["reason"]) == (404, "closed_history")
    assert "old versions or trash" in ana.put(f"/old/{place}/new.txt", "new").text
    assert ana.copy(f"/old/{place}/", "/old/copy/").status == 403
    assert ana.propfind("/old/").names == {"d", "edit", "in"}
    assert (
        ana.get(f"/open/{path}").body
        == gateway.client("root").get(f"/old/{path}").body
        == b"secret"
    )


def test_a_404_inside_a_207_means_that_the_path_is_free(gateway, old):
    ben = gateway.client("ben")
    assert (ben.put("/old/edit/b.txt", "b").status, ben.put("/old/edit/a.txt", "b").status) == (
        403,
        204,
    )
    assert (ben.put("/old/in/b.txt", "b").status, ben.put("/old/in/a.txt", "b").status) == (
        201,
        403,
    )
    assert ("edit/b.txt" in old.files, old.files["in/a.txt"]) == (False, b"a")


def test_a_write_that_would_be_taken_for_a_get_is_refused(gateway, static):
    ana = gateway.client("ana")
    replies = (
        ana.put("/static/a.txt", "b"),
        ana.delete("/static/a.txt"),
        ana.move("/static/a.txt", "/static/b"),
    )
    assert ([reply.status for reply in replies], static.writes) == ([405] * 3, [])


def test_a_header_passes_only_if_it_is_listed(gateway, backend):
    backend.on("PUT", "/c", response(201))
    sent = {"x-amz-copy-source": "/d/hidden.txt", "X-Tenant": "a", "X-OC-Mtime": "1", "X-New": "b"}
    assert gateway.client("ana").put("/any/c", "", sent).status == 201
    received = backend.received("PUT")[-1].headers
    assert [name for name in sent if name in received] == ["X-Tenant", "X-OC-Mtime"]


def folder_with(href: str, properties: str) -> bytes:
    body = (
        '<d:multistatus xmlns:d="DAV:" xmlns:nc="http://nextcloud.org/ns" xmlns:x="urn:new">'
        f"<d:response><d:href>{href}</d:href><d:propstat><d:prop>{properties}"
        "<d:resourcetype><d:collection/></d:resourcetype></d:prop>"
        "<d:status>HTTP/1.1 200 OK</d:status></d:propstat></d:response></d:multistatus>"
    )
    return response(207, body, XML)


@pytest.mark.parametrize("name", ["nc:rich-workspace", "x:preview", "d:quota-used-bytes"])
def test_what_is_computed_from_a_folder_is_shown_only_if_it_hides_nothing(gateway, backend, name):
    backend.on("PROPFIND", "/hr", folder_with("/hr/", f"<{name}>zq4711</{name}>"))
    for user, shown in (("ben", False), ("ana", True), ("root", True)):
        text = gateway.client(user).propfind("/any/hr/", 0).text
        assert ("zq4711" in text, "collection" in text) == (shown, True), text


def test_a_redirect_to_another_port_of_the_backends_host_is_kept(gateway, backend):
    signed = f"http://{HOST}:9/bucket/film.mkv?signature=a%2Bb"
    backend.on("PROPFIND", "/film.mkv", multistatus("/film.mkv"))
    backend.on("GET", "/film.mkv", response(302, "", {"Location": signed}))
    reply = gateway.client("ana").get("/any/film.mkv")
    assert (reply.status, reply.headers["Location"]) == (302, signed)


def test_a_lock_whose_answer_cannot_be_delivered_is_released(gateway, backend):
    backend.on("PROPFIND", "/l.txt", multistatus("/l.txt"))
    backend.on("LOCK", "/l.txt", response(200, "<a:broken", {"Lock-Token": "<urn:t>", **XML}))
    assert gateway.client("ana").lock("/any/l.txt").status == 502
    assert [each.headers["Lock-Token"] for each in backend.received("UNLOCK")] == ["<urn:t>"]
