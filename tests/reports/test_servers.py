"""Habits of real WebDAV servers that would turn a request into one that was not checked."""

from contextlib import ExitStack
from dataclasses import replace
from urllib.parse import quote, unquote, urlsplit

import pytest

from tests.support.backends import DAV_KINDS, serve
from tests.support.client import LOCK_BODY, XML, Client
from tests.support.gateway import Gateway
from tests.support.peers import Relay
from tests.support.site import Site
from tests.support.trees import write_tree

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: "/*/shelf/a.txt", who: ana, deny: create}
  - {path: "/*/docs/secret.txt", who: ana, deny: all}
  - {path: "/*/closed/", who: ana, deny: all}
  - {path: "/*/sites/**/*.key", who: ana, deny: all}
  - {path: "/*/box", who: ben, allow: create}
  - {path: "/*/docs", who: ben, allow: [read, modify]}
"""
TREE = {
    "a.txt": b"a",
    "b.txt": b"b",
    "shelf/book.txt": b"book",
    "docs/open.txt": b"open",
    "docs/secret.txt": b"secret",
    "closed/a.txt": b"secret",
    "sites/one/index.html": b"<p>home</p>",
    "sites/one/door.key": b"secret",
    "box/earlier.txt": b"earlier",
    "q?d#/a.txt": b"a",
}
FILES = {f"inner/{name}": content for name, content in TREE.items()}


@pytest.fixture(scope="module")
def sites(module_scratch):
    """One gateway, with each server's /inner at /KIND."""
    with ExitStack() as stack:
        found = {}
        for kind in DAV_KINDS:
            root = write_tree(module_scratch / kind, FILES)
            url = stack.enter_context(serve(kind, root))
            relay = stack.enter_context(Relay(url))
            found[kind] = Site(kind, root, Client(url), relay, None, FILES)
        mounts = [{"path": f"/{k}", "backend": f"{s.relay.url}/inner/"} for k, s in found.items()]
        gateway = stack.enter_context(Gateway(module_scratch / "gateway", POLICY, mounts=mounts))
        yield {kind: replace(site, gateway=gateway) for kind, site in found.items()}


@pytest.fixture(params=DAV_KINDS)
def site(request, sites):
    return sites[request.param].reset()


@pytest.fixture
def top(site):
    return f"/{site.kind}"


@pytest.fixture
def ana(site):
    return site.client("ana")


def test_a_rename_works_behind_a_tls_proxy_that_says_nothing_of_itself(site, ana, top):
    headers = {"Host": "files.example", "Destination": f"https://files.example{top}/c.txt"}
    assert ana.request("MOVE", f"{top}/a.txt", headers).status in (201, 204)
    assert site.files()["inner/c.txt"] == b"a"


def test_a_missing_overwrite_header_means_yes_on_every_server(site, ana, top):
    """Left to itself, rclone takes it for no."""
    assert ana.move(f"{top}/a.txt", f"{top}/b.txt").status == 204
    [sent] = site.relay.writes
    assert sent.headers["Overwrite"] == "T"
    assert site.files()["inner/b.txt"] == b"a"


def test_a_propfind_without_depth_is_answered_as_it_is_directly(site, ana, top):
    """webdav4 sends none for a file, and nginx refuses `infinity` even there."""
    reply = ana.propfind(f"{top}/a.txt", depth=None)
    assert [each for each in site.relay.received("PROPFIND") if "Depth" not in each.headers]
    assert reply.status == site.direct.propfind("/inner/a.txt", depth=None).status


@pytest.mark.parametrize("destination", ["shelf", "shelf/"])
def test_a_file_sent_to_a_folder_does_not_land_inside_it(site, ana, top, destination):
    """lighttpd would write shelf/a.txt, which ana may not create."""
    ana.copy(f"{top}/a.txt", f"{top}/{destination}")
    assert "inner/shelf/a.txt" not in site.files()
    assert site.files()["inner/a.txt"] == b"a"


def test_an_upload_to_a_folders_address_invents_no_name(site, ana, top):
    reply = ana.put(f"{top}/new/", "new")
    assert site.files() == FILES | ({"inner/new": b"new"} if reply.status < 300 else {})


def test_a_rule_that_ends_in_a_slash_covers_the_folder_itself(site, ana, top):
    for path in (f"{top}/closed", f"{top}/closed/"):
        assert (ana.propfind(path, depth=0).status, ana.delete(path).status) == (404, 403)
    assert site.relay.requests == []


def test_an_index_file_does_not_blind_the_walk(site, ana, top):
    """Apache refuses PROPFIND on a folder that holds one."""
    assert ana.delete(f"{top}/sites/").status in (403, 502)
    assert ana.copy(f"{top}/sites/", f"{top}/copy/").status in (403, 502)
    assert (site.relay.writes, site.files()) == ([], FILES)


def test_locking_a_free_name_needs_create(site, top):
    ben = site.client("ben")
    assert ben.lock(f"{top}/docs/free.txt").status == 403
    assert (site.relay.writes, site.files()) == ([], FILES)
    path = f"{top}/docs/open.txt"
    assert ben.unlock(path, ben.lock(path)).status == 204


@pytest.mark.parametrize("condition", [None, "*"])
def test_create_alone_never_overwrites_whether_or_not_the_server_heeds_conditions(
    site, top, condition
):
    reply = site.client("ben").put(f"{top}/box/earlier.txt", "mine", {"If-None-Match": condition})
    assert reply.status in (403, 412)
    assert (site.relay.writes, site.files()) == ([], FILES)


def test_a_server_is_asked_not_to_overwrite_as_well(site, top):
    """This guards against a writer who does not come through the gateway."""
    assert site.client("ben").put(f"{top}/box/new.txt", "mine").status == 201
    assert site.relay.received("PUT")[0].headers["If-None-Match"] == "*"


def test_a_lock_may_be_asked_for_in_chunks(ana, top):
    """WsgiDAV refuses it in that form."""
    path, headers = f"{top}/b.txt", {"Depth": 0, "Transfer-Encoding": "chunked", **XML}
    with ana.begin("LOCK", path, headers) as exchange:
        for chunk in (LOCK_BODY[:50], LOCK_BODY[50:], b""):
            exchange.send_chunk(chunk)
        lock = exchange.reply()
    assert ana.unlock(path, lock).status == 204


def test_a_lock_above_the_mount_does_not_show_the_backends_path(sites):
    """nginx gives the locked ancestor as each child's lock root."""

    def roots(client, path):
        found = client.propfind(path, depth=0).xml().iterfind(".//{DAV:}lockroot/{DAV:}href")
        return [root.text for root in found]

    site = sites["nginx-dav"].reset()
    lock = site.direct.lock("/", "infinity")
    try:
        assert roots(site.direct, "/inner/a.txt") == ["/"]
        assert roots(site.client("ana"), "/nginx-dav/a.txt") in ([], ["/nginx-dav/"])
    finally:
        site.direct.unlock("/", lock)


def test_addresses_in_headers_are_public_and_escaped(site, ana, top):
    """nginx adds its own port to a redirect, and lighttpd sends Content-Location."""
    folder = f"{top}/{quote('q?d#')}"
    replies = [ana.get(folder), ana.propfind(folder, depth=0)]
    addresses = [reply.headers[n] for reply in replies for n in ("Location", "Content-Location")]
    assert any(addresses) or site.kind == "rclone-dav"
    for address in filter(None, addresses):
        parts = urlsplit(address.removeprefix(ana.url))
        assert (parts.netloc, unquote(parts.path)) == ("", f"{top}/q?d#/")


def test_a_filtered_propfind_is_private_and_gains_no_white_space(site, ana, top):
    """Old Windows clients fail on indented XML."""
    reply = ana.propfind(f"{top}/docs/")
    assert reply.names == {"open.txt"}
    assert {"private", "no-store"} <= set(reply.headers["Cache-Control"].split(", "))
    (site.root / "inner/docs/secret.txt").unlink()
    assert reply.body.count(b"\n") <= site.direct.propfind("/inner/docs/").body.count(b"\n") + 1
    assert (b"\n " in reply.body) == (b"\n " in site.direct.propfind("/inner/docs/").body)
