"""The locks and preconditions that a write must meet. They come after all that the policy says,
so that neither tells anything of a file that the caller may not change.

Invariant: between the last check and the backend's answer, a write has its turn at each of its
paths. One with a precondition has that alone, on every replica.
"""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

from gateway.dav.headers import without
from gateway.dav.locks import Lock, Touch, obstacles
from gateway.dav.traits import Trait
from gateway.dav.validators import WRITE_CONDITIONS, failed_condition, may_be_derived
from gateway.paths import Segments, fold_path, show
from gateway.policy.permissions import LIST
from gateway.proxy.checks.if_header import check_if, submitted_locks, version_of
from gateway.proxy.checks.subtree import HOLDS_PROTECTED
from gateway.proxy.request import RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.store.leases import Lease
from gateway.upstream.probes import Kind, head, what_is_at
from gateway.upstream.versions import KERNEL_TICK, Seen, is_fresh, outlast_second


class Conditions:
    """`vacated` is the one of the `touched` paths that the write frees."""

    def __init__(
        self, request: RoutedRequest, *touched: Touch, vacated: Segments | None = None
    ) -> None:
        self._request, self._vacated = request, vacated
        self._touched = [each for touch in touched for each in under_every_mount(request, touch)]
        self._locks = request.services.store.locks
        self._judges = request.backend.mount.settings.complete.preconditions
        headers = request.headers
        self._sent = {
            name: ", ".join(headers.getall(name))
            for name in WRITE_CONDITIONS
            if self._judges and name in headers
        }
        self._seen: Seen | None = None

    @property
    def shares_one_turn(self) -> bool:
        return len(self._touched) == 1 and not self._sent and "If" not in self._request.headers

    def passed_on(self, headers: str) -> str:
        """`headers`, less the conditions that the backend might judge by other tags or dates."""
        if not self._sent:
            return headers
        request, sent = self._request, self._sent
        derives = not request.dialect.known or request.backend_may(Trait.OMITS_ETAGS)
        ours = [name for name in sent if derives and may_be_derived(sent[name])]
        dates = ["If-Unmodified-Since"] if request.services.store.properties.in_use else []
        return without(headers, *ours, *dates)

    async def check(self) -> None:
        """As things are now: before a body is read, or to see that nothing has changed."""
        await self._locks.catch_up()
        await self._check()

    @asynccontextmanager
    async def met(self, *, size: int | None = None, alone: bool = False) -> AsyncIterator[None]:
        """Around the backend's request. `size` is that of an upload, if it is known."""
        request, own = self._request, self._request.target.path
        compares = bool(self._sent) or "[" in request.headers.get("If", "")
        turns = {fold_path(touch.path): compares for touch in self._touched}
        if alone or compares:
            turns[fold_path(own)] = True
        async with AsyncExitStack() as stack:
            leases = request.services.store.leases
            held = {
                path: await stack.enter_async_context(leases.turn(path, exclusive=exclusive))
                for path, exclusive in sorted(turns.items())
            }
            if held and (generation := [*held.values()][-1].locks_generation) is not None:
                await self._locks.catch_up(generation)
            await self._check()
            if request.method == "PUT" and self._judges:
                await self._keep_tags_apart(size, held[fold_path(own)].shown_size)
            elif (
                request.method == "COPY"
                and held[fold_path(request.paths[1])].shown_size is not None
            ):
                await outlast_second(request.backend_at(request.paths[1]), request.paths[1])
            yield

    async def meet_in(self, turn: Lease, size: int) -> None:
        """Like `met`, for an upload that `shares_one_turn` and has it already."""
        if turn.locks_generation is not None:
            await self._locks.catch_up(turn.locks_generation)
        if not self._locks.empty:
            await self._check()
        if self._judges and turn.shown_size is not None:
            await self._keep_tags_apart(size, turn.shown_size)

    async def _check(self) -> None:
        request = self._request
        paths = [touch.path for touch in self._touched]
        submitted = submitted_locks(request) if "If" in request.headers else []
        in_the_way = [
            each for touch in self._touched for each in await self._obstacles(touch, submitted)
        ]
        if "If" in request.headers:
            await check_if(request, paths, refusing=bool(in_the_way))
        if in_the_way:
            raise await locked(request, in_the_way, "lock-token-submitted")
        if self._sent:
            self._seen = seen = await version_of(request, request.target.path)
            tags = seen.version.tags if seen.version else ()
            # A backend that judges them too has the last word. Some have no strong tag to give.
            weak = not request.backend_may(Trait.IGNORES_CONDITIONS) or all(
                tag.startswith("W/") for tag in tags
            )
            if failed := failed_condition(self._sent, seen.version, weak=weak):
                now = "nothing is there" if seen.version is None else f"it is {' '.join(tags)}"
                message = f"The condition in {failed} is not met."
                raise Refusal(Reason.PRECONDITION_FAILED, message, detail=f"{failed} fails: {now}")

    async def _obstacles(self, touch: Touch, submitted: Sequence[Lock]) -> list[Lock]:
        """A backend's own locks count too: it would take a token from anyone, in any spelling."""
        path = touch.path
        near = self._locks.around(path) if touch.deep else self._locks.covering(path)
        found = obstacles(near, touch, submitted)
        # A folder's lock guards which names it has, whatever its depth (RFC 4918 7.4).
        above = self._locks.covering(path[:-1])
        if not found and path and (guards := obstacles(above, Touch(path[:-1]), submitted)):
            backend = self._request.backend_at(path)
            if path == self._vacated or await what_is_at(backend, path) is Kind.MISSING:
                return guards
        return found

    async def _keep_tags_apart(self, size: int | None, shown: int | None) -> None:
        """A tag of size and second would outlive this upload, and let a stale If-Match through."""
        backend, path, seen = self._request.backend, self._request.target.path, self._seen
        if seen is not None and seen.version is not None and seen.fresh:
            by_date = "If-Unmodified-Since" in self._sent
            alike = size is None or seen.version.size in (None, size)
            if by_date or (alike and backend.mount.profile.may_repeat_tags):
                await outlast_second(backend, path)
            elif alike:
                await asyncio.sleep(KERNEL_TICK)
        elif shown is not None and size in (None, shown):
            reply = await head(backend, path)
            if reply.status == 404 or is_fresh(reply):
                await outlast_second(backend, path)


def under_every_mount(request: RoutedRequest, touch: Touch) -> list[Touch]:
    """A lock holds whichever mount of its backend a write comes through."""
    aliases = request.services.mounts.aliases(touch.path, deep=touch.deep)
    return [touch, *(touch._replace(path=alias) for alias in aliases)]


async def visible_lock(request: RoutedRequest, locks: Sequence[Lock]) -> Lock:
    """The one to name. If all are on something hidden, the answer is as for any protected entry."""
    access = request.access
    for lock in locks:
        if any(map(lock.covers, request.paths)) or any(lock.covers(p[:-1]) for p in request.paths):
            return lock
        if request.urls.shows(lock.path) and (await access.verdict(lock.path, LIST)).visible:
            return lock
    raise access.refusal(Reason.PROTECTED_CONTENT, HOLDS_PROTECTED, in_words(locks[0]))


async def locked(request: RoutedRequest, locks: Sequence[Lock], condition: str) -> Refusal:
    lock = await visible_lock(request, locks)
    markup = f"<D:{condition}><D:href>{lock.href(request.urls)}</D:href></D:{condition}>"
    return Refusal(Reason.LOCKED, "It is locked.", detail=in_words(lock), condition=markup)


def in_words(lock: Lock) -> str:
    """For the log, which must not hold the token."""
    return f"{show(lock.path)} is locked by {lock.user or 'an anonymous caller'} (lock {lock.id})"


def someone_elses(lock: Lock) -> Refusal:
    return Refusal(Reason.FOREIGN_LOCK, "That lock is someone else's.", detail=in_words(lock))
