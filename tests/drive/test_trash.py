"""The trash, and what is set aside on a server that lists no dot-files."""

import json

import pytest

from tests.console.office import Api
from tests.drive.fleet import COLOUR, POLICY, TRASH, holding, lock, patch, run_fleet, value
from tests.sharing.replicas import mark
from tests.support.processes import eventually
from tests.support.trees import read_tree, write_tree

PRIVATE = f"""{POLICY}
  - {{path: /, who: [ben, cy], except: owner, forbid: download, when: {{visibility: private}}}}
"""
MOUNTS = {
    "nginx": ("nginx-dav", {"trash": "30d"}),
    "apache": ("apache-dav", {"trash": "30d"}),
    "brief": ("nginx-dav", {"trash": "1s"}),
    "none": ("nginx-dav", {}),
}


@pytest.fixture(scope="module")
def shared_fleet(module_scratch):
    with run_fleet(module_scratch, MOUNTS, PRIVATE) as fleet:
        yield fleet


@pytest.fixture
def fleet(shared_fleet):
    shared_fleet.empty_trash()
    return shared_fleet


def entry(fleet, reply):
    assert reply.status == 204, reply
    change = fleet.gateway.record(reply)["change"]
    return change.get("trashed") or change["set_aside"]


def contents(fleet, mount):
    files = read_tree(fleet.roots[mount] / TRASH)
    return sorted(
        content for name, content in files.items() if content and not name.endswith(".json")
    )


def rule(client, path, **fields):
    body = json.dumps({"path": path, **fields})
    reply = client.request(
        "POST", "/.davgate/api/rules", {"Content-Type": "application/json"}, body
    )
    assert reply.status == 201, reply


def check_round_trip(fleet, mount):
    files = {"a\u202e.txt": b"a", "d/sub/b": b"b", "d/empty/": None, "old": b"old", "e/x": b"x"}
    folder, ana = fleet.folder(mount, files), fleet.client("ana")
    assert ana.delete(folder / "a%E2%80%AE.txt").status == ana.delete(folder / "d/").status == 204
    assert ana.put(folder / "new", "new").status == 201
    assert ana.copy(folder / "new", folder / "old").status == 204
    assert ana.move(folder / "new", folder / "e").status == 204
    assert folder.files() == {"old": b"new", "e": b"new"}
    listed = fleet.cli("trash", "list", "--json")
    assert [(each["path"], each["who"], each["cause"], each["folder"]) for each in listed] == [
        (folder / "a\u202e.txt", "ana", "deleted", False),
        (folder / "d", "ana", "deleted", True),
        (folder / "old", "ana", "replaced", False),
        (folder / "e", "ana", "replaced", True),
    ]
    refused = fleet.gateway.cli("trash", "restore", listed[2]["id"])
    assert (refused.returncode, "Something else is at" in refused.stderr) == (1, True)
    assert "a\\u202e.txt" in fleet.cli("trash", "restore", listed[0]["id"])
    fleet.cli("trash", "restore", listed[1]["id"])
    assert folder.files() == {k: v for k, v in files.items() if k != "e/x"} | {
        "old": b"new",
        "e": b"new",
    }
    assert fleet.cli("trash", "purge") == "Purged 2 entries.\n"
    assert read_tree(fleet.roots[mount] / TRASH) == {}


def test_what_is_deleted_or_replaced_can_be_restored_and_replaces_nothing(fleet):
    check_round_trip(fleet, "nginx")


@pytest.mark.interop
@pytest.mark.parametrize("kind", ["apache-dav", "rclone-dav", "sabre", "go-dav", "tomcat-dav"])
def test_on_other_servers(scratch, kind):
    with run_fleet(scratch, {"dav": (kind, {"trash": "30d"})}, replicas=1) as fleet:
        check_round_trip(fleet, "dav")


@pytest.mark.parametrize("mount", ["nginx", "apache"])
@pytest.mark.parametrize("user", ["ana", "root"])
def test_no_client_can_list_or_reach_it(fleet, mount, user):
    folder, client = fleet.folder(mount, {"a": "secret", "b": "b"}), fleet.client(user)
    inside = entry(fleet, client.delete(folder / "a"))
    for reply in (client.propfind(f"/{mount}/"), client.get(f"/{mount}/")):
        assert ("d" in reply.names, b"davgate-trash" in reply.whole) == (True, False)
    folder.relay.clear()
    for name in (
        TRASH,
        ".DAVGATE-Trash",
        f"{TRASH}.",
        f"{TRASH};x",
        f"%20{TRASH}",
        "%252edavgate-trash",
    ):
        path = f"/{mount}/{name}/{inside}"
        reads = client.get(path), client.propfind(f"/{mount}/{name}/")
        writes = (
            client.put(path, "x"),
            client.delete(path),
            client.copy(path, folder / "c"),
            client.move(folder / "b", path),
        )
        assert [reply.status for reply in (*reads, *writes)] == [404] * 2 + [403] * 4, name
    assert not [each for each in folder.relay.requests if "trash" in each.target.lower()]


def test_a_copy_of_a_mounts_root_leaves_the_trash_out(fleet):
    root, there = fleet.client("root"), fleet.folder("nginx")
    entry(fleet, root.delete(fleet.folder("apache", {"a": "secret"}) / "a"))
    assert root.copy("/apache/", there / "all/").status == 201
    assert "all/d/sample.txt" in there.files()
    assert not [name for name in there.files() if "trash" in name]


def test_a_restored_file_is_as_private_as_it_was(fleet):
    ana, ben, cy = map(fleet.client, ("ana", "ben", "cy"))
    folder = fleet.folder("apache", {"p/inherits": "1", "r/ruled": "2", "open": "3", "own/": None})
    assert ben.put(folder / "own/mine", "4", {"X-Visibility": "private"}).status == 201
    assert mark(ana, folder / "p/", "private").status == 207
    rule(ana, folder / "r", who="cy", deny="read")
    names = ("p/inherits", "r/ruled", "open", "own/mine")

    def readers():
        return [[client.get(folder / name).status for client in (ben, cy)] for name in names]

    before = readers()
    assert before == [[403, 403], [200, 404], [200, 200], [200, 403]]
    ids = [
        entry(fleet, ana.delete(folder / name))
        for name in ("p/inherits", "r/ruled", "open", "own/")
    ]
    assert ana.delete(folder / "p/").status == ana.delete(folder / "r/").status == 204
    assert ana.put(folder / "open", "another", {"X-Visibility": "private"}).status == 201
    assert ana.delete(folder / "open").status == 204
    for each in ids:
        fleet.cli("trash", "restore", each)
    assert readers() == before
    assert fleet.gateway.record(action="trash_restore")["path"] == folder / "own"


def test_properties_come_back_and_a_share_does_not(fleet):
    folder, ana, cy = fleet.folder("nginx", {"a": "a"}), fleet.client("ana"), fleet.client("cy")
    patch(ana, folder / "a", {COLOUR: "red"})
    rule(ana, folder / "a", who="cy", allow="modify")
    fleet.cli("trash", "restore", entry(fleet, ana.delete(folder / "a")))
    assert (value(ana, folder / "a", COLOUR), cy.put(folder / "a", "x").status) == ("red", 403)


@pytest.mark.parametrize("mount", ["nginx", "apache"])
def test_an_editor_saves_and_deletes_under_a_lock(fleet, mount):
    folder, ana = fleet.folder(mount, {"doc": "first", "tmp": "second"}), fleet.client("ana")
    held = {"If": f"<{folder / 'doc'}> {holding(lock(ana, folder / 'doc'))['If']}"}
    assert (
        ana.delete(folder / "doc").status == ana.move(folder / "tmp", folder / "doc").status == 423
    )
    assert read_tree(fleet.roots[mount] / TRASH) == {}
    assert ana.move(folder / "tmp", folder / "doc", held).status == 204
    assert (folder.files(), contents(fleet, mount)) == ({"doc": b"second"}, [b"first"])


def test_a_replacement_that_fails_puts_the_old_file_back(fleet):
    folder, ana = fleet.folder("nginx", {"old": "old", "new": "new"}), fleet.client("ana")
    folder.relay.before = lambda r: r.method == "COPY" and (folder.disk / "new").unlink()
    assert ana.copy(folder / "new", folder / "old").status == 404
    assert (folder.files(), read_tree(fleet.roots["nginx"] / TRASH)) == ({"old": b"old"}, {})


def test_nothing_is_deleted_that_cannot_be_kept(fleet):
    folder, blocker = fleet.folder("nginx", {"a": "a"}), fleet.roots["nginx"] / TRASH
    blocker.write_text("a file in its place")
    reply = fleet.client("ana").delete(folder / "a")
    blocker.unlink()
    assert (reply.status, fleet.gateway.record(reply)["reason"]) == (502, "trash_failed")
    assert folder.files() == {"a": b"a"}


def test_it_expires_once_but_what_was_never_listed_waits_for_an_admin(fleet):
    folder, ana = (
        fleet.folder("brief", {"a": "a", "d/b": "b", "d/.door.key": "secret"}),
        fleet.client("ana"),
    )
    ids = {entry(fleet, ana.delete(folder / name)) for name in ("a", "d/")}

    def expired():
        records = [r for g in fleet.gateways for r in g.records() if r["action"] == "trash_expire"]
        return sorted(each for record in records for each in record["change"].values())

    eventually(lambda: len(expired()) >= 2)
    assert (expired(), contents(fleet, "brief")) == (sorted(ids), [b"secret"])


def test_without_a_trash_only_the_unlisted_remainder_is_set_aside(fleet):
    files = {"d/a": "a", "d/sub/b": "b", "d/sub/.git/door.key": "secret", "f": "f"}
    folder, ana = fleet.folder("none", files), fleet.client("ana")
    assert ana.delete(folder / "f").status == ana.delete(folder / "d/").status == 204
    assert (folder.files(), contents(fleet, "none")) == ({}, [b"secret"])
    [listed] = fleet.cli("trash", "list", "--json")
    assert (listed["path"], listed["remainder"], listed["expires"]) == (folder / "d", True, None)
    assert fleet.cli("trash", "purge", "--older-than", "1d", "--json") == []
    assert fleet.cli("trash", "purge", listed["id"], "--json") == [listed]
    assert contents(fleet, "none") == []


def test_a_damaged_manifest_opens_nothing(fleet):
    folder = fleet.folder("nginx", {"a": "a"})
    name = entry(fleet, fleet.client("ana").delete(folder / "a"))
    manifest = fleet.roots["nginx"] / TRASH / f"{name}.json"
    manifest.write_text(manifest.read_text().partition("\n")[0] + "\n{")
    for asked, told in ((name, "is damaged"), ("../d", "nothing in the trash has the id")):
        refused = fleet.gateway.cli("trash", "restore", asked)
        assert (refused.returncode, told in refused.stderr) == (2, True)
    assert (folder.files(), contents(fleet, "nginx")) == ({}, [b"a"])


@pytest.mark.parametrize("mount", ["none", "nginx"])
def test_a_link_leads_no_deletion_out_of_the_trash(fleet, mount):
    folder = fleet.folder(mount, {"x/d/a": "a", "y/d/.venv/b": "b", "x/kept/c": "c", "kept/e": "e"})
    elsewhere = write_tree(fleet.roots[mount] / "x/kept", {"door.key": "secret"}).parent
    write_tree(fleet.roots[mount] / "kept", {"door.key": "secret"})
    (folder.disk / "x/d/absolute").symlink_to(folder.disk / "x/kept")
    (folder.disk / "x/d/near").symlink_to("../kept")
    (folder.disk / "x/d/far").symlink_to("../../kept")
    (folder.disk / "y/d/.venv/unlisted").symlink_to("../../../kept")
    stuck = entry(fleet, fleet.client("ana").delete(folder / "y/d/"))
    entry(fleet, fleet.client("ana").delete(folder / "x/d/"))
    done = fleet.gateway.cli("trash", "purge")  # nginx cannot delete a link that leads nowhere
    assert (done.returncode, f"{stuck} stays" in done.stderr) == (1, True)
    assert [each["id"] for each in fleet.cli("trash", "list", "--json")] == [stuck]
    assert folder.files() == {"x/kept/c": b"c", "kept/e": b"e", "y/": None}
    assert (
        read_tree(elsewhere / "kept")
        == read_tree(elsewhere.parent / "kept")
        == {"door.key": b"secret"}
    )


def test_where_the_root_is_read_only_the_trash_lies_further_down(fleet):
    folder, ana, root = (
        fleet.folder("apache", {"d/a": "a"}),
        fleet.client("ana"),
        fleet.roots["apache"],
    )
    root.chmod(0o555)
    try:
        name = entry(fleet, ana.delete(folder / "d/a"))
    finally:
        root.chmod(0o755)
    assert (folder.disk / TRASH / name).read_bytes() == b"a"
    assert fleet.client("root").propfind(folder.path + "/").names == {"d"}
    assert ana.delete(folder.path + "/").status == 403
    assert ana.copy(folder.path + "/", folder.path + "-copy/").status == 201
    assert read_tree(root / f"{folder.disk.name}-copy") == {"d/": None}
    fleet.cli("trash", "restore", name)
    assert folder.files() == {"d/a": b"a", f"{TRASH}/": None}


def test_a_restore_opens_no_folder_on_its_way_and_heeds_later_shares(fleet):
    folder, ana, cy = (
        fleet.folder("apache", {"hr/2027/pay": "1"}),
        fleet.client("ana"),
        fleet.client("cy"),
    )
    rule(ana, folder / "hr", who="cy", deny="read")
    name = entry(fleet, ana.delete(folder / "hr/2027/pay"))
    assert ana.delete(folder / "hr/").status == 204
    rule(ana, folder.path, who="everyone", allow="download")
    refused = fleet.gateway.cli("trash", "restore", name)
    assert (refused.returncode, "more open than it was" in refused.stderr, folder.files()) == (
        2,
        True,
        {},
    )
    fleet.cli("trash", "restore", name, "--wider")
    assert (folder.files(), cy.propfind(folder.path + "/").names) == ({"hr/2027/pay": b"1"}, set())


def test_a_time_without_a_unit_purges_nothing(fleet):
    entry(fleet, fleet.client("ana").delete(fleet.folder("nginx", {"a": "a"}) / "a"))
    assert fleet.gateway.cli("trash", "purge", "--older-than", "0").returncode == 2
    assert contents(fleet, "nginx") == [b"a"]


def link(client, path):
    Api(client).make("keys", {"link": True, "paths": [path]})


def renewed_share(client, path):
    Api(client).call("DELETE", "rules/guest")
    rule(client, path, id="guest", who="everyone", allow="download")


@pytest.mark.parametrize(
    ("widen", "cause"),
    [
        (lambda client, path: mark(client, f"{path}/", "protected"), "a `protected` folder"),
        (link, "the share link"),
        (renewed_share, "the rule guest"),
    ],
)
def test_a_restore_heeds_all_that_may_have_opened_its_place(fleet, widen, cause):
    folder, ana = fleet.folder("apache", {"a": "1", "b": "2"}), fleet.client("ana")
    rule(ana, folder.path, id="guest", who="cy", allow="download")
    link(ana, folder.path)
    first, second = (entry(fleet, ana.delete(folder / name)) for name in "ab")
    fleet.cli("trash", "restore", first)
    widen(ana, folder.path)
    refused = fleet.gateway.cli("trash", "restore", second)
    Api(ana).call("DELETE", "rules/guest")
    assert (refused.returncode, cause in refused.stderr, folder.files()) == (2, True, {"a": b"1"})


@pytest.mark.parametrize("outer", [None, "private"])
def test_each_folder_that_a_restore_makes_gets_its_own_visibility_back(fleet, outer):
    folder, ana = fleet.folder("apache", {"d/mid/sub/x": "1"}), fleet.client("ana")
    places = [folder / name for name in ("d", "d/mid", "d/mid/sub", "d/mid/sub/x")]
    for path, value_ in ((places[1], outer), (places[2], "protected")):
        assert value_ is None or mark(ana, f"{path}/", value_).status == 207
    name = entry(fleet, ana.delete(places[-1]))
    assert ana.delete(folder / "d/").status == 204
    fleet.cli("trash", "restore", name)
    found = [fleet.cli("visibility", "get", path, "--json") for path in places]
    assert [each["visibility"] for each in found] == ["unset", outer or "unset", *["protected"] * 2]
