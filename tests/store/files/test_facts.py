import asyncio
import time

import pytest

from gateway.paths import parse_path as p
from gateway.problems import Mistake
from gateway.refusals import Reason
from gateway.store.files import sorted_sets
from tests.store.samples import facts, put, refused, until

NOTHING = {(None, "unset")}


async def move(store, source, target, owner="mia", **options):
    await (await store.files.begin_move(p(source), p(target), owner, **options)).commit()


async def copy(store, source, target, owner="mia", **options):
    await (await store.files.begin_copy(p(source), p(target), owner, **options)).commit()


async def marks(store, path):
    return {mark for _, mark in await facts(store, path)}


def stored(redis):
    return sum(redis.call("ZCARD", f"{{davgate}}:{name}") for name in ("owners", "marks"))


async def test_a_mark_is_in_force_on_another_replica_at_once(store, other):
    assert not store.files.in_use
    await put(store, "/a/x", "ana", "private")
    assert await facts(other, "/a/x") == {("ana", "private")}
    assert await facts(other, "/a/xy") == NOTHING
    assert store.files.in_use
    await until(lambda: other.files.in_use)


async def test_the_nearest_mark_counts(store):
    await store.files.set_mark((), "protected")
    await store.files.set_mark(p("/a"), "private")
    await put(store, "/a/b/open", "ana", "public")
    assert await marks(store, "/x") == {"protected"}
    assert await marks(store, "/a/b/c") == {"private"}
    assert await marks(store, "/a/b/open") == {"public"}
    await store.files.set_mark(p("/a/b/open"), "unset")
    assert await facts(store, "/a/b/open") == {("ana", "private")}


async def test_an_unknown_mark_is_refused(store, redis):
    with pytest.raises(Mistake, match="not a visibility"):
        await store.files.set_mark(p("/a"), "privat")
    assert stored(redis) == 0


async def test_an_overwrite_keeps_the_mark_unless_one_is_sent(store):
    await put(store, "/x", "ana", "private")
    await put(store, "/x", "ben", new=False)
    assert await facts(store, "/x") == {("ben", "private")}
    await put(store, "/x", None, "public", new=False)
    assert await facts(store, "/x") == {(None, "public")}


async def test_nothing_new_inherits_a_stale_record(store):
    await put(store, "/x", "ana", "public")
    await put(store, "/x", "ben")
    assert await facts(store, "/x") == {("ben", "unset")}
    await put(store, "/d", "ana", "private")
    await (await store.files.begin_mkcol(p("/d"), new=True)).commit()
    assert await facts(store, "/d") == NOTHING


async def test_mkcol_of_a_folder_that_may_exist_opens_nothing(store):
    await store.files.set_mark(p("/d"), "private")
    await put(store, "/d/x", "ana", "protected")
    await (await store.files.begin_mkcol(p("/d"))).commit()
    assert await marks(store, "/d/y") == {"private"}
    assert await facts(store, "/d/x") == {("ana", "protected")}


async def test_a_move_carries_marks_and_gives_every_file_to_the_mover(store):
    await put(store, "/a/d/x", "ana", "private")
    await put(store, "/a/y", "ben")
    await put(store, "/a b", "ben", "public")
    await move(store, "/a", "/z/n")
    assert await facts(store, "/z/n/d/x") == {("mia", "private")}
    assert await facts(store, "/z/n/y") == {("mia", "unset")}
    assert await facts(store, "/z/n/never-recorded") == {("mia", "unset")}
    assert await facts(store, "/a/d/x") == await facts(store, "/a/y") == NOTHING
    assert await facts(store, "/a b") == {("ben", "public")}
    await put(store, "/z/n/y", None, new=False)
    assert await facts(store, "/z/n/y") == NOTHING


async def test_a_copy_leaves_the_source_alone(store):
    await put(store, "/a/x", "ana", "private")
    await copy(store, "/a", "/b")
    assert await facts(store, "/a/x") == {("ana", "private")}
    assert await facts(store, "/b/x") == {("mia", "private")}


@pytest.mark.parametrize("transfer", [move, copy])
@pytest.mark.parametrize(
    ("here", "there", "result"),
    [
        ("private", "public", "private"),
        ("private", "unset", "private"),
        ("protected", "public", "protected"),
        ("protected", "private", "private"),
        ("public", "private", "private"),
        ("public", "unset", "unset"),
    ],
)
async def test_an_inherited_restriction_is_not_shed(store, transfer, here, there, result):
    await store.files.set_mark(p("/a"), here)
    await store.files.set_mark(p("/b"), there)
    await transfer(store, "/a/d", "/b/d")
    assert await marks(store, "/b/d/x") == {result}


async def test_a_rename_inside_a_private_folder_pins_nothing(store):
    await store.files.set_mark(p("/a"), "private")
    await move(store, "/a/x", "/a/y")
    await store.files.set_mark(p("/a"), "public")
    assert await marks(store, "/a/y") == {"public"}


async def test_saving_by_rename_or_merging_keeps_a_file_private(store):
    await put(store, "/doc", "ana", "private")
    await put(store, "/doc.tmp", "ana")
    await move(store, "/doc.tmp", "/doc", "ana")
    assert await facts(store, "/doc") == {("ana", "private")}
    await put(store, "/b/secret", "ana", "private")
    await put(store, "/b/open", "ana", "public")
    await copy(store, "/a", "/b")
    assert await facts(store, "/b/secret") == {("mia", "private")}
    assert await facts(store, "/b/open") == {("mia", "unset")}
    await copy(store, "/a", "/b", new=True)
    assert await facts(store, "/b/secret") == {("mia", "unset")}


async def test_a_folder_cannot_be_moved_into_itself(store):
    for source, target in [("/a", "/a/b"), ("/a/b", "/a"), ("/a", "/a")]:
        with refused(Reason.BAD_DESTINATION):
            await move(store, source, target)


async def test_a_folder_of_many_pages_moves_whole_and_leaves_nothing(store, redis, monkeypatch):
    monkeypatch.setattr(sorted_sets, "PAGE", 4)
    monkeypatch.setattr(sorted_sets, "NAMES", 7)
    names = [f"f{n}" for n in range(30)]
    for name in names:
        await put(store, f"/a/{name}", "ana", "private")
    await move(store, "/a", "/b")
    assert set(await store.files.children(p("/b"), names)) == {(("mia", "private"),)}
    await (await store.files.begin_delete(p("/b"))).commit()
    assert stored(redis) == 0


async def test_children_agree_with_facts_whatever_their_names(store):
    await store.files.set_mark(p("/d"), "protected")
    await put(store, "/d/é x", "ana", "private")
    await put(store, "/d/b", "ben")
    await put(store, "/d/sub/deep", "cy", "public")
    names = ["b", "B", "e\u0301 x", "é x", "none", "b\n", "b\0", "\udcff", "sub", "b"]
    found = await store.files.children(p("/d"), names)
    assert found == [await store.files.facts(("d", name)) for name in names]
    assert found[0] == (("ben", "protected"),)
    assert found[5] == ((None, "protected"),)


async def test_a_listing_under_way_still_meets_the_marks_of_what_has_gone(store, other):
    async def listed(folder, name, since):
        [found] = await other.files.children(folder, [name], since)
        return {each.visibility for each in found}

    for path in "/a/deleted", "/a/rewritten", "/moved/file":
        await put(store, path, "ana", "private")
    await store.files.set_mark(("shut",), "private")
    began = time.time()
    for path in ("a", "deleted"), ("a", "rewritten"), ("shut",):
        await (await store.files.begin_delete(path)).commit()
    await (await store.files.begin_move(("moved",), ("b",), "ana")).commit()
    await (await store.files.begin_put(("a", "refused"), "ana", "private", True)).abort()
    await put(store, "/a/rewritten", "ben")

    assert await listed(("a",), "rewritten", began) == {"unset"}
    gone = [("a", "deleted"), ("a", "refused"), ("moved", "file"), ("shut", "any")]
    for folder, name in gone:
        assert await listed((folder,), name, began) == {"private", "unset"}
        assert await facts(other, f"/{folder}/{name}") == NOTHING

    async def forgotten_by_a_later_listing():
        return await listed(("a",), "refused", time.time()) == {"unset"}

    await until(forgotten_by_a_later_listing)
    with refused(Reason.STORE_UNAVAILABLE):
        await listed(("a",), "deleted", began - sorted_sets.MEMORY)


async def test_another_spelling_is_in_doubt(store):
    await put(store, "/Dir/Pay", "ana", "private")
    assert await facts(store, "/Dir/Pay") == {("ana", "private")}
    assert {("ana", "private"), (None, "unset")} <= await facts(store, "/dir/pay")
    await copy(store, "/dir", "/b")
    assert await marks(store, "/b/Pay") == {"private", "unset"}
    await move(store, "/Dir", "/dir", "ana")
    assert await facts(store, "/dir/Pay") == {("ana", "private")}


async def test_in_flight_both_outcomes_count_and_abort_restores(store, other, redis):
    await put(store, "/a/x", "ana", "private")
    await put(store, "/b/x", "ben", "public")
    before = stored(redis)
    change = await store.files.begin_move(p("/a"), p("/b"), "mia")
    assert {("ben", "public"), ("mia", "private")} <= await facts(other, "/b/x")
    assert ("ana", "private") in await facts(other, "/a/x")
    await change.abort()
    await change.commit()  # too late
    assert await facts(other, "/b/x") == {("ben", "public")}
    assert stored(redis) == before


async def test_a_change_with_no_outcome_stays_in_doubt_until_a_later_one(store):
    await put(store, "/x", "ana", "public")
    await store.files.begin_put(p("/x"), "ben", "private", False)
    assert {("ana", "public"), ("ben", "private")} <= await facts(store, "/x")
    await put(store, "/x", "cy", new=False)
    assert await facts(store, "/x") == {("cy", "public"), ("cy", "private")}
    await store.files.set_mark(p("/x"), "public")
    assert await facts(store, "/x") == {("cy", "public")}


async def test_an_upload_settles_its_path_inside_a_crashed_copy(store):
    await store.files.set_mark(p("/a"), "private")
    await put(store, "/b/old", "ben", "public")
    await store.files.begin_copy(p("/a"), p("/b"), "mia")
    await put(store, "/b/new", "cy", "public")
    assert await marks(store, "/b/old") >= {"public", "private"}
    assert await facts(store, "/b/new") == {("cy", "public")}


async def test_a_slow_private_upload_is_not_forgotten_when_overtaken(store, other):
    slow = await store.files.begin_put(p("/x"), "ana", "private", True)
    await put(other, "/x", "ben", "public")
    assert ("ana", "private") in await facts(other, "/x")
    await slow.commit()
    assert {("ana", "private"), ("ben", "public")} <= await facts(other, "/x")


async def test_a_private_upload_into_a_folder_being_moved_is_private_at_both_ends(store, other):
    moving = await store.files.begin_move(p("/a"), p("/b"), "mia")
    await put(other, "/a/x", "ana", "private")
    assert "private" in await marks(other, "/b/x")
    await moving.commit()
    assert "private" in await marks(other, "/b/x")
    assert await facts(other, "/a/x") == {("ana", "private")}


async def test_failed_uploads_do_not_pile_up(store, redis):
    for _ in range(40):
        await store.files.begin_put(p("/x"), "ana", "private", True)
    assert stored(redis) <= 20
    assert ("ana", "private") in await facts(store, "/x")


async def test_a_commit_that_meets_an_outage_is_made_afterwards(store, redis):
    change = await store.files.begin_put(p("/x"), "ana", "private", True)
    redis.kill()
    await change.commit()
    await asyncio.to_thread(redis.start)

    async def settled():
        return await facts(store, "/x") == {("ana", "private")}

    await until(settled)
