"""The journal of writes under way: changes that the backend and the store must both make.

A write takes a *ticket*, and waits for the earlier tickets at, above and below its paths. So the
store sees overlapping writes in the order in which the backend made them. It then stages *steps*.
Each says of one record what it is now, what it is while the outcome is open, and what it becomes
if the write happens. The journal knows no more of them, so any gateway can finish any write.

A process renews its tickets. One that lapses is taken by whichever gateway looks first.
"""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress
from enum import StrEnum
from typing import Literal, NamedTuple

from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.store import journal_scripts as scripts
from gateway.store.files.entries import sort_key
from gateway.store.redis.client import unavailable
from gateway.store.redis.durable_state import DurableState

HEARTBEAT = 0.5
# Longer than a dead gateway's tickets last, so that a client's retry waits and then succeeds.
PATIENCE = 8.0
PAGE = 500

FREE = "free"


class Outcome(StrEnum):
    """Of a write, at one of its ends."""

    DONE = "d"
    UNDONE = "u"
    WATCHED = "w"  # undone, but the steps are kept: the backend may yet do it
    UNKNOWN = "k"  # there is no telling, so the records stay as they are while it is open
    PENDING = "p"  # unknown and watched, so the records are again as they are while it is open


def unwatched(outcomes: str) -> str:
    """What they come to when nobody looks any more."""
    undone = outcomes.replace(Outcome.WATCHED, Outcome.UNDONE)
    return undone.replace(Outcome.PENDING, Outcome.UNKNOWN)


class Step(NamedTuple):
    """`old`, `interim` and `new` are records as Redis holds them, or empty for none.

    In a sorted set, `interim` stands beside `old`. In `rules` it stands in for it, under `name`,
    and a rule that anyone else has changed meanwhile is left alone. A mark whose `name` is FREE
    closes a path at which nothing is, so it stays for as long as its write is watched.
    `properties` open nothing, so they have no interim.
    """

    end: int
    collection: Literal["owners", "marks", "departed", "rules", "properties"]
    name: str = ""
    old: bytes = b""
    interim: bytes = b""
    new: bytes = b""


class Lapsed(NamedTuple):
    """A write that its process has given up, or died in."""

    ticket: int
    note: bytes  # empty if it staged nothing
    seconds: float  # since a gateway first noticed
    outcomes: str  # those that it has been given, if it is only watched


def _lapsed(rows: Sequence[tuple[bytes, bytes, int, bytes]]) -> list[Lapsed]:
    return [Lapsed(int(id_), note, age / 1000, given.decode()) for id_, note, age, given in rows]


class Journal:
    def __init__(self, durable: DurableState) -> None:
        self._durable = durable
        self._client = durable.client
        self._own: dict[int, list[Lapsed]] = {}  # each with those that are `watched` around it
        self._owed: dict[int, str] = {}  # outcomes that met an outage

    async def take(
        self,
        paths: Sequence[Segments],
        *,
        below: bool = True,
        copy: tuple[Segments, bytes] | None = None,
    ) -> int:
        """A ticket whose turn has come, to `finish` or `abandon`. It is the write's number too.

        Without `below` it does not wait for the writes inside `paths`. The source of a `copy` is
        not held, or anyone who can read a folder could stop its writers: they ask for `carriers`.
        """
        places = [word for path in paths for word in (sort_key(path), b"x" if below else b"s")]
        places += [sort_key(copy[0]), b"c" + copy[1]] if copy else []
        number, (waiting, watched) = await self._durable.write(scripts.TAKE, *places)
        self._own[ticket := int(number)] = []
        try:
            give_up, pause = time.monotonic() + PATIENCE, 0.001
            while waiting:
                if time.monotonic() > give_up:
                    message = "Another write to this path, or above or below it, is in progress."
                    raise Refusal(Reason.BUSY_PATH, message, headers={"Retry-After": "2"})
                await asyncio.sleep(pause := min(2 * pause, 0.05))
                waiting, watched = await self._client.run(scripts.TURN, ticket)
        except BaseException:
            await self.finish(ticket, "")
            raise
        self._own[ticket] = _lapsed(watched)
        return ticket

    async def holds(self, path: Segments) -> bool:
        """Whether a write holds `path`, or a folder above it."""
        return bool(await self._client.run(scripts.HELD, sort_key(path)))

    async def carriers(self, path: Segments) -> list[tuple[int, bytes, bytes]]:
        """The copies under way from at, above or below `path`, each with what it gave `take`. And
        the writes there that are watched for at their first end, each with its note instead."""
        found = await self._client.run(scripts.CARRIERS, sort_key(path))
        return sorted({(int(ticket), route, note) for ticket, route, note in found})

    async def stage(
        self, ticket: int, steps: Sequence[Step], note: bytes = b"", basis: str | None = None
    ) -> bool:
        """False, and nothing is staged, if the rules' generation is no longer `basis`.

        `note` is for whoever may have to finish the write. Others can add to one that is watched.
        """
        for start in range(0, len(steps) or 1, PAGE):
            words = [word for step in steps[start : start + PAGE] for word in step]
            expected = "?" if basis is None or start else basis
            role = "own" if ticket in self._own else "other"
            status = await self._durable.write(scripts.STAGE, ticket, role, expected, note, *words)
            if status == b"stale":
                return False
            if status == b"gone" and ticket in self._own:
                raise unavailable("the write's record in Redis has expired")
        return True

    async def finish(self, ticket: int, outcomes: str) -> bool:
        """Give each end its `Outcome`; undone if there is none. False if somebody else has, or
        the store is down. The outcomes of an own ticket are then given once it is back."""
        if (role := self._let_go(ticket)) == "own":
            self._owed[ticket] = outcomes
        return await self._finish(ticket, outcomes, role)

    def _let_go(self, ticket: int) -> str:
        """A lapsed ticket is not ours to touch once its holder is back."""
        return "lapsed" if self._own.pop(ticket, None) is None else "own"

    async def _finish(self, ticket: int, outcomes: str, role: str) -> bool:
        status = b"more"
        try:
            while status == b"more":
                status = await self._durable.write(scripts.FINISH, ticket, outcomes, role, PAGE)
        except Refusal:
            return False
        self._owed.pop(ticket, None)
        return status == b"ok"

    async def abandon(self, ticket: int, seconds: float = 0) -> None:
        """Leave it to whichever gateway asks for those that have `lapsed`, after `seconds`."""
        with suppress(Refusal):
            await self._client.run(scripts.RENEW, int(seconds * 1000), self._let_go(ticket), ticket)

    async def lapsed(self) -> list[Lapsed]:
        """Some that are now this gateway's to `finish`, for the time of a lease."""
        self._durable.require()
        found = _lapsed(await self._client.run(scripts.LAPSED))
        ours = self._own.keys() | self._owed.keys()
        return [each for each in found if each.ticket not in ours]

    def watched(self, ticket: int) -> list[Lapsed]:
        """Those that overlapped an own ticket at its turn. Only its holder can `overrule` them."""
        return self._own[ticket]

    async def overrule(self, ticket: int, outcomes: str) -> bool:
        """Like `finish`, for one that is `watched`."""
        return await self._finish(ticket, outcomes, "holder")

    async def heartbeat(self) -> None:
        if tickets := [*self._own, *self._owed]:
            with suppress(Refusal):
                await self._client.run(scripts.RENEW, int(scripts.LEASE * 1000), "own", *tickets)

    async def pay(self) -> None:
        """Give the outcomes that met an outage."""
        for ticket, outcomes in list(self._owed.items()):
            await self._finish(ticket, outcomes, "own")
