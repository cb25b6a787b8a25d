import asyncio
import time

import pytest

from gateway.problems import Mistake
from gateway.refusals import Reason
from gateway.store import runtime_rules
from gateway.store.runtime_rules import StoredRule
from tests.store.samples import refused, rule, rule_paths, until

A, B = ("a",), ("b",)


@pytest.fixture(autouse=True)
def _no_wait_for_replicas(monkeypatch):
    monkeypatch.setattr(runtime_rules, "SPREAD", 0)


def paths(store):
    return sorted(rule_paths(store).values())


async def test_replicas_agree_on_the_rules_and_their_generation(store, other):
    assert store.rules.snapshot == ("", ())
    await store.rules.add(rule("r1", "/a"))
    assert store.rules.snapshot.rules == (rule("r1", "/a"),)
    await until(lambda: other.rules.snapshot == store.rules.snapshot)
    assert await other.rules.remove("r1")
    assert not await store.rules.remove("r1")
    assert store.rules.snapshot == other.rules.snapshot == ("", ())


async def test_a_replacement_is_all_or_nothing(store):
    await store.rules.replace((), [rule("r1", "/a"), rule("r2", "/b")])
    with refused(Reason.CONFLICT):
        await store.rules.replace(["r1"], [rule("r3", "/c"), rule("r2", "/d")])
    with pytest.raises(Mistake):
        await store.rules.replace(["r1"], [StoredRule("r4", {"who": "ben"}, "ana", 1.0)])
    assert rule_paths(store) == {"r1": "/a", "r2": "/b"}


async def test_a_replacement_can_insist_on_the_rules_that_it_was_checked_against(store, other):
    basis = store.rules.snapshot.generation
    await other.rules.add(rule("r1", "/a"))
    assert not await store.rules.replace((), [rule("r2", "/b")], basis=basis)
    assert paths(store) == ["/a"]
    assert await store.rules.replace(["r1"], [], basis=store.rules.snapshot.generation)
    assert paths(store) == []


async def test_no_edit_is_lost_when_replicas_race(store, other):
    await asyncio.gather(*((store, other)[n % 2].rules.add(rule(f"r{n}", "/a")) for n in range(12)))
    await store.durable.poll()
    assert len(rule_paths(store)) == 12


async def test_an_expired_rule_is_taken_out_of_redis(store, redis):
    await store.rules.replace((), [rule("r1", "/a", expires=time.time() + 0.1), rule("r2", "/b")])
    await until(lambda: redis.call("HKEYS", "{davgate}:rules") == [b"r2"])


async def test_a_rule_expires_while_redis_is_down(store, redis, monkeypatch):
    end = time.time() + 3600
    await store.rules.add(rule("r1", "/a", expires=end))
    redis.kill()
    assert paths(store) == ["/a"]
    monkeypatch.setattr(time, "time", lambda: end)
    assert store.rules.snapshot == ("", ())


async def test_rules_follow_a_move_and_replace_those_at_its_end(store):
    before = {"top": "/a", "glob": "/a/x/*.key", "beside": "/ab", "wide": "/*/x", "there": "/b*/y"}
    await store.rules.replace((), [rule(name, path) for name, path in before.items()])
    await store.rules.add(rule("replaced", "/c/y"))
    await (await store.rules.begin_move(A, ("c",))).commit()
    assert rule_paths(store) == before | {"top": "/c", "glob": "/c/x/*.key"}


async def test_a_destination_with_wildcards_in_its_name_is_only_itself(store):
    await store.rules.add(rule("r1", "/a"))
    await (await store.rules.begin_move(A, ("*{user}",))).commit()
    assert store.rules.any_in(("*{user}",))
    await (await store.rules.begin_move(("*{user}",), B)).commit()
    assert paths(store) == ["/b"]


async def test_a_move_in_flight_only_narrows_and_an_abort_undoes_that(store):
    await store.rules.replace((), [rule("no", "/a/x", "deny"), rule("yes", "/a"), rule("to", "/b")])
    before = store.rules.snapshot
    change = await store.rules.begin_move(A, B)
    assert paths(store) == ["/a", "/a/x", "/b/x"]
    await change.abort()
    assert store.rules.snapshot == before


async def test_a_rule_just_added_on_another_replica_is_not_left_behind(store, other):
    await other.rules.add(rule("no", "/a", "deny"))
    await (await store.rules.begin_move(A, B)).commit()
    assert rule_paths(store) == {"no": "/b"}


async def test_a_denial_added_during_a_move_holds_at_both_ends(store):
    await store.rules.add(rule("yes", "/a"))
    change = await store.rules.begin_move(A, B)
    await store.rules.add(rule("no", "/a/x", "forbid"))
    await change.commit()
    assert paths(store) == ["/a/x", "/b", "/b/x"]


async def test_kept_denials_do_not_multiply(store):
    await store.rules.add(rule("no", "/a", "deny"))
    for route in [(A, B), (B, A)] * 3:
        change = await store.rules.begin_move(*route, keep_at_source=True, keep_at_target=True)
        await change.commit()
    assert paths(store) == ["/a", "/b"]


async def test_a_delete_ends_allows_first_and_denials_last(store):
    await store.rules.replace((), [rule("yes", "/a"), rule("no", "/a/x", "deny"), rule("r", "/ab")])
    change = await store.rules.begin_delete(A)
    assert paths(store) == ["/a/x", "/ab"]
    await change.commit()
    assert paths(store) == ["/ab"]


async def test_in_an_outage_only_a_move_that_touches_rules_is_refused(store, redis):
    await store.rules.add(rule("no", "/a/x", "deny"))
    redis.kill()
    await (await store.rules.begin_move(B, ("c",))).commit()
    with refused(Reason.STORE_UNAVAILABLE):
        await store.rules.begin_move(("A",), B)


@pytest.mark.parametrize("effect", ["allow", "deny"])
@pytest.mark.parametrize(
    "target", [("b\n",), ("caf\udce9", "b"), ("b",) * 256], ids=["control", "byte", "depth"]
)
async def test_no_rule_is_moved_to_a_path_that_it_cannot_have(store, effect, target):
    body = {"path": "/a/x", "who": "ben", effect: "read"}
    await store.rules.add(StoredRule("r1", body, "ana", 1.0))
    with refused(Reason.BAD_DESTINATION):
        await store.rules.begin_move(A, target)
    assert rule_paths(store) == {"r1": "/a/x"}


async def test_a_denial_added_during_such_a_move_stays_where_it_is(store):
    def denial(name, path):
        return StoredRule(name, {"path": path, "who": "ben", "deny": "read"}, "ana", 1.0)

    await store.rules.add(denial("r1", "/a"))
    change = await store.rules.begin_move(A, ("b",) * 256)
    await store.rules.add(denial("r2", "/a/x"))
    await change.commit()
    assert rule_paths(store) == {"r1": "/b" * 256, "r2": "/a/x"}
