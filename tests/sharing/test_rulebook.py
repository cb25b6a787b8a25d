"""The rule book on a real store: input, limits and the audit trail."""

import asyncio
import math
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gateway.policy import Caller, Context
from gateway.problems import Mistake
from gateway.refusals import Refusal
from gateway.sharing import (
    OPERATOR,
    ActivePolicies,
    Actor,
    RuleBook,
    budget,
    describe,
)
from gateway.store.connect import open_store
from tests.sharing.worlds import read
from tests.store.samples import rule, set_rules, until

POLICY = read(
    "{version: 1, admins: [root], roles: {auditors: [eve]},"
    " rules: [{id: team, path: /team, who: mia, allow: all}]}"
)
SHARE = {"path": "/team", "who": "ben", "allow": "read"}


@pytest.fixture
def audit():
    return []


@pytest.fixture
async def book(redis, scratch, audit):
    redis.empty()
    async with open_store(redis.settings, scratch) as store:
        policies = ActivePolicies(store, POLICY)
        yield lambda user: RuleBook(
            store, policies, Actor(Caller(user), Context()), user, audit.append
        )


def nested(depth):
    value = {}
    for _ in range(depth):
        value = {"ip": value}
    return value


@pytest.mark.parametrize(
    ("body", "expires"),
    [
        ([SHARE], None),
        (SHARE | {"path": ["/team"]}, None),
        (SHARE | {"PATH": "/"}, None),
        (SHARE | {"path": "/team/../root"}, None),
        (SHARE | {"deny": "write"}, None),
        (SHARE | {"who": "\ud800"}, None),
        (SHARE | {"who": ["ben"] * 1000}, None),
        (SHARE | {"when": nested(2000)}, None),
        (SHARE | {"id": "a~b"}, None),
        (SHARE, 1.0),
        (SHARE, math.nan),
        (SHARE, math.inf),
    ],
)
async def test_bad_input_changes_nothing(book, audit, body, expires):
    with pytest.raises(Mistake):
        await book("mia").add(body, expires)
    assert await book("root").rules() == audit == []


async def test_an_id_names_one_rule(book):
    rule = await book("mia").add({"ID": "mine", "Path": "/team", "Who": "ben", "Allow": "read"})
    assert (rule.id, rule.body, rule.author) == ("mine", SHARE, "mia")
    for taken in ("mine", "team"):
        with pytest.raises(Refusal, match="exists"):
            await book("mia").add(SHARE | {"id": taken})


async def test_one_who_manages_nothing_is_not_told_the_roles(book):
    with pytest.raises(Refusal, match="permission to manage"):
        await book("ben").add(SHARE | {"who": "role:x"})


async def test_a_preview_stores_nothing(book, audit):
    assert (await book("mia").preview(SHARE)).body == SHARE
    assert await book("mia").rules() == audit == []


async def test_a_managers_rules_are_bounded(book, monkeypatch):
    monkeypatch.setattr(budget, "PER_MANAGER", budget.PER_MANAGER._replace(rules=1))
    first = await book("mia").add(SHARE)
    with pytest.raises(Refusal, match="at most 1"):
        await book("mia").add(SHARE)
    await book("mia").remove(first.id)
    assert [describe(await book("mia").add(SHARE))] == await book("root").rules()


async def test_a_password_hash_is_stored_but_never_shown(book, audit):
    hashed = "{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ="
    rule = await book("root").add(SHARE | {"When": {"Password": hashed}})
    assert audit == [{"rules_added": [describe(rule)]}]
    assert hashed not in str(audit)
    assert rule.body["when"] == {"password": hashed}


async def test_a_change_is_checked_again_only_if_rules_near_it_have_changed(redis, scratch):
    redis.empty()
    async with open_store(redis.settings, scratch) as store:
        book = RuleBook(store, ActivePolicies(store, POLICY), OPERATOR, "mia", print)
        checks, rivals = [], ["/elsewhere", "/Team/x", "/other"]

        def plan(gate):
            checks.append(len(rivals))
            return [gate.add(SHARE)]

        async def commit(table, changes):
            if rivals:
                await set_rules(store, rule(f"r{len(rivals)}", rivals.pop(0)))
            return await store.rules.swap(table, {each.name: each.new for each in changes})

        await book.change(plan, iter, commit)
        assert (checks, len(store.rules.table.records)) == ([3, 1], 4)


async def test_nobody_waits_for_the_proofs_of_another_author(book):
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(1))
    proving, go_on = threading.Event(), threading.Event()

    def plan(gate):
        proving.set()
        go_on.wait(30)
        raise Mistake("it took long")

    slow = asyncio.create_task(book("mia").change(plan, iter, None))
    await until(proving.is_set)
    await book("root").add(SHARE)
    assert await asyncio.to_thread(lambda: not slow.done())
    go_on.set()
    with pytest.raises(Mistake):
        await slow
