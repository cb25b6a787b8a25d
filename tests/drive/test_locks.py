"""Locks that the gateway keeps, seen from two replicas. litmus covers the rest of RFC 4918."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import pytest

from gateway.dav.locks import new_token
from tests.drive.fleet import COLOUR, ask, holding, lock, patch
from tests.support.client import Client, lock_token
from tests.support.gateway import OPEN_POLICY
from tests.support.processes import eventually
from tests.support.site import run_site

FILES = {"d/a": b"a", "d/sub/b": b"b", "free": b"free"}
WRITES = {
    "put": lambda c, f, h: c.put(f / "d/a", "new", h),
    "delete": lambda c, f, h: c.delete(f / "d/a", h),
    "proppatch": lambda c, f, h: patch(c, f / "d/a", {COLOUR: "red"}, h),
    "move away": lambda c, f, h: c.move(f / "d/a", f / "gone", h),
    "move onto": lambda c, f, h: c.move(f / "free", f / "d/a", h),
    "copy onto": lambda c, f, h: c.copy(f / "free", f / "d/a", h),
    "delete its folder": lambda c, f, h: c.delete(f / "d/", h),
    "move its folder": lambda c, f, h: c.move(f / "d/", f / "e/", h),
    "replace its folder": lambda c, f, h: c.copy(f / "free", f / "d", h),
}


@pytest.mark.parametrize("write", WRITES)
def test_a_lock_stops_every_write_but_its_holders(fleet, ana, ben, write):
    folder = fleet.folder("nginx", FILES)
    held = lock(ana, folder / "d/a")
    for client, headers in ((ben, {}), (ben, holding(held)), (ana, {})):
        refused = WRITES[write](client, folder, headers)
        assert (refused.status, refused.xml().findtext(".//{DAV:}href")) == (423, folder / "d/a")
    assert (folder.relay.writes, folder.files()) == ([], FILES)
    record = fleet.gateway.record(refused)
    assert (record["reason"], "locked by ana" in record["detail"]) == ("locked", True)
    assert lock_token(held).strip("<>") not in str(fleet.gateway.records())

    assert WRITES[write](fleet.client("ana", 1), folder, holding(held)).status < 300
    stays = write in ("put", "proppatch", "move onto", "copy onto")
    assert ana.unlock(folder / "d/a", held).status == (204 if stays else 409)
    assert not [each for each in folder.relay.writes if "If" in each.headers]


@pytest.mark.parametrize("mount", ["nginx", "apache"])
def test_a_token_is_of_no_use_to_anyone_else(fleet, ana, ben, mount):
    path = fleet.folder(mount, FILES) / "d/a"
    held = lock(ana, path)
    assert lock_token(held).strip("<>") in ask(ben, path, "{DAV:}lockdiscovery").text
    assert ben.put(path, "x", holding(held)).status == 423
    assert ben.request("LOCK", path, holding(held)).status in (403, 423)
    assert ben.unlock(path, held).status == 403
    scheme, _, rest = lock_token(held).partition(":")
    respelled = f"{scheme}:{rest.upper()}"  # which Apache takes for the same
    assert ben.put(path, "x", {"If": f"({respelled})"}).status == 412
    assert ben.request("UNLOCK", path, {"Lock-Token": respelled}).status in (403, 409)
    assert fleet.client("root").put(path, "x", holding(held)).status == 423
    assert fleet.client("root").unlock(path, held).status == 204
    assert ben.put(path, "x").status == 204


def test_a_backend_with_sound_locks_keeps_them(fleet, ana):
    folder = fleet.folder("apache", FILES)
    held = lock(ana, folder / "d/a")
    assert len(folder.relay.received("LOCK")) == 1
    assert ana.put(folder / "d/a", "x", holding(held)).status == 204
    assert folder.relay.received("PUT")[0].headers["If"] == holding(held)["If"]


def test_two_replicas_race_for_one_lock(fleet):
    clients = [fleet.client(user, n) for user in ("ana", "ben") for n in (0, 1)]
    folder = fleet.folder("nginx")
    with ThreadPoolExecutor(len(clients)) as threads:
        for n in range(6):  # a free name, a file in a deep lock, and so on by turns
            paths = [folder / f"{n}"] * 3 + [folder.path if n % 2 else folder / f"{n}"]
            replies = list(threads.map(lambda c, p: lock(c, p, "infinity"), clients, paths))
            [(client, path, won)] = [
                e for e in zip(clients, paths, replies, strict=True) if e[2].status < 207
            ]
            assert client.unlock(path, won).status == 204


def test_shared_locks_admit_each_holder_and_no_exclusive_one(fleet, ana, ben):
    path = fleet.folder("rclone", FILES) / "d/a"
    one, two = lock(ana, path, shared=True), lock(ben, path, shared=True)
    assert lock(ana, path).status == ben.put(path, "x").status == 423
    assert ana.put(path, "a", holding(one)).status < 300
    assert ben.put(path, "b", holding(two)).status < 300
    assert len(ask(ana, path, "{DAV:}lockdiscovery").xml().findall(".//{DAV:}activelock")) == 2
    assert ana.unlock(path, one).status == ben.unlock(path, two).status == 204


def test_a_shallow_lock_on_a_folder_guards_its_names_and_not_its_files(fleet, ana, ben):
    folder = fleet.folder("nginx", FILES)
    held = lock(ana, folder / "d/")
    assert ben.put(folder / "d/a", "changed").status == 204
    assert ben.put(folder / "d/sub/new", "deeper").status == 201
    refused = (
        ben.put(folder / "d/new", ""),
        ben.mkcol(folder / "d/new/"),
        ben.delete(folder / "d/a"),
    )
    assert [reply.status for reply in (*refused, lock(ben, folder / "d/new"))] == [423] * 4
    assert ben.mkcol(folder / "d/sub/").status == 405
    tagged = {"If": f"<{folder / 'd/'}> ({lock_token(held)})"}
    assert ana.put(folder / "d/new", "", tagged).status == 201
    assert ana.unlock(folder / "d/", held).status == 204


def test_a_deep_lock_names_the_member_in_its_way(fleet, ana, ben):
    folder = fleet.folder("nginx", FILES)
    held = lock(ben, folder / "d/sub/b")
    assert lock(ana, folder / "d/", "infinity").hrefs == [folder / "d/sub/b", folder / "d/"]
    assert ben.unlock(folder / "d/sub/b", held).status == 204


@pytest.mark.parametrize("name", ["door.key", ".door.key"])
def test_a_lock_on_something_hidden_is_not_revealed(fleet, ana, name):
    folder, root = fleet.folder("nginx", {f"d/{name}": "secret"}), fleet.client("root")
    path, held = folder / f"d/{name}", lock(root, folder / f"d/{name}")
    replies = [
        ana.delete(folder / "d/"),
        ana.move(folder / "d/", folder / "e/"),
        lock(ana, folder / "d/", "infinity"),
        ana.put(path, "x"),
        ana.unlock(path, held),
    ]
    assert [reply.status for reply in replies] == [403] * 5
    replies += [
        ana.propfind(folder / "d/"),
        ana.put(folder / "x", "", {"If": f"<{path}> ({lock_token(held)})"}),
    ]
    assert replies[-1].status == 412
    assert not [
        reply for reply in replies if b"door" in reply.whole or b"activelock" in reply.whole
    ]
    assert root.unlock(path, held).status == 204


def test_a_lock_ends_by_itself_unless_it_is_refreshed(fleet, ana, ben):
    folder = fleet.folder("nginx", FILES)
    kept, _ = lock(ana, folder / "d/a", seconds=2), lock(ana, folder / "free", seconds=1)
    renewed = fleet.client("ana", 1).request(
        "LOCK", folder / "d/a", holding(kept) | {"Timeout": "Infinite"}
    )
    assert renewed.xml().findtext(".//{DAV:}timeout") == "Second-3600"
    eventually(lambda: ben.put(folder / "free", "x").status == 204)
    assert ben.put(folder / "d/a", "x").status == 423
    assert ana.unlock(folder / "d/a", kept).status == 204


def test_an_upload_under_way_does_not_land_on_a_file_that_was_locked_meanwhile(fleet, ana, ben):
    folder, begun = fleet.folder("nginx", FILES), Event()
    folder.relay.before = lambda request: request.method == "PUT" and begun.set()
    with ben.begin("PUT", folder / "d/a", {"Content-Length": 200_000}) as upload:
        upload.send(b"x" * 100_000)
        assert begun.wait(30)
        held = lock(ana, folder / "d/a")
        upload.send(b"x" * 100_000)
        assert (held.status, upload.reply().status) == (200, 423)
    assert folder.files() == FILES
    assert ana.unlock(folder / "d/a", held).status == 204


def test_names_that_differ_in_case_have_their_own_locks_where_they_are_two_files(fleet, ana, ben):
    folder = fleet.folder("nginx", {"a": "1", "A": "2"})
    held = lock(ana, folder / "a")
    assert ben.put(folder / "A", "x").status == 204
    assert ana.unlock(folder / "a", held).status == 204


def test_one_user_holds_only_so_many(fleet):
    folder, cy = fleet.folder("nginx", {"box/": None}), fleet.client("cy")
    replies = [lock(cy, folder / f"box/{n}") for n in range(41)]
    assert [reply.status for reply in replies] == [201] * 40 + [507]
    assert len(folder.files()) == 40
    assert cy.unlock(folder / "box/0", replies[0]).status == 204


def test_with_the_part_turned_off_the_backend_answers(fleet, ana):
    folder = fleet.folder("off", FILES)
    assert lock(ana, folder / "d/a").status == 200
    assert patch(ana, folder / "free", {COLOUR: "red"}).status == 405
    assert ana.put(folder / "free", "x", {"If-Match": '"stale"'}).status == 204
    assert ana.move(folder / "d/sub/", folder / "e/").status == 403
    assert ana.copy(folder / "free", fleet.folder("nginx") / "x").status == 502
    assert [each.method for each in folder.relay.writes] == ["LOCK", "PROPPATCH", "PUT"]


def test_a_direct_clients_lock_is_respected(fleet, ana):
    folder = fleet.folder("nginx", FILES)
    direct = lock(Client(folder.relay.url), f"/{folder.disk.name}/free")
    assert (direct.status, lock(ana, folder / "free").status) == (200, 423)


def test_a_lock_holds_through_another_mount_of_the_same_files(scratch):
    mounts = [{"path": "/all"}, {"path": "/part", "backend": "/d/"}]
    with run_site(scratch, "nginx-dav", FILES, OPEN_POLICY, mounts=mounts) as site:
        ana, ben = site.client("ana"), site.client("ben")
        held = lock(ana, "/part/a")
        refused = ben.put("/all/d/a", "x"), ben.delete("/all/d/"), lock(ben, "/all/d/a")
        assert [reply.status for reply in refused] == [423] * 3
        assert ana.put("/all/d/a", "saved", holding(held)).status == 204


def test_nobody_else_refreshes_or_ends_a_backends_lock_by_any_spelling_or_mount(scratch):
    mounts = [{"path": "/one", "backend": "/"}, {"path": "/two", "backend": "/"}]
    with run_site(scratch, "apache-dav", {"a": "a"}, OPEN_POLICY, mounts=mounts) as site:
        ana, ben = site.client("ana"), site.client("ben")
        token = lock_token(lock(ana, "/one/a"))
        scheme, _, number = token.partition(":")
        site.relay.clear()
        for path in ("/one/a", "/two/a"):
            for each in (token, f"{scheme}:{number.upper()}"):
                assert ben.request("LOCK", path, {"If": f"({each})"}).status == 403
                assert ben.request("UNLOCK", path, {"Lock-Token": each}).status == 403
        assert site.relay.received("LOCK") == site.relay.received("UNLOCK") == []
        assert ana.request("LOCK", "/one/a", {"If": f"({token})"}).status == 200
        stale = {"If": f"(<{new_token()}>)"}
        assert ben.request("LOCK", "/one/a", stale).status == 412
        [own, _] = (lock(each, "/one/shared", shared=True) for each in (ana, ben))
        either = {"If": f"({lock_token(own)}) (Not <DAV:no-lock>)"}
        assert ana.request("LOCK", "/one/shared", either).status == 200
