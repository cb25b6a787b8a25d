"""Settles the writes that got no clear answer, or whose gateway died. Every worker runs one."""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import suppress

from gateway.paths import Segments, show
from gateway.refusals import Reason, Refusal
from gateway.store.journal import Journal, Lapsed, Outcome, unwatched
from gateway.telemetry.record import Record
from gateway.tracking.evidence import Case, judge
from gateway.tracking.sightings import Backends
from gateway.upstream.mounts import Mounts
from gateway.upstream.session import BackendSession

log = logging.getLogger(__name__)

POLL = 0.5
# A backend that has not answered gets this long to show the write, before it counts as undone.
GRACE = 1.5
ASKING = 5.0
# How long paths stay held for a backend that will not say what is there.
GIVE_UP = 3600

_PASSING = (Reason.BACKEND_UNREACHABLE, Reason.BACKEND_TIMEOUT, Reason.BACKEND_BROKEN)
_WORDS = {Outcome.DONE: "changed", Outcome.UNKNOWN: "unconfirmed"}


class Settler:
    def __init__(self, journal: Journal, mounts: Mounts, emit: Callable[[Record], None]) -> None:
        self._journal = journal
        self._mounts = mounts
        self._emit = emit

    async def run(self) -> None:
        """Never returns."""
        while True:
            await asyncio.sleep(POLL)
            try:
                with suppress(Refusal):
                    await asyncio.gather(*map(self._settle, await self._journal.lapsed()))
            except Exception:
                log.exception(
                    "The result of an interrupted write could not be confirmed. It will be "
                    "checked again"
                )

    async def look_around(self, ticket: int, backends: Backends) -> list[tuple[Lapsed, Case]]:
        """Before a write builds on the state of its paths, follow any watched one that has landed.
        Returns those that may still."""
        still = []
        for write in self._journal.watched(ticket):
            with suppress(ValueError):
                case = Case.decode(write.note)
                with suppress(Refusal):
                    outcomes = _still_open(write, case, await judge(case, backends, write.outcomes))
                    if outcomes != write.outcomes:
                        if await self._journal.overrule(write.ticket, outcomes):
                            self._emit(_record(case, outcomes))
                        write = write._replace(outcomes=outcomes)
                still += [(write, case)] if write.outcomes != unwatched(write.outcomes) else []
        return still

    async def supersede(self, write: Lapsed, outcomes: str) -> None:
        """The backend tells less of a watched write, as another has changed its path."""
        if outcomes != write.outcomes:
            await self._journal.overrule(write.ticket, outcomes)

    async def _settle(self, write: Lapsed) -> None:
        try:
            case = Case.decode(write.note)
        except ValueError:
            # With no note the backend was never asked. With a damaged one, nobody can tell.
            await self._journal.finish(write.ticket, Outcome.UNKNOWN * 64 if write.note else "")
            return
        outcomes = await self._outcomes(write, case)
        if outcomes and outcomes != write.outcomes:
            finished = await self._journal.finish(write.ticket, outcomes)
            if finished and unwatched(outcomes) != unwatched(write.outcomes):
                self._emit(_record(case, outcomes))
        # It looks often at first, as a write that lands late is unguarded until it is seen.
        await self._journal.abandon(write.ticket, min(write.seconds / 60, 5))

    async def _outcomes(self, write: Lapsed, case: Case) -> str | None:
        """None if it is too early to say."""

        def backend(path: Segments) -> BackendSession:
            if (mount := self._mounts.find(path)) is None:
                raise Refusal(Reason.NOT_FOUND, detail="no mount has this path")
            return BackendSession(mount, user=case.user)

        mount = self._mounts.find(case.paths[0])
        over = mount is None or write.seconds > mount.settings.timeouts.operation
        try:
            async with asyncio.timeout(ASKING):
                found = await judge(case, backend, write.outcomes)
        except (Refusal, TimeoutError) as error:
            passing = isinstance(error, TimeoutError) or error.reason in _PASSING
            if passing and write.seconds < GIVE_UP:
                return None
            # Someone's next write may yet look, with their own login.
            if write.outcomes and not over:
                return None
            given = write.outcomes or Outcome.WATCHED * len(case.paths)
            return unwatched(given.replace(Outcome.WATCHED, Outcome.UNKNOWN))
        outcomes = found if over else _still_open(write, case, found)
        return None if Outcome.WATCHED in outcomes and write.seconds < GRACE else outcomes


def _still_open(write: Lapsed, case: Case, found: str) -> str:
    """An end that is no longer watched stays so."""
    watched = case.may_yet_happen(found)
    ends = zip(write.outcomes or watched, watched, strict=True)
    return "".join(old if old == unwatched(old) else new for old, new in ends)


def _record(case: Case, outcomes: str) -> Record:
    ends = zip(case.paths, unwatched(outcomes), strict=True)
    found = ", ".join(f"{show(p)} is {_WORDS.get(Outcome(each), 'unchanged')}" for p, each in ends)
    paths = [*([] if case.source is None else [case.source]), *case.paths]
    return Record(
        time.time(),
        secrets.token_hex(16),
        case.method,
        user=case.user,
        action="settle",
        path=show(paths[0]),
        destination=None if case.source is None else show(paths[1]),
        decision="allow",
        reason=Reason.SETTLED,
        detail=f"after request {case.request_id}, {found}",
        change=case.change(outcomes) or None,
    )
