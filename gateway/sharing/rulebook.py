"""Reading and changing the runtime rules as one actor. Every change passes the `gate`."""

import asyncio
import json
import secrets
import time
from collections.abc import Awaitable, Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from gateway.background import for_a_user
from gateway.identity.inquiry import Finding
from gateway.paths import Segments, fold_path
from gateway.policy import parse_rule
from gateway.refusals import Reason, Refusal
from gateway.sharing import access_list, staleness
from gateway.sharing.access_list import Levels
from gateway.sharing.active_policies import ActivePolicies
from gateway.sharing.delegation import Actor
from gateway.sharing.gate import Change, Gate
from gateway.sharing.in_force import RulesInForce
from gateway.sharing.stored import describe
from gateway.store.connect import Store
from gateway.store.rule_records import RuleRecord, RuleTable, StoredRule

T = TypeVar("T")
Inquiry = Callable[[Iterable[str]], Awaitable[dict[str, Finding]]]
# Runs the search for stale rules, and gives it a checkpoint.
Runner = Callable[[Callable[[Callable[[], None]], dict[str, str]]], Awaitable[dict[str, str]]]

_ATTEMPTS = 20

# A process commits one change at a time, and each author has one place in the queue for that.
_turns: WeakValueDictionary[tuple[int, str | None], asyncio.Lock] = WeakValueDictionary()


class RuleBook:
    """Raises Mistake for bad input and Refusal for the rest. `audit` is told of every change."""

    def __init__(
        self,
        store: Store,
        policies: ActivePolicies,
        actor: Actor,
        author: str,
        audit: Callable[[dict[str, Any]], None],
    ) -> None:
        self._store = store
        self._policies = policies
        self._actor = actor
        self._author = author
        self._audit = audit

    async def rules(self, folder: Segments = ()) -> list[dict[str, Any]]:
        """Those at and below `folder` that the actor manages and may see, oldest first."""

        def listed(gate: Gate) -> list[dict[str, Any]]:
            return [_with_state(gate.rules, record) for record in gate.delegation.shown(folder)]

        return await self._read(listed)

    async def with_staleness(
        self, listed: Sequence[dict[str, Any]], inquire: Inquiry, run: Runner | None = None
    ) -> list[dict[str, Any]]:
        """For an admin. Each rule that its author could no longer make says why, under `stale`."""
        rules = await self._read(lambda gate: gate.rules)
        people = {
            name: found.identity.caller if found.state == "active" else found.why or found.state
            for name, found in (await inquire(staleness.authors(rules))).items()
        }
        search = partial(staleness.stale_rules, rules, people, time.time())
        why = await (run(search) if run else for_a_user(search))
        return [rule | {"stale": why[rule["id"]]} if rule["id"] in why else rule for rule in listed]

    async def add(self, body: object, expires: float | None = None) -> StoredRule:
        """`body` has the shape of a rule in the policy. The expiry may be brought forward."""
        [(_, added)] = await self._swap(lambda gate: [gate.add(body, expires)])
        assert added is not None
        return added.rule

    async def preview(self, body: object, expires: float | None = None) -> StoredRule:
        """What `add` would store, or why it would not. Nothing changes."""
        _, added = await self._read(lambda gate: gate.add(body, expires))
        assert added is not None
        return added.rule

    async def remove(self, rule_id: str) -> StoredRule:
        [(removed, _)] = await self._swap(lambda gate: [gate.remove(rule_id)])
        assert removed is not None
        return removed.rule

    async def restore(self, refusals: Sequence[tuple[StoredRule, StoredRule]]) -> bool:
        """For what comes back from the trash: see `Gate.restore`. False if none was gone."""

        def plan(gate: Gate) -> list[Change]:
            return list(filter(None, (gate.restore(*each) for each in refusals)))

        return bool(refusals and await self._swap(plan))

    async def access_list(self, folder: Segments) -> tuple[Levels, float]:
        """What the folder's access file says, and when its newest rule was added (0: none)."""

        def read(gate: Gate) -> tuple[Levels, float]:
            entries = _entries(gate, folder)
            times = [rule.created for _, rules in entries.values() for rule in rules]
            return {user: level for user, (level, _) in entries.items()}, max(times, default=0)

        return await self._read(read)

    async def set_access_list(
        self, folder: Segments, levels: Levels, expect: Callable[[Levels], None]
    ) -> None:
        """All or nothing. `expect` sees the very levels that are replaced, and may refuse."""

        def plan(gate: Gate) -> list[Change]:
            entries = _entries(gate, folder)
            expect({user: level for user, (level, _) in entries.items()})
            held = [rule for _, rules in entries.values() for rule in rules]
            wanted = [body for each in levels.items() for body in access_list.bodies(folder, *each)]
            gone, new = _differences(held, wanted)
            added = [gate.add(body) for body in new if not _can_do_without(gate, body)]
            if any(record and record.rule.expires is not None for _, record in added):
                message = "Your own access here, or your key, expires. Add rules that expire."
                raise Refusal(Reason.NOT_PERMITTED, message)
            return [gate.remove(rule.id) for rule in gone] + added

        await self._swap(plan, [folder])

    async def change(
        self,
        plan: Callable[[Gate], T],
        changes: Callable[[T], Iterable[Change]],
        commit: Callable[[RuleTable, T], Awaitable[bool]],
        around: Sequence[Segments] = (),
    ) -> T:
        """`commit` must do nothing, and say so, unless the store still holds the rules that the
        plan was checked against: those near its changes, and `around` these paths. When this
        returns, this process has compiled the change."""

        def checked(gate: Gate) -> tuple[RuleTable, T]:
            planned = plan(gate)
            gate.check_budget(changes(planned))
            return gate.rules.table, planned

        store = self._store
        async with self._turn(self._author):
            table, planned = await self._ask(checked)  # nobody else waits for these proofs
            async with self._turn(None):
                for _ in range(_ATTEMPTS):
                    if table is not store.rules.table:
                        # To check again takes so long that changes elsewhere could always win.
                        news, table = table.differences(store.rules.table), store.rules.table
                        if _bear_on(news, list(changes(planned)), around, self._author):
                            table, planned = await self._ask(checked)
                    store.durable.require()
                    if await commit(table, planned):
                        await self._policies.latest()
                        return planned
                    await asyncio.sleep(secrets.randbelow(10) / 1000)
                    await store.durable.catch_up()
        raise Refusal(Reason.OVERLOADED, "The rules are being changed too often. Try again.")

    async def _swap(
        self, plan: Callable[[Gate], list[Change]], around: Sequence[Segments] = ()
    ) -> list[Change]:
        journal = self._store.journal

        async def swap(table: RuleTable, changes: list[Change]) -> bool:
            return await self._store.rules.swap(table, {each.name: each.new for each in changes})

        async def unless_held(table: RuleTable, changes: list[Change]) -> bool:
            folders = {new.anchor for _, new in changes if new and not new.allows}
            if any([await journal.holds(folder) for folder in folders]):
                raise _Held(list(folders))
            return await swap(table, changes)

        try:
            changes = await self.change(plan, iter, unless_held, around)
        except _Held as held:  # a move that has begun would leave a new refusal behind
            ticket = await journal.take(*held.args, below=False)
            try:
                changes = await self.change(plan, iter, swap, around)
            finally:
                await journal.finish(ticket, "")
        added = [describe(new.rule) for _, new in changes if new]
        removed = [describe(old.rule) for old, new in changes if old and not new]
        if told := {k: v for k, v in (("rules_added", added), ("rules_removed", removed)) if v}:
            self._audit(told)
        return changes

    def _turn(self, author: str | None) -> asyncio.Lock:
        return _turns.setdefault((id(self._store), author), asyncio.Lock())

    async def _read(self, question: Callable[[Gate], T]) -> T:
        async with self._turn(self._author):
            return await self._ask(question)

    async def _ask(self, question: Callable[[Gate], T]) -> T:
        """Another replica may just have changed the rules. In an outage the last known will do."""
        await self._store.durable.catch_up()
        self._store.require_informed()
        rules = await self._policies.latest()
        return await for_a_user(
            lambda: question(Gate(rules, self._actor, self._author, time.time()))
        )


def _bear_on(
    news: Sequence[RuleRecord], changes: Sequence[Change], around: Sequence[Segments], author: str
) -> bool:
    """Whether rules that have changed meanwhile could have changed a plan."""
    records = [record for change in changes for record in change if record]
    names = {record.rule.id for record in records}
    places = set(map(fold_path, [*around, *(record.anchor for record in records)]))
    above = {place[:length] for place in places for length in range(len(place) + 1)}
    paths = (path for r in news for path in (r.anchor, *(each.path for each in r.departures)))
    return any(record.payer == author or record.rule.id in names for record in news) or any(
        path in above or any(path[:length] in places for length in range(len(path)))
        for path in map(fold_path, paths)
    )


class _Held(Exception):
    args: tuple[list[Segments]]


def _with_state(rules: RulesInForce, record: RuleRecord) -> dict[str, Any]:
    compiled = rules.compiled.get(record.rule.id)
    problem = (
        compiled.problem if compiled else "it is suspended until the result of a write is confirmed"
    )
    return describe(record.rule) | ({"problem": problem} if problem else {})


def _entries(gate: Gate, folder: Segments) -> dict[str, tuple[str, list[StoredRule]]]:
    gate.delegation.require_manager(folder)
    here = sorted(gate.rules.table.about(folder), key=lambda record: record.rule.created)
    return access_list.entries(folder, [record.rule for record in here if record.listed(gate.now)])


def _differences(
    held: Sequence[StoredRule], wanted: Sequence[dict[str, Any]]
) -> tuple[list[StoredRule], list[dict[str, Any]]]:
    """A line that stays as it is keeps its author, and needs no right of the one who saves it."""

    def key(body: dict[str, Any]) -> str:
        return json.dumps(body | {"path": None}, sort_keys=True)

    have, want = {key(rule.body) for rule in held}, set(map(key, wanted))
    gone = [rule for rule in held if key(rule.body) not in want]
    return gone, [body for body in wanted if key(body) not in have]


def _can_do_without(gate: Gate, body: dict[str, Any]) -> bool:
    """The level `read` also denies `write`, which must not keep a reader from giving it."""
    if body.get("deny") != "write":
        return False
    rule = parse_rule(body, label="", policy=gate.rules.policy)
    return gate.delegation.is_idle(rule, body["who"].removeprefix("user:"))
