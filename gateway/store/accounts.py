"""Disabled and expiring accounts, and what each one's sources said when it last logged in."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from pydantic import SerializerFunctionWrapHandler, model_serializer

from gateway.paths import fold
from gateway.problems import Mistake
from gateway.refusals import Refusal
from gateway.store.account_ends import SEPARATOR, AccountEnd, ends_in
from gateway.store.redis import serialization
from gateway.store.redis.client import BRIEF
from gateway.store.redis.durable_state import DurableState, guarded

# For one source. A provider may repeat a name in whatever letter case it was typed.
_SPELLINGS = 8
_TRIES = 3

_SET = guarded("touch('snapshot') return redis.call(ARGV[1], disabled, ARGV[2])")
# The new end is added first: a Redis that is full then refuses before the old one is removed.
_SET_END = guarded(
    """
touch('snapshot')
local start, new = ARGV[1], ARGV[2]
if new ~= '' then redis.call('SADD', disabled, new) end
for _, member in ipairs(redis.call('SMEMBERS', disabled)) do
  if member ~= new and member:sub(1, #start) == start then
    redis.call('SREM', disabled, member)
  end
end
return 1
"""
)
# The next login writes this again, so it does not count as durable state.
_REMEMBER = guarded(
    """
if (redis.call('HGET', accounts, ARGV[1]) or '') ~= ARGV[2] then return 0 end
redis.call('HSET', accounts, ARGV[4], ARGV[5], ARGV[1], ARGV[3])
return 1
""",
    ["accounts"],
)
_SCAN = guarded("return redis.call('HSCAN', accounts, ARGV[1], 'COUNT', 1000)", ["accounts"])
_RECALL = guarded("return redis.call('HMGET', accounts, ARGV[1], ARGV[2])", ["accounts"])


@dataclass(frozen=True, slots=True)
class LastLogin:
    """One source's word on one spelling of a name."""

    name: str
    source: str
    groups: frozenset[str]
    seen: float  # when it last told `groups` whole; 0 if it never has
    last: float  # when it last logged the user in
    issued: float = 0.0  # the time of the newest token that told them; 0 in a record of 0.1.0
    doubtful: frozenset[str] = frozenset()
    # When a later login first failed to tell the groups, which may since have changed.
    unsure_since: float | None = None
    doubted: float = 0.0  # the time of the newest token that failed to


@dataclass(frozen=True, slots=True)
class Account:
    """The first three are all that 0.1.0 writes and reads, under the exact name.

    `logins` is kept under the folded name, whose `source` is empty if nobody has that very name.
    """

    source: str
    groups: frozenset[str]
    seen: float
    logins: tuple[LastLogin, ...] = ()

    @model_serializer(mode="wrap")
    def _without_default(self, serialize: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {name: each for name, each in serialize(self).items() if name != "logins" or each}


_NOBODY = Account("", frozenset(), 0.0)


class Accounts:
    def __init__(self, durable: DurableState) -> None:
        self._durable = durable
        self._ends: tuple[frozenset[str], Mapping[str, int]] = frozenset(), {}

    def is_disabled(self, *names: str) -> bool:
        """Under any of `names`, by the last known state, which outlasts an outage and a restart."""
        return not self._durable.snapshot.disabled.isdisjoint(names)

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
        return sorted(name for name in self._durable.snapshot.disabled if SEPARATOR not in name)

    @property
    def ends(self) -> Mapping[str, int]:
        """When each account expires, by the last known state, as for `is_disabled`."""
        members = self._durable.snapshot.disabled
        if members is not self._ends[0]:
            self._ends = members, ends_in(members)
        return self._ends[1]

    def end_of(self, *names: str) -> int | None:
        """The earliest under any of `names`."""
        ends = self.ends
        return min((ends[name] for name in names if name in ends), default=None) if ends else None

    async def set_end(self, name: str, at: float | None) -> None:
        """None lifts it."""
        serialization.dump(name)
        new = "" if at is None else AccountEnd(name, int(at)).encode()
        await self._durable.write(_SET_END, name + SEPARATOR, new)

    async def remember(
        self, new: LastLogin, merged: Callable[[LastLogin], LastLogin] | None = None
    ) -> bool:
        """`merged` is given the login that `new` would replace. False if it cannot be kept."""
        name, folded = new.name, fold(new.name)
        with suppress(Refusal, Mistake):
            serialization.dump(name)
            for _ in range(_TRIES):
                stored = await self._durable.read(_RECALL, folded, name, timeout=BRIEF)
                shared, own = _with_login(stored, new, merged)
                if shared == stored[0]:
                    return True
                change = folded, stored[0] or b"", shared, name, own
                if await self._durable.read(_REMEMBER, *change, timeout=BRIEF):
                    return True
        return False

    async def recall(self, name: str) -> list[LastLogin]:
        """Also those under other letter cases of `name`."""
        return _logins(await self._durable.read(_RECALL, fold(name), name), name)

    async def names(self) -> list[str]:
        """Of all who have logged in."""
        found, cursor = set[bytes](), b"0"
        while True:
            cursor, page = await self._durable.read(_SCAN, cursor)
            found.update(page[::2])
            if cursor == b"0":
                return sorted(name.decode(errors="replace") for name in found)


def _load(data: bytes | None) -> Account:
    return serialization.load(Account, data) if data else _NOBODY


def _logins(stored: list[bytes | None], name: str) -> list[LastLogin]:
    shared, own = map(_load, stored)
    found = {(login.name, login.source): login for login in shared.logins}
    for spelling, old in ((fold(name), shared), (name, own)):
        known = found.get((spelling, old.source))
        if old.source and (known is None or known.last < old.seen):
            found[spelling, old.source] = LastLogin(
                spelling, old.source, old.groups, old.seen, old.seen
            )
    return list(found.values())


def _with_login(
    stored: list[bytes | None], new: LastLogin, merged: Callable[[LastLogin], LastLogin] | None
) -> tuple[bytes, bytes]:
    """The records for the folded name and for the exact one."""
    known = sorted(_logins(stored, new.name), key=lambda login: (-login.last, login.name))
    old = next((each for each in known if (each.name, each.source) == (new.name, new.source)), None)
    login = merged(old) if old and merged else new
    alike = [each for each in known if each.source == new.source and each is not old]
    alike.sort(key=lambda each: not (each.groups or each.doubtful))  # Denies need these.
    logins = (login, *alike[: _SPELLINGS - 1], *(k for k in known if k.source != new.source))
    groups = login.groups if login.unsure_since is None else frozenset()
    own = Account(login.source, groups, login.seen or login.last)
    shared = replace(own if new.name == fold(new.name) else _load(stored[0]), logins=logins)
    return serialization.dump(shared), serialization.dump(own)
