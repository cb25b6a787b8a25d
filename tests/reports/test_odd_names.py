"""Servers that reach a file by a name, or keep one from a listing, as no probe at the top shows."""

import pytest

from tests.support.aliasing import REWRITES, Aliasing, Habits
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /*/in, who: ben, allow: create}
  - {path: /**/hidden.txt, who: everyone, deny: all}
  - {path: /*/e/private, who: everyone, deny: all}
  - {path: /*/site/index.html, who: everyone, deny: all}
  - {path: /*/page.html, who: everyone, deny: all}
"""
FILES = {"a/a.txt": b"a", "d/hidden.txt": b"secret", "d/a.txt": b"a", "in/a.txt": b"a"}
PAGE = {"Content-Type": "text/html"}
STORED_PAGE = PAGE | {"ETag": '"1"', "Accept-Ranges": "bytes"}


@pytest.fixture(scope="module")
def peers():
    unlisting = Habits(unlisted=("private", "#recycle", "Thumbs.db"))
    with (
        Aliasing(Habits(), FILES) as routing,
        Aliasing(unlisting, FILES) as hiding,
        Scripted() as static,
    ):
        static.on("OPTIONS", "/", response(405))
        static.on("PROPFIND", "/", response(405))
        yield {"routing": routing, "hiding": hiding, "static": static}


@pytest.fixture(scope="module")
def gateway(module_scratch, backend, peers):
    mounts = [{"path": f"/{name}", "backend": peer.url} for name, peer in peers.items()]
    mounts += [
        {"path": "/told", "backend": peers["hiding"].url, "facts": {"hides_names": True}},
        {"path": "/any", "backend": f"{backend.url}/dav/"},
    ]
    for mount in mounts:
        mount["hides_dotfiles"] = False
    with Gateway(module_scratch, POLICY, mounts=mounts) as gateway:
        yield gateway


def test_caddy_drops_a_backslash_when_it_tries_files(scratch):
    with run_site(scratch, "caddy-trying", FILES, POLICY) as site:
        for path in ("/d/%5Chidden.txt", "/d/hidden.t%5Cxt"):
            assert site.direct.get(path).body == b"secret"
            assert site.client("ana").get(path).status == 400
        assert site.client("ana").get("/d/a.txt").text == "a"


def test_a_habit_that_holds_in_one_folder_alone_reaches_nothing(gateway, peers, monkeypatch):
    def in_one_folder(path):
        return path.partition(";")[0] if path.startswith("/d/") else path

    monkeypatch.setitem(REWRITES, "routed", in_one_folder)
    server, ana = peers["routing"], gateway.client("ana")
    server.habits = Habits(("routed",))
    reply = ana.get("/routing/d/hidden.txt;x")
    assert reply.status == 404
    assert "interprets this name as /routing/d/hidden.txt" in gateway.record(reply)["detail"]
    assert ana.put("/routing/d/hidden.txt;x", "mine").status == 400
    assert server.files["d/hidden.txt"] == b"secret"
    assert ana.put("/routing/a/hidden.txt;x", "mine").status == 201
    assert ana.get("/routing/a/hidden.txt;x").text == "mine"


@pytest.mark.parametrize("unlisted", ["private", "private/a.txt", "#recycle/a.txt"])
def test_a_folder_does_not_take_along_what_is_protected_and_unlisted(gateway, peers, unlisted):
    server, ana = peers["hiding"], gateway.client("ana")
    server.fill(FILES | {"e/a.txt": b"a", f"e/{unlisted}": b"secret"})
    before = dict(server.files)
    for reply in (ana.copy("/hiding/e/", "/hiding/f/"), ana.delete("/hiding/e/")):
        assert (reply.status, gateway.record(reply)["reason"]) == (403, "protected_content")
    assert server.files == before
    assert (ana.delete("/told/a/").status, ana.delete("/hiding/a/").status) == (403, 204)


def test_an_unlisted_name_is_not_free(gateway, peers):
    server, ben = peers["hiding"], gateway.client("ben")
    server.fill(FILES | {"in/Thumbs.db": b"first"})
    assert ben.put("/hiding/in/Thumbs.db", "second").status == 403
    assert server.files["in/Thumbs.db"] == b"first"
    assert ben.put("/hiding/in/new.txt", "new").status == 201


def test_doctor_finds_unlisted_names_and_fails_until_they_are_set(scratch, peers):
    peers["hiding"].fill(FILES)
    mount = {"path": "/", "backend": peers["hiding"].url}
    result = Gateway(scratch, mounts=[mount]).cli("doctor", "--write")
    assert (result.returncode, "      hides_names: true" in result.stdout) == (1, True)
    told = Gateway(scratch, mounts=[mount | {"facts": {"hides_names": True}}])
    assert told.cli("doctor", "--write").returncode == 0


def test_a_file_of_properties_is_held_as_the_file_that_it_describes(gateway, peers):
    server, ana = peers["hiding"], gateway.client("ana")
    server.fill(FILES | {"d/hidden.txt.nephelemeta": b"secret", "d/a.txt.nephelemeta": b"{}"})
    assert ana.propfind("/hiding/d/").names == {"a.txt", "a.txt.nephelemeta"}
    path = "/hiding/d/hidden.txt.nephelemeta"
    assert (ana.get(path).status, ana.put(path, "{}").status) == (404, 403)
    assert server.files["d/hidden.txt.nephelemeta"] == b"secret"


def test_a_destination_that_may_be_cut_replaces_no_bystander(gateway, peers):
    server, ana = peers["hiding"], gateway.client("ana")
    server.fill(FILES | {"d/Why": b"kept", "d/Why?.md": b"old", "d/How?.md": b"old"})
    server.clear()
    reply = ana.move("/hiding/d/a.txt", "/hiding/d/Why%3F.md")
    assert (reply.status, gateway.record(reply)["reason"], server.writes) == (
        400,
        "unsafe_name",
        [],
    )


def test_an_upload_onto_a_folder_is_not_passed_on(gateway, peers):
    peers["hiding"].fill(FILES)
    peers["hiding"].clear()
    assert gateway.client("ana").put("/hiding/d", "new").status == 405
    assert peers["hiding"].writes == []


def test_clean_urls_serve_no_protected_page(gateway, peers):
    """As npm's `serve`, where a page's own name only redirects."""
    server, ana = peers["static"], gateway.client("ana")
    for name, address in (("page.html", "page"), ("site/index.html", "site"), ("ok.html", "ok")):
        server.on("GET", f"/{name}", response(301, "", {"Location": f"/{address}"}))
        server.on("GET", f"/{address}", response(200, f"text of {name}", STORED_PAGE))
    server.on("GET", "/ok/index.html", response(301, "", {"Location": "/ok"}))
    for path, status in (("page", 404), ("page/", 404), ("site", 301), ("site/", 403)):
        reply = ana.get(f"/static/{path}")
        assert (reply.status, "text of" in reply.text) == (status, False), path
    assert ana.get("/static/ok/").text == "text of ok.html"


@pytest.mark.parametrize("media_type", ["text/html", "application/json"])
def test_a_listing_with_an_etag_is_not_taken_for_a_file(gateway, peers, media_type):
    headers = {"Content-Type": media_type, "ETag": 'W/"1"'}
    peers["static"].on("GET", "/tagged", response(200, '["hidden.txt"]', headers))
    reply = gateway.client("ana").get("/static/tagged")
    assert (reply.status, reply.headers["Location"]) == (301, "/static/tagged/")


def test_a_server_that_answers_for_all_below_a_path(scratch):
    """As `php -S`, which has no validators, and serves an index file for what is missing."""

    class Fallback(Scripted):
        def _answer(self, request):
            for top in ("/x/site", "/x/a.txt"):
                if request.target.startswith(top) and "." not in request.target[len(top) :]:
                    request.target = top
            return super()._answer(request) if request.method in ("GET", "HEAD") else response(405)

    with Fallback() as server, Gateway(scratch, POLICY, backend=server.url) as gateway:
        server.on("GET", "/x/a.txt", response(200, "a", {"Content-Type": "text/plain"}))
        for path in ("/x/site", "/x/site/index.html"):
            server.on("GET", path, response(200, '<a href="secret">secret</a>', PAGE))
        ana = gateway.client("ana")
        assert ana.get("/x/a.txt").text == "a"
        assert (ana.get("/x/site/").status, ana.get("/x/site/none/").status) == (403, 404)


def test_hrefs_that_a_proxy_has_left_without_their_prefix_are_no_empty_folder(
    gateway, backend, scratch
):
    backend.on("PROPFIND", "/dav", multistatus("/", "/a.txt"))
    reply = gateway.client("ana").propfind("/any/")
    assert reply.status == 502
    assert "must not change the path" in gateway.record(reply)["detail"]
    result = Gateway(scratch, backend=f"{backend.url}/dav/").cli("doctor")
    assert (result.returncode, "must not change the path" in result.stdout) == (1, True)


def test_a_name_that_the_backend_refuses_is_the_clients_error(gateway, backend):
    backend.on("PROPFIND", "/dav/a%7Cb", response(400))
    reply = gateway.client("ana").get("/any/a%7Cb")
    assert (reply.status, gateway.record(reply)["reason"]) == (400, "unsafe_name")
