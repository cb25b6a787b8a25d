"""Makes a user's homes on their first use.

Invariants:
- A home is made only where its user could make it, under every reading of its name, and by the same
  tracked write as their own MKCOL. A failure never fails the request that set it off.
- One that has existed is never made again. If it was moved, or its volume is not mounted, a sync
  client would take an empty one for the deletion of all its files.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from gateway.dav.names import NEW_NAME
from gateway.memo import Memo
from gateway.paths import RESERVED, Segments, Target, fold, fold_path, show, within
from gateway.policy.permissions import CREATE
from gateway.proxy.checks.reservation import other_new_names
from gateway.proxy.checks.spelling import check_spelling
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.tracked_write import Intent, track
from gateway.refusals import Reason, Refusal
from gateway.telemetry.record import Record
from gateway.upstream.mount import Mount
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.relocation import make_folder, succeeded
from gateway.upstream.survey import keep_current, look_for_dav

log = logging.getLogger(__name__)

_REMEMBERED = 100_000
_PAUSE = 10.0  # seconds before a home that was refused is tried again
_ASIDE = 1.0  # the longest wait of a request that has nothing to do with the home


def homes_of(request: AuthenticatedRequest) -> tuple[Segments, ...]:
    """None for the holder of a share link, who is not its maker."""
    homes = request.policy.homes(request.access.view)
    if not (homes and request.services.settings.create_homes):
        return ()
    key = request.access.identity.key
    return () if key is not None and key.kind == "link" else homes


class Homes:
    def __init__(self, emit: Callable[[Record], None]) -> None:
        self._emit = emit
        self._next_try: Memo[Segments, float] = Memo(_REMEMBERED)
        self._making: dict[Segments, asyncio.Task[None]] = {}

    async def provide(self, request: AuthenticatedRequest, homes: Sequence[Segments]) -> None:
        needed, others = [], []
        for home in homes:
            next_try = self._next_try.get(home)
            if next_try is not None and next_try > time.monotonic():
                continue
            if any(within(path, home) or within(home, path) for path in request.paths):
                needed.append(self._task(request, home))
            elif next_try is None and home not in self._making:
                others.append(self._task(request, home))
        if others:
            await asyncio.wait(others, timeout=_ASIDE)
        if needed:
            await asyncio.wait(needed)

    async def close(self) -> None:
        for task in (tasks := list(self._making.values())):
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def _task(self, request: AuthenticatedRequest, home: Segments) -> asyncio.Task[None]:
        if home not in self._making:
            self._making[home] = asyncio.create_task(self._attempt(request, home))
        return self._making[home]

    async def _attempt(self, request: AuthenticatedRequest, home: Segments) -> None:
        record, started = _record(request.record, home), time.perf_counter()
        try:
            self._next_try.keep(home, time.monotonic() + await _make(request, record, home))
        except Refusal as refusal:
            record.decision, record.reason, record.status = "deny", refusal.reason, refusal.status
            record.detail = f"the home was not made: {refusal.detail or refusal}"
            passing = refusal.status >= 500 or refusal.reason is Reason.BACKEND_LOGIN
            self._next_try.keep(home, time.monotonic() + (0 if passing else _PAUSE))
        except Exception:
            log.exception("request %s failed to make a home", record.request_id)
            self._next_try.keep(home, time.monotonic() + _PAUSE)
        finally:
            del self._making[home]
        if record.status:
            record.duration_ms = (time.perf_counter() - started) * 1000
            self._emit(record)


def _record(cause: Record, home: Segments) -> Record:
    """It shares its id with the request that set it off."""
    record = Record(time.time(), cause.request_id, "MKCOL", cause.user, cause.key, cause.client_ip)
    record.action, record.path, record.policy = "home_create", show(home), cause.policy
    record.groups, record.protocol = cause.groups, cause.protocol
    return record


async def _make(cause: AuthenticatedRequest, record: Record, home: Segments) -> float:
    """Returns the seconds after which to look again."""
    services = cause.services
    mount = services.mounts.find(home)
    if mount is None or home == mount.path or services.mounts.below(home):
        return math.inf
    request, known = _as_mkcol(cause, record, mount, home), services.store.homes
    backend, url = request.backend, mount.url(home, True)
    await keep_current(backend)
    if not mount.profile.dav:
        await look_for_dav(backend)
    if not mount.profile.dav:
        return _PAUSE
    if await what_is_at(backend, home) is not Kind.FOLDER:
        # Another replica may have made it between the two questions.
        if await known.has(url) and await what_is_at(backend, home) is not Kind.FOLDER:
            raise Refusal(Reason.NOT_FOUND, detail="it was there before: restore it, or make it")
        await _check(request, home)
        # A client that makes the home itself must not be told that something is in the way.
        own = cause.method == "MKCOL" and cause.target.path == home
        own = own and bool((await cause.access.verdict(home, CREATE)).allowed & CREATE)
        deepest = home[:-1] if own else home
        for length in range(len(mount.path) + 1, len(deepest) + 1):
            await _make_one(request, home[:length])
    try:
        await known.add(url)
    except Refusal:
        return _PAUSE
    return math.inf


def _as_mkcol(
    cause: AuthenticatedRequest, record: Record, mount: Mount, home: Segments
) -> RoutedRequest:
    """The home is the user's, whichever of their keys came first."""
    services, access = cause.services, cause.access
    user, record.mount = replace(access.identity, key=None), mount.label
    view = cause.policy.view(user.caller, cause.context._replace(method="MKCOL"))
    own = services.access(view, user, record, access.login)
    request = cause.routed(own.backend(mount))
    return replace(request, record=record, target=Target(home, True), destination=None, access=own)


async def _check(request: RoutedRequest, home: Segments) -> None:
    access, backend = request.access, request.backend
    if home[0] == RESERVED or fold(request.services.settings.access_file) in fold_path(home):
        raise Refusal(Reason.RESERVED_NAME, detail="the name is reserved")
    await check_spelling(request, backend, home, NEW_NAME)
    for path in (home, *other_new_names(request, backend.mount, home, NEW_NAME)):
        await access.require(path, CREATE)


async def _make_one(request: RoutedRequest, folder: Segments) -> None:
    """Under the folder's turn, so that of all replicas one asks the backend to make it."""
    backend, record = request.backend, request.record
    async with request.services.store.leases.turn(folder, exclusive=True):
        kind = await what_is_at(backend, folder)
        if kind is Kind.FILE:
            raise Refusal(Reason.CONFLICT, detail=f"{show(folder)} is a file")
        if kind is not Kind.MISSING:
            return
        write = await track(request, Intent(folder, makes_folder=True))
        with await write.send(partial(make_folder, backend, folder)) as reply:
            if succeeded(reply):
                made = f"{record.detail}," if record.detail else "made"
                record.status, record.detail = reply.status, f"{made} {show(folder)}"
            elif await what_is_at(backend, folder) is not Kind.FOLDER:
                detail = f"the backend answered MKCOL of {show(folder)} with {reply.status}"
                status = reply.status if reply.status >= 400 else None
                raise Refusal(Reason.BACKEND_BROKEN, detail=detail, status=status)
