"""Disabled accounts, and the groups that each account had when it last logged in."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from gateway.problems import Mistake
from gateway.refusals import Refusal
from gateway.store.redis import serialization
from gateway.store.redis.client import BRIEF
from gateway.store.redis.durable_state import DurableState, guarded

REPEAT_AFTER = 60.0
REMEMBERED = 10_000

_SET = guarded("touch('snapshot') return redis.call(ARGV[1], disabled, ARGV[2])")
# The next login writes this again, so it does not count as durable state.
_REMEMBER = guarded("return redis.call('HSET', accounts, ARGV[1], ARGV[2])", ["accounts"])
_RECALL = guarded("return redis.call('HGET', accounts, ARGV[1])", ["accounts"])


@dataclass(frozen=True, slots=True)
class Account:
    source: str
    groups: frozenset[str]
    seen: float


class Accounts:
    def __init__(self, durable: DurableState) -> None:
        self._durable = durable
        self._written: dict[str, Account] = {}

    def is_disabled(self, name: str) -> bool:
        """By the last known state, which outlasts an outage and a restart."""
        return name in self._durable.snapshot.disabled

    async def disable(self, name: str) -> bool:
        """False if it already was."""
        serialization.dump(name)  # refuses a name that the snapshot could not hold
        return bool(await self._durable.write(_SET, "SADD", name))

    async def enable(self, name: str) -> bool:
        """False if it was not disabled."""
        return bool(await self._durable.write(_SET, "SREM", name))

    async def disabled(self) -> list[str]:
        self._durable.require()
        await self._durable.refresh()
        return sorted(self._durable.snapshot.disabled)

    async def remember(self, name: str, source: str, groups: Iterable[str]) -> None:
        """Best effort. The same facts are written at most once a minute."""
        account = Account(source, frozenset(groups), time.time())
        last = self._written.get(name)
        same = last and (last.source, last.groups) == (source, account.groups)
        if last and same and account.seen < last.seen + REPEAT_AFTER:
            return
        with suppress(Refusal, Mistake):
            serialization.dump(name)
            await self._durable.read(_REMEMBER, name, serialization.dump(account), timeout=BRIEF)
            if len(self._written) >= REMEMBERED:
                self._written.clear()
            self._written[name] = account

    async def recall(self, name: str) -> Account | None:
        data = await self._durable.read(_RECALL, name)
        return serialization.load(Account, data) if data else None
