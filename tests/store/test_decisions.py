"""The decision cache, both tiers."""

import random
import time
from collections import Counter

import pytest
import yaml

from gateway.config.policy import load_policy
from gateway.policy import Caller, Context, parse_rule
from gateway.proxy.authorization.decision_cache import DecisionCache
from gateway.store import decisions
from tests.store.samples import until

RULES = """
- {path: /, who: authenticated, allow: read}
- {path: "/home/{user}", who: authenticated, allow: all}
- {path: "/**/*.key", who: everyone, forbid: all}
- {path: /hr, who: everyone, except: "group:hr", deny: all}
- {path: /hr, depth: 1, who: ben, allow: list}
- {path: /in, who: everyone, allow: create, when: {ip: 10.0.0.0/8}}
- {path: /in, who: authenticated, allow: write, when: {hours: Monday-Friday/09:00/17:00}}
- {path: /in, who: everyone, deny: download, when: {uri: draft}}
- {path: /home, who: owner, allow: write}
"""
NAMES = ["home", "hr", "HR", "in", "ana", "ben", "a.key", "draft", "x"]


def policy(scratch, rules):
    file = scratch / "policy.yaml"
    file.write_text(yaml.safe_dump({"version": 1, "timezone": "UTC", "rules": rules}))
    return load_policy(file)


def policies(scratch):
    """Three that differ only in what a careless key would leave out."""
    rules = yaml.safe_load(RULES)
    first, second = policy(scratch, rules), policy(scratch, rules[1:])
    denial = parse_rule({"path": "/in", "who": "ana", "deny": "all"}, label="r", policy=first)
    return first, second, first.with_rules([denial], "1")


def questions(number):
    pick = random.Random(1).choice
    for _ in range(number):
        caller = Caller(pick(["ana", "ben", None]), frozenset(pick([(), ("hr",)])))
        context = Context(pick([0, 12 * 3600]), pick(["10.1.1.1", "192.0.2.1"]), "GET", "http")
        yield pick(range(3)), caller, context, tuple(pick(NAMES) for _ in range(pick([1, 2, 3])))


async def ask(cache, view, path):
    key = view.key(path)
    decision = cache.remembered(key)
    return (decision, "memory") if decision else await cache.fetch(key, view, path, True)


def gets(redis):
    stats = redis.call("INFO", "commandstats").partition(b"cmdstat_get:calls=")[2]
    return int(stats.partition(b",")[0] or 0)


FAULTS = {
    "on": lambda redis, slots: None,
    "off": lambda redis, slots: None,
    "flipped": lambda redis, slots: [redis.call("SETRANGE", slot, 19, "7") for slot in slots],
    "swapped": lambda redis, slots: [
        redis.call("RENAME", one, other) for one, other in zip(slots[1:], slots, strict=False)
    ],
    "retyped": lambda redis, slots: [redis.call("SUNIONSTORE", slot, "a set") for slot in slots],
    "frozen": lambda redis, slots: redis.freeze(),
    "killed": lambda redis, slots: redis.kill(),
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_every_verdict_is_the_same(scratch, connect, store, redis, monkeypatch, fault):
    monkeypatch.setattr(decisions, "SLOTS", 64)  # so that keys collide
    if fault != "frozen":
        monkeypatch.setattr(decisions, "DEADLINE", 30)
    cached, plain = policies(scratch), policies(scratch)

    async def tiers(cache):
        found = Counter()
        for which, caller, context, path in questions(300):
            decision, tier = await ask(cache, cached[which].view(caller, context), path)
            assert decision == plain[which].view(caller, context).decide(path)
            found[tier] += 1
        return found

    other = await connect("two", decision_cache=fault != "off")
    assert (await tiers(DecisionCache(store.decisions)))["memory"]
    await store.decisions.flush()
    slots = await until(lambda: redis.call("KEYS", "*decision*"))
    redis.call("SADD", "a set", "x")
    FAULTS[fault](redis, slots)
    found = await tiers(DecisionCache(other.decisions, generation=4))
    if fault in ("on", "off", "frozen", "killed"):  # damaged slots are soon written anew
        assert bool(found["redis"]) == (fault == "on")


async def test_decisions_stay_off_the_disk_and_expire(store, redis):
    store.decisions.put("k", b"yes")
    [slot] = await until(lambda: redis.call("KEYS", "*"))
    assert 0 < redis.call("TTL", slot) <= decisions.LIFETIME
    assert not any(b"decision" in log.read_bytes() for log in redis.data.rglob("*.aof"))


@pytest.mark.parametrize("paths", [10_000, pytest.param(100_000, marks=pytest.mark.slow)])
async def test_entries_follow_users_and_rules_and_redis_is_rationed(scratch, store, redis, paths):
    rules = policy(scratch, yaml.safe_load(RULES))
    views = [rules.view(Caller(f"u{n}", frozenset()), Context(0)) for n in range(1000)]
    cache, tiers, started = DecisionCache(store.decisions), Counter(), time.monotonic()
    for n in range(paths):
        user, folder = n % 1000, ("hr", "open")[n // 1000 % 2]
        tiers[(await ask(cache, views[user], (folder, "sub", f"d{n % 97}", f"{n}.txt")))[1]] += 1
    await store.decisions.flush()
    assert tiers["memory"] == paths - 2 * len(views)
    ration = decisions.BURST + decisions.RATE * (time.monotonic() - started)
    assert 0 < gets(redis) <= ration
    assert redis.call("DBSIZE") <= ration
