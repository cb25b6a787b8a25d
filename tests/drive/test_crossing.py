"""COPY and MOVE between two servers. tests/faults cuts them at each step."""

import os

import pytest

from tests.drive.fleet import COLOUR, TRASH, holding, lock, patch, value
from tests.support.trees import read_tree

TREE = {"d/a b#?.txt": b"a", "d/zero": b"", "d/sub/é": bytes(range(256)) * 1200, "d/empty/": None}


def aged(folder):
    """A MOVE waits for the second in which a file was written to end."""
    for path in folder.disk.rglob("*"):
        os.utime(path, (1e9, 1e9))
    return folder


def below(name, files):
    return {f"{name}/{key.partition('/')[2]}": content for key, content in files.items()}


@pytest.mark.parametrize(
    ("source", "target"), [("apache", "nginx"), ("nginx", "rclone"), ("rclone", "apache")]
)
def test_a_folder_is_copied_and_moved_with_its_properties(fleet, ana, source, target):
    here, there = fleet.folder(source, TREE), fleet.folder(target, {"old/gone": "x"})
    for name in ("d/", "d/sub/%C3%A9"):
        patch(ana, here / name, {COLOUR: "red"})
    aged(here)
    assert ana.copy(here / "d/", there / "copy/").status == 201
    assert ana.move(here / "d/", there / "old/", {"Overwrite": "F"}).status == 412
    assert ana.move(here / "d/", there / "old/").status == 204
    assert (here.files(), there.files()) == ({}, below("copy", TREE) | below("old", TREE))
    for name in ("copy/", "old/", "copy/sub/%C3%A9", "old/sub/%C3%A9"):
        assert value(ana, there / name, COLOUR) == "red"
    assert fleet.redis.call("SCARD", "{davgate}:staging") == 0


def test_a_file_and_a_folder_without_its_members(fleet, ana):
    here, there = aged(fleet.folder("nginx", TREE)), fleet.folder("apache", {"a": "old"})
    assert ana.copy(here / "d/", there / "d/", {"Depth": 0}).status == 201
    assert ana.move(here / "d/zero", there / "a").status == 204
    assert ana.copy(here / "d/zero", there / "b").status == 404
    assert ana.copy(here / "d/", there / "none/b/").status == 409
    assert there.files() == {"a": b"", "d/": None}


def test_a_plain_index_can_only_be_copied_from(fleet, ana):
    here, there = fleet.folder("index", TREE), fleet.folder("apache")
    assert ana.copy(here / "d/", there / "d/").status == 201
    assert ana.move(here / "d/", there / "e/").status == 405
    assert ana.copy(there / "d/", here / "e/").status == 403
    assert (here.files(), there.files(), here.relay.writes) == (TREE, TREE, [])


def test_both_ends_are_judged_before_anything_is_sent(fleet, ana):
    here, there = fleet.folder("apache", {"d/sub/a.key": "secret", "a": "a"}), fleet.folder("nginx")
    replies = [
        ana.copy(here / "d/", there / "d/"),
        ana.copy(here / "a", there / "a.key"),
        fleet.client("cy").copy(here / "a", there / "a"),
    ]
    assert [(reply.status, b".key" in reply.body) for reply in replies] == [(403, False)] * 3
    assert there.relay.writes == here.relay.received("GET") == []


def test_what_appears_during_the_copy_is_judged_too(fleet, ana):
    here, there = fleet.folder("apache", {"d/a": "a"}), fleet.folder("nginx")
    there.relay.before = lambda r: (
        r.method == "MKCOL" and (here.disk / "d/late.key").write_text("secret")
    )
    assert ana.copy(here / "d/", there / "d/").status == 403
    assert there.files() == {}


def test_a_source_that_changes_meanwhile_is_kept(fleet, ana):
    here, there = aged(fleet.folder("apache", {"d/a": "a"})), fleet.folder("nginx")
    there.relay.before = lambda r: r.method == "MOVE" and (here.disk / "d/late").write_text("new")
    reply = ana.move(here / "d/", there / "d/")
    assert reply.status == 502
    assert f"all that is listed is at {there / 'd'}, and {here / 'd'} is still there" in reply.text
    assert (here.files(), there.files()) == ({"d/a": b"a", "d/late": b"new"}, {"d/a": b"a"})
    assert ana.put(here / "d/a", "not locked").status == 204


def test_a_copy_that_differs_is_not_put_in_place(fleet, ana):
    here, there = aged(fleet.folder("apache", {"a": "right"})), fleet.folder("nginx", {"a": "old"})

    def corrupt(request):
        for path in there.disk.glob(".davgate-part-*") if request.method == "GET" else ():
            path.write_text("wrong")

    there.relay.before = corrupt
    reply = ana.move(here / "a", there / "a")
    assert (reply.status, fleet.gateway.record(reply)["reason"]) == (502, "transfer_failed")
    assert f"{here / 'a'} is as it was, and so is {there / 'a'}" in reply.text
    assert (here.files(), there.files()) == ({"a": b"right"}, {"a": b"old"})


def test_the_destinations_limit_holds(fleet, ana):
    here, there = fleet.folder("nginx", {"d/big": bytes(9 * 2**20)}), fleet.folder("rclone")
    reply = ana.copy(here / "d/", there / "d/")
    assert (reply.status, here / "d/big" in reply.text, there.files()) == (507, True, {})


def test_what_nginx_does_not_list_is_neither_carried_nor_destroyed(fleet, ana):
    fleet.empty_trash()
    here, there = (
        aged(fleet.folder("nginx", {"d/a": "a", "d/.door.key": "secret"})),
        fleet.folder("apache"),
    )
    reply = ana.move(here / "d/", there / "d/")
    assert (reply.status, here.files(), there.files()) == (201, {}, {"d/a": b"a"})
    entry = fleet.roots["nginx"] / TRASH / fleet.gateway.record(reply)["change"]["set_aside"]
    assert read_tree(entry / here.disk.name) == {"d/.door.key": b"secret"}


@pytest.mark.parametrize(("source", "target"), [("apache", "nginx"), ("nginx", "apache")])
def test_locks_hold_at_both_ends(fleet, ana, source, target):
    here, there = aged(fleet.folder(source, {"a": "new"})), fleet.folder(target, {"a": "old"})
    one, two = lock(ana, here / "a"), lock(ana, there / "a")
    for one_token in (holding(one), holding(two)):
        assert ana.move(here / "a", there / "a", one_token).status == 423
    assert (here.files(), there.files()) == ({"a": b"new"}, {"a": b"old"})
    both = f"<{here / 'a'}> {holding(one)['If']} <{there / 'a'}> {holding(two)['If']}"
    assert ana.move(here / "a", there / "a", {"If": both}).status == 204
    assert (here.files(), there.files()) == ({}, {"a": b"new"})


def test_an_unfinished_copy_is_not_listed_and_goes_along_with_nothing(fleet, ana):
    here, there = fleet.folder("nginx", {"d/a": "a"}), fleet.folder("apache", {"to/b": "b"})
    root, seen = fleet.client("root", 1), []

    def look(request):
        if request.method == "PUT" and not seen:
            seen.append(root.propfind(there / "to/").names)
            seen.append(root.move(there / "to/", there / "moved/").status)
            seen.append(root.copy(there / "to/", there / "copy/").status)

    there.relay.before = look
    assert ana.copy(here / "d/", there / "to/d/").status == 201
    assert seen == [{"b"}, 423, 201]
    assert there.files() == {"to/b": b"b", "to/d/a": b"a", "copy/b": b"b"}
