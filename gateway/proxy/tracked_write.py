"""Takes one request's write through the journal, so that the state of its paths follows it.

Hold the paths, look at them, stage each kind's steps, ask the backend, and finish by its answer.
An answer that does not say what happened is followed by a look at the backend.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from gateway.dav.traits import Trait
from gateway.paths import Segments, fold_path
from gateway.proxy.request import RoutedRequest
from gateway.proxy.sharing_actions import rulebook_for
from gateway.proxy.transfer.request_body import before_last_block, whole_if_small
from gateway.refusals import NothingDone, Reason, Refusal
from gateway.store.journal import Lapsed, Outcome
from gateway.store.redis.durable_state import SPREAD
from gateway.store.rule_records import RuleTable
from gateway.tracking import carriers, kinds, locks, rules
from gateway.tracking.evidence import Case, judge
from gateway.tracking.properties import arriving_time
from gateway.tracking.settler import ASKING, GRACE
from gateway.tracking.sightings import Sighting, before_write, has_twin
from gateway.tracking.write import Arrival, Write
from gateway.upstream.pool import Reply, Stream
from gateway.upstream.probes import Kind, is_missing, what_is_at
from gateway.upstream.relocation import MAY_YET_HAPPEN, succeeded
from gateway.upstream.survey import probe_method

_NEVER_ARRIVED = (Reason.BACKEND_UNREACHABLE, Reason.BACKEND_LOGIN)
_NOTHING_DONE = frozenset({301, 302, 307, 308, 400, 404, 409, 412, 413, 415, 423, 501})


@dataclass(frozen=True, slots=True)
class Intent:
    """What a request asks of the backend."""

    target: Segments | None = None  # gets content
    source: Segments | None = None  # whose content that is
    vacated: Segments | None = None
    aliases: Sequence[Segments] = ()  # free names that the backend may use in place of `target`
    makes_folder: bool = False
    mark: str | None = None
    modified: int | None = None  # the time that an upload asks for
    patches: bool = False  # it changes a part of a file, which stays whose it is
    shallow: bool = False  # a folder is copied without what is in it
    # Sees what is at `target`, and may refuse. False if the request then changes nothing.
    expect: Callable[[Kind], bool] = lambda _: True


def tracks_files(request: RoutedRequest) -> bool:
    """Records that exist are kept true even for a policy that does not read them, if that is free
    of risk to the request."""
    store = request.services.store
    return request.policy.uses_files or (store.files.in_use and store.state == "up")


async def track(request: RoutedRequest, intent: Intent | None) -> "TrackedWrite":
    write, store = TrackedWrite(request, intent or Intent()), request.services.store
    if intent is None:
        write.needed = False
        return write
    if not write.needed and (intent.source or intent.vacated or store.rules.table.records):
        # A rule that another gateway changed a moment ago would otherwise be left behind for good.
        await store.durable.catch_up()
        write.needed = write.concerns_rules()
    if write.needed:
        store.durable.require()
    elif store.properties.in_use or intent.modified is not None or not store.durable.answered:
        await write.look_for_properties()
    return write


class TrackedWrite:
    """A write that concerns no state is not `needed` in the journal, and is only sent."""

    def __init__(self, request: RoutedRequest, intent: Intent) -> None:
        self._request, self._intent, self._store = request, intent, request.services.store
        self._backend = request.backend_at
        self._actor = request.access.identity.name or request.access.creator
        self._files = self.needed = intent.mark is not None or (
            tracks_files(request) and not intent.patches
        )
        self._backlogged = False
        self.size: int | None = None  # of an upload
        self._one_file = True  # then a backend that refuses has done nothing
        self._begins_late = False
        self._found = Kind.MISSING  # at the target
        self._ticket: int | None = None
        self._watched: list[tuple[Lapsed, Case]] = []  # earlier writes that may yet land
        self._case: Case | None = None  # once there is anything to settle
        self._rules: rules.RulePlan | None = None

    @property
    def ticket(self) -> int | None:
        return self._ticket

    async def look_for_properties(self) -> None:
        """They open nothing, so a write need not wait for the store on their account."""
        intent, self._backlogged = self._intent, True
        paths = [
            path for path in (intent.target, intent.source, intent.vacated) if path is not None
        ]
        with suppress(Refusal):
            if not self._request.services.backlog:
                found = await self._store.properties.any_within(paths)
                self.needed, self._backlogged = found or intent.modified is not None, False

    def concerns_rules(self) -> bool:
        intent, table = self._intent, self._store.rules.table
        if not table.records or intent.patches:
            return False
        whole = [path for path in (intent.vacated, intent.source and intent.target) if path]
        return rules.bear_on(table, whole, intent.target, time.time())

    async def upload(self, body: Stream, *, shows_early: bool) -> Stream:
        """The body to send. Unless the backend `shows_early` a part of it, the write begins just
        before the last block. So a slow client holds no path, and a cut upload leaves no doubt."""
        self.size = body.length
        if not self.needed:
            return body
        if small := await whole_if_small(body):
            return small

        async def begin(size: int) -> None:
            self.size = size
            await self._begin()

        self._begins_late = not shows_early
        return before_last_block(body, begin) if self._begins_late else body

    async def send(self, send: Callable[[], Awaitable[Reply]]) -> Reply:
        try:
            if self.needed and not self._begins_late:
                await self._begin()
            reply = await send()
        except Refusal as refusal:
            untouched = refusal.reason in _NEVER_ARRIVED or isinstance(refusal, NothingDone)
            await self._conclude(400 if untouched else 502)
            raise
        except BaseException:
            await self._abandon()
            raise
        try:
            if reply.status == 200 and await _was_taken_for_get(self._request):
                await self._conclude(501)
                message, allow = "The file server does not speak WebDAV.", "OPTIONS, GET, HEAD"
                raise Refusal(Reason.METHOD_NOT_ALLOWED, message, headers={"Allow": allow})
            await self._conclude(reply.status)
            if succeeded(reply):
                await self._follow_up()
        except BaseException:
            reply.close()
            await self._abandon()
            raise
        return reply

    async def _follow_up(self) -> None:
        """For what does not go through the journal."""
        intent, table = self._intent, self._store.locks
        if intent.source is not None or intent.vacated is not None:
            await table.end(locks.ending(table, intent.source and intent.target, intent.vacated))
        if self._backlogged:
            targets = [] if intent.target is None else [Arrival(0, intent.target, Kind.FILE)]
            self._request.services.backlog.add(self._write(0, targets, intent.makes_folder))

    async def _begin(self) -> None:
        intent = self._intent
        targets = [] if intent.target is None else [intent.target, *intent.aliases]
        self._ticket = ticket = await self._take_ticket(targets)
        try:
            self._watched = await self._request.services.settler.look_around(ticket, self._backend)
            if write := await self._look(ticket, targets):
                await self._stage(write)
        except BaseException:
            await self._finish("")
            raise

    async def _take_ticket(self, targets: Sequence[Segments]) -> int:
        intent, store, copy = self._intent, self._store, None
        if intent.source is not None and intent.vacated is None:
            copy = carriers.route(intent.source, targets[0])
        whole = bool(intent.source or intent.vacated or intent.makes_folder)

        def wanted() -> set[Segments]:
            # The old version too, or deleting it would end a share that is on its way back.
            old = rules.set_aside_from(store.rules.table, intent.target, self._actor, time.time())
            return {*targets, *old, *([] if intent.vacated is None else [intent.vacated])}

        ticket = await store.journal.take([*(held := wanted())], below=whole, copy=copy)
        if wanted() <= held:
            return ticket
        await store.journal.finish(ticket, "")  # taking it has brought news of the rules
        return await store.journal.take([*wanted()], below=whole, copy=copy)

    async def _look(self, number: int, targets: Sequence[Segments]) -> Write | None:
        """With the paths held, so that no other write of ours can change the answers."""
        intent, access = self._intent, self._request.access
        is_folder, kind, replaces = intent.makes_folder, Kind.MISSING, Kind.MISSING
        if (origin := intent.source or intent.vacated) is not None:
            kind = await what_is_at(self._backend(origin), origin)
            if kind is Kind.MISSING:
                raise Refusal(Reason.NOT_FOUND)
            is_folder = kind is Kind.FOLDER
        for path in targets[:1]:
            self._found = replaces = await what_is_at(self._backend(path), path)
            if origin and fold_path(origin) == fold_path(path):
                distinct = access.spelling(path).same(origin, path, restricts=False) is False
                replaces = replaces if distinct else Kind.MISSING  # it may be the source itself
            if not intent.expect(replaces):
                return None

        self._one_file = Kind.FOLDER not in (replaces, kind)
        arrivals = [Arrival(n, p, Kind.MISSING if n else replaces) for n, p in enumerate(targets)]
        return self._write(number, arrivals, is_folder)

    def _write(self, number: int, arrivals: Sequence[Arrival], is_folder: bool) -> Write:
        request, intent, access = self._request, self._intent, self._request.access
        modified = intent.modified
        return Write(
            number,
            access.began,
            self._actor,
            access.identity.name,
            tuple(arrivals),
            intent.source,
            intent.vacated,
            is_folder,
            intent.mark,
            access.spelling,
            access.may_modify,
            payer=request.payer,
            quota=request.services.settings.limits.user_properties,
            set_time=None if modified is None else arriving_time(modified, self.size),
            shallow=intent.shallow,
            rewrites=not (intent.vacated and request.dialect.known) or request.spans_backends,
        )

    async def _stage(self, write: Write) -> None:
        async def note() -> bytes:
            return b"" if self._case else (await self._open_case(write)).encode()

        if self.concerns_rules():  # first, as the gate may refuse
            await self._stage_rules(write)
        await kinds.stage(self._store, write, note, files=self._files)
        if self._watched and not self._case:
            await self._open_case(write)
        if self._rules and self._rules.guards_target:
            await asyncio.sleep(SPREAD)

    async def _stage_rules(self, write: Write) -> None:
        case = await self._open_case(write)
        twinned = [path for path in case.paths if await has_twin(self._backend(path), path)]
        write = replace(write, twinned=twinned)

        async def commit(table: RuleTable, plan: rules.RulePlan) -> bool:
            self._case, basis = replace(case, told=plan.told), self._store.rules.basis(table)
            return await self._store.journal.stage(
                write.number, plan.steps, self._case.encode(), basis
            )

        book = rulebook_for(self._request)
        self._rules = await book.change(
            lambda gate: rules.RulePlan(gate, write), rules.RulePlan.changes, commit, case.paths
        )

    async def _open_case(self, write: Write) -> Case:
        record, targets = self._request.record, [each.path for each in write.arrivals]
        before = Sighting(Kind.MISSING.name)
        if targets:
            before = await before_write(self._backend, write, self._found, self.size)
        ends = targets, before, write.source, write.vacated
        self._case = Case(record.request_id, record.method, record.user, *ends)
        return self._case

    async def _conclude(self, status: int) -> None:
        case = self._case
        refused = status in _NOTHING_DONE or (self._one_file and 400 <= status < 500)
        if self._ticket is None or case is None or refused:
            return await self._finish("")
        if status in (200, 201, 204):
            # A private file must be private under whichever name the backend gave it.
            unused = [p for p in case.targets[1:] if await is_missing(self._backend(p), p)]
            done = (Outcome.UNDONE if path in unused else Outcome.DONE for path in case.paths)
            return await self._finish("".join(done))
        with suppress(Refusal, TimeoutError):
            async with asyncio.timeout(ASKING):
                outcomes = await judge(case, self._backend)
            if status not in MAY_YET_HAPPEN or outcomes == case.may_yet_happen(outcomes):
                return await self._finish(outcomes)
            if self._request.backend.mount.settings.pass_login:  # nobody else can ask it
                await asyncio.sleep(GRACE)
                return await self._finish(case.may_yet_happen(await judge(case, self._backend)))
        return await self._abandon()

    async def _finish(self, outcomes: str) -> None:
        ticket, self._ticket = self._ticket, None
        if ticket is None:
            return
        for earlier, case in self._watched if Outcome.DONE in outcomes else ():
            if self._case:
                left = case.obscured_by(self._case, earlier.outcomes, self._request.access.spelling)
                await self._request.services.settler.supersede(earlier, left)
        await self._store.journal.finish(ticket, outcomes)
        if self._case and self._rules:
            self._request.record.change = self._case.change(outcomes) or None
            await self._request.services.policies.latest()
            if Outcome.DONE not in outcomes and self._rules.narrows:
                await asyncio.sleep(SPREAD)  # so that, once it has failed, nothing shows of it

    async def _abandon(self) -> None:
        ticket, self._ticket = self._ticket, None
        if ticket is not None:
            await self._store.journal.abandon(ticket)


async def _was_taken_for_get(request: RoutedRequest) -> bool:
    """Then the client would believe in a write that never happened."""
    mount = request.backend.mount
    if not mount.profile.dav and Trait.GETS_ANYTHING in mount.profile.possible:
        mount.learn(await probe_method(request.backend, request.target.path))
    return Trait.GETS_ANYTHING in mount.profile.certain and not mount.profile.dav
