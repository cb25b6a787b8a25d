import asyncio
import time

import orjson
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.store import expired_rules, runtime_rules
from gateway.store.rule_records import Departure, RuleRecord, RuleTable
from tests.store.samples import rule, rule_paths, set_rules, until


async def test_a_change_is_made_only_to_the_rules_that_it_was_checked_against(store, other):
    table = store.rules.table
    await set_rules(other, rule("r1", "/a"))
    assert not await store.rules.swap(table, {"r2": RuleRecord(rule("r2", "/b"))})
    assert rule_paths(store) == {"r1": "/a"}
    await store.accounts.disable("eve")
    assert await store.rules.swap(store.rules.table, {"r1": None})
    await until(lambda: rule_paths(store) == rule_paths(other) == {})


async def test_no_edit_is_lost_when_replicas_race(store, other):
    await asyncio.gather(
        *(set_rules((store, other)[n % 2], rule(f"r{n}", "/a")) for n in range(12))
    )
    await store.durable.poll()
    assert len(rule_paths(store)) == 12


async def test_a_replica_fetches_only_what_changed_unless_the_log_has_a_gap(store, other, redis):
    await set_rules(store, rule("old", "/a"), rule("gone", "/a"))
    await other.durable.poll()
    redis.call("HSET", "{davgate}:rules", "unlogged", RuleRecord(rule("unlogged", "/c")).text)
    await set_rules(store, rule("new", "/b"))
    await set_rules(store, remove=["gone"])
    await other.durable.poll()
    assert rule_paths(other) == {"old": "/a", "new": "/b"}
    old = other.rules.table.records["old"]
    redis.call("HSET", "{davgate}:meta", "snapshot", "as 0.1.0 sets it")
    await other.durable.poll()
    assert rule_paths(other) == {"old": "/a", "new": "/b", "unlogged": "/c"}
    assert other.rules.table.records["old"] is old


@pytest.mark.parametrize("line", [b"\x92\xc1", b"", b"\x01"])
async def test_a_damaged_log_only_costs_a_full_fetch(store, other, redis, line):
    await other.durable.poll()
    await set_rules(store, rule("r", "/a"))
    redis.call("LSET", "{davgate}:rule_log", 0, line)
    await other.durable.refresh()
    assert (other.state, rule_paths(other)) == ("up", {"r": "/a"})


async def test_an_expired_rule_is_taken_out_of_redis(store, redis):
    await set_rules(store, rule("r1", "/a", expires=time.time() + 0.1), rule("r2", "/b"))
    await until(lambda: redis.call("HKEYS", "{davgate}:rules") == [b"r2"])


async def test_the_latest_expired_rules_are_remembered_by_their_place(store, redis, monkeypatch):
    monkeypatch.setattr(runtime_rules, "_AT_ONCE", 2)
    now = time.time()
    monkeypatch.setattr(expired_rules, "LARGEST", 5 * len(RuleRecord(rule("r", "/a")).text) // 2)
    ends = {"r1": ("/a", 30), "r2": ("/A", 10), "r3": ("/a/*", 20), "other": ("/b", 1)}
    ends |= {"a b": ("/", 1), "forgotten": ("/a/x", 31 * 86400), "reused": ("/a/x", 1)}
    await set_rules(store, *(rule(n, at, expires=int(now - age)) for n, (at, age) in ends.items()))
    while store.rules.table.records:
        await store.rules.drop_expired()
    await set_rules(store, rule("reused", "/b"))
    assert [r.rule.id for r in await store.rules.with_expired(("a", "x"))] == ["a b", "r2", "r3"]


def test_rules_are_found_by_their_place_in_any_spelling():
    paths = {"root": "/*", "top": "/A", "glob": "/a/x/*.key", "beside": "/a b", "deep": "/a/x/y"}
    records = {name: RuleRecord(rule(name, path)) for name, path in paths.items()}
    records["left"] = RuleRecord(rule("left", "/z"), departures=(Departure(("a",), "ana", 1.0),))
    table = RuleTable().changed("g", {n: r.text for n, r in records.items()}, whole=True)

    def ids(found):
        return {record.rule.id for record in found}

    assert table.records == records
    assert ids(table.about(("a",))) == {"top", "left"}
    assert ids(table.about(("a",), below=True)) == {"top", "left", "glob", "deep"}
    assert ids(table.near(("a", "X", "y"))) == {"root", "top", "left", "glob", "deep"}
    assert ids(table.about((), below=True)) == set(records)
    assert ids(table.changed("h", {"top": b"", "left": b""}, whole=False).about(("a",))) == set()


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.text("/.*\\a\n", max_size=6),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


@given(st.sampled_from(["body", "author", "created", "expires", "path", "departures"]), JSON)
def test_no_record_is_unreadable(key, value):
    fields = orjson.loads(RuleRecord(rule("r", "/a", "deny")).text)
    {"path": fields["rule"]["body"], "departures": fields}.get(key, fields["rule"])[key] = value
    table = RuleTable().changed("g", {"r": orjson.dumps(fields)}, whole=True)
    [record] = table.records.values()
    assert RuleRecord.decode("r", record.sound_text).anchor == record.anchor
    assert table.first_end >= 0
