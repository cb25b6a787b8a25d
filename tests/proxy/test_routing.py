"""Several backends under one name space, each at any prefix."""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.backends import DAV_KINDS, serve
from tests.support.client import lock_token
from tests.support.gateway import Gateway
from tests.support.peers import Relay, Scripted
from tests.support.trees import read_tree, write_tree

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: "/all servers/*/secret.txt", who: ana, deny: all}
  - {path: /all servers/wsgidav/docs, who: ben, allow: read}
"""
FILES = {"in ner/docs/a b.txt": b"text", "in ner/secret.txt": b"secret", "outside.txt": b"outside"}
# These two keep no lock owner, and get If headers without a needless tag.
TAGLESS = ("nginx-dav", "lighttpd-dav")
TOP = "/all%20servers"
BY_ITSELF = {"complete": {"locks": False, "transfers": False}}


@pytest.fixture(scope="module")
def farm(module_scratch):
    with ExitStack() as stack:
        relays = {}
        for kind in DAV_KINDS:
            url = stack.enter_context(serve(kind, write_tree(module_scratch / kind, FILES)))
            relays[kind] = stack.enter_context(Relay(url))
        mounts = [
            {"path": f"/all servers/{kind}", "backend": f"{relay.url}/in%20ner/"} | BY_ITSELF
            for kind, relay in relays.items()
        ]
        nested = f"{relays['wsgidav'].url}/in%20ner/docs/"
        mounts.append({"path": "/all servers/apache-dav/holder/nested", "backend": nested})
        write_tree(module_scratch / "apache-dav", {"in ner/holder/own.txt": "own"})
        gateway = Gateway(
            module_scratch / "gateway", POLICY, mounts=mounts, trusted_proxies="127.0.0.1"
        )
        with gateway:
            yield SimpleNamespace(gateway=gateway, relays=relays, folder=module_scratch)


@pytest.fixture
def ana(farm):
    for relay in farm.relays.values():
        relay.clear()
    return farm.gateway.client("ana")


@pytest.fixture(params=DAV_KINDS)
def mount(request, farm):
    kind = request.param
    return SimpleNamespace(
        kind=kind,
        path=f"{TOP}/{kind}",
        relay=farm.relays[kind],
        files=lambda: read_tree(farm.folder / kind / "in ner"),
    )


def test_every_href_is_public_and_can_be_fetched(ana, mount):
    folder, file = sorted(ana.propfind(f"{mount.path}/docs/").hrefs)
    assert (folder, file) == (f"{mount.path}/docs/", f"{mount.path}/docs/a%20b.txt")
    assert ana.get(file).body == b"text"


@pytest.mark.parametrize("slash", ["", "/"])
def test_the_top_of_a_mount_is_listed_under_its_public_name(ana, mount, slash):
    reply = ana.propfind(mount.path + slash, depth=0)
    assert [href.rstrip("/") for href in reply.hrefs] == [mount.path]
    assert "in ner" not in reply.text


@pytest.mark.parametrize("listing", ["propfind", "get"])
def test_folders_above_mounts_are_made_up(farm, ana, listing):
    for user, expected in [("ana", set(DAV_KINDS)), ("ben", {"wsgidav"})]:
        fetch = getattr(farm.gateway.client(user), listing)
        assert fetch("/").names == {"all servers"}
        assert fetch(f"{TOP}/").names == expected
    assert getattr(ana, listing)(f"{TOP}/none/").status == 404


@pytest.mark.parametrize("listing", ["propfind", "get"])
def test_a_mount_inside_another_appears_in_its_listing(ana, listing):
    assert getattr(ana, listing)(f"{TOP}/apache-dav/holder/").names == {"own.txt", "nested"}
    assert ana.get(f"{TOP}/apache-dav/holder/nested/a%20b.txt").body == b"text"


def test_the_name_space_itself_cannot_be_changed(farm, ana):
    replies = [
        ana.put(f"{TOP}/new.txt", "x"),
        ana.mkcol("/new/"),
        ana.delete(f"{TOP}/"),
        ana.delete(f"{TOP}/apache-dav/holder/nested/"),
        ana.delete(f"{TOP}/apache-dav/holder/"),
        ana.move(f"{TOP}/apache-dav/holder/", f"{TOP}/apache-dav/moved/"),
    ]
    assert all(reply.status in (403, 405) for reply in replies), replies
    assert not any(relay.writes for relay in farm.relays.values())


def test_location_is_mapped(farm, ana):
    created = ana.put(f"{TOP}/apache-dav/new%20one.txt", "x").headers["Location"]
    assert created.removeprefix(farm.gateway.url) == f"{TOP}/apache-dav/new%20one.txt"


def test_destination_is_mapped_when_tls_ends_at_a_proxy(farm, ana, mount):
    public = f"https://127.0.0.1:{farm.gateway.port}{mount.path}"
    assert ana.put(f"{mount.path}/from.txt", "moved").status == 201
    headers = {"Destination": f"{public}/to%20here.txt", "X-Forwarded-Proto": "https"}
    assert ana.request("MOVE", f"{mount.path}/from.txt", headers).status in (201, 204)
    sent = mount.relay.received("MOVE")[0].headers["Destination"]
    assert sent == f"{mount.relay.url}/in%20ner/to%20here.txt"
    assert mount.files()["to here.txt"] == b"moved"


def test_destination_may_be_a_path(ana, mount):
    headers = {"Destination": f"{mount.path}/copy.txt"}
    assert ana.request("COPY", f"{mount.path}/docs/a%20b.txt", headers).status in (201, 204)
    assert mount.files()["copy.txt"] == b"text"


def test_lock_roots_and_if_tags_are_mapped(farm, ana, mount):
    path = f"{mount.path}/locked.txt"
    assert ana.put(path, "first").status == 201
    lock = ana.lock(path)
    token = lock_token(lock)
    roots = [href.text for href in lock.xml().iterfind(".//{DAV:}lockroot/{DAV:}href")]
    assert roots == ([] if mount.kind == "apache-dav" else [path])
    assert token.strip("<>") in lock.text
    assert ("mailto:owner@example.com" in lock.text) == (mount.kind not in TAGLESS)
    assert "in%20ner" not in ana.propfind(path, depth=0).text

    assert ana.put(path, "no token").status == 423
    assert ana.put(path, "second", {"If": f"<{farm.gateway.url}{path}> ({token})"}).status < 300
    sent = mount.relay.received("PUT")[-1].headers["If"]
    tag = "" if mount.kind in TAGLESS else f"<{mount.relay.url}/in%20ner/locked.txt> "
    assert sent == f"{tag}({token})"
    assert ana.unlock(path, lock).status == 204
    assert mount.files()["locked.txt"] == b"second"


def test_an_if_tag_cannot_ask_about_a_hidden_file(ana, mount):
    ana.put(f"{mount.path}/asks.txt", "x", {"If": f'<{mount.path}/secret.txt> (["1"])'})
    assert "secret" not in str(mount.relay.requests)


@pytest.mark.parametrize("method", ["copy", "move"])
def test_a_transfer_across_backends_is_refused_clearly(farm, ana, method):
    reply = getattr(ana, method)(f"{TOP}/wsgidav/docs/a%20b.txt", f"{TOP}/nginx-dav/a.txt")
    assert (reply.status, farm.gateway.record(reply)["reason"]) == (502, "cross_backend")
    assert "upload" in reply.text
    assert not any(relay.writes for relay in farm.relays.values())


def test_a_destination_on_another_server_is_refused(ana, mount):
    with Scripted() as other:
        headers = {"Destination": f"{other.url.replace('127.0.0.1', 'localhost')}{mount.path}/x"}
        reply = ana.request("COPY", f"{mount.path}/docs/a%20b.txt", headers)
    assert reply.status in (403, 502)
    assert (mount.relay.writes, other.requests) == ([], [])


def test_check_warns_when_two_mounts_expose_the_same_files(farm):
    result = farm.gateway.cli("check")
    assert result.returncode == 0
    warnings = [line for line in (result.stdout + result.stderr).splitlines() if "nested" in line]
    assert len(warnings) == 1
    assert "/all servers/wsgidav" in warnings[0]
