"""Keeps owners, marks and runtime rules in step with the backend.

A change is begun in the store before the backend is asked, and settled only on a clear answer.
One that is left open gives callers no more than both the old and the new state would.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple, Protocol

from gateway.dav.traits import Trait
from gateway.paths import Segments
from gateway.proxy.checks.reservation import Reservation
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.sharing_actions import rulebook_for
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, is_missing, kind_of
from gateway.upstream.session import BackendSession
from gateway.upstream.survey import probe_method


class Change(Protocol):
    async def commit(self) -> None: ...
    async def abort(self) -> None: ...


Begin = Callable[[], Awaitable[Change]]

_NEVER_ARRIVED = (Reason.BACKEND_UNREACHABLE, Reason.BACKEND_LOGIN)
_NOTHING_DONE = frozenset({301, 302, 307, 308, 400, 404, 409, 412, 413, 415, 423, 501})
# Some servers also report a half-done COPY or MOVE with these.
_NOTHING_DONE_AT_ONE_PATH = _NOTHING_DONE | {403, 405}


def tracks_files(request: AuthenticatedRequest) -> bool:
    """Records that exist are kept true even for a policy that does not read them, if that is free
    of risk to the request."""
    store = request.services.store
    return request.policy.uses_files or (store.files.in_use and store.state == "up")


class _IfItLanded(NamedTuple):
    change: Change
    backend: BackendSession
    path: Segments

    async def commit(self) -> None:
        missing = await is_missing(self.backend, self.path)
        await (self.change.abort() if missing else self.change.commit())

    async def abort(self) -> None:
        await self.change.abort()


def at_other_names(
    backend: BackendSession,
    reserved: Reservation,
    begin_at: Callable[[Segments], Awaitable[Change]],
) -> list[Begin]:
    """A private file must be private under whichever name the backend gives it."""

    async def begin(path: Segments) -> Change:
        return _IfItLanded(await begin_at(path), backend, path)

    return [partial(begin, path) for path, kind in reserved.others.items() if kind is Kind.MISSING]


async def rule_changes(
    request: RoutedRequest, at_destination: BackendSession, reserved: Reservation
) -> list[Begin]:
    """What a COPY or MOVE does to runtime rules.

    Denials go only with a folder. An editor saves by moving the document away and another file
    into its place, and must not thereby lift one.
    """
    store, (source, target) = request.services.store, request.paths
    moving = request.method == "MOVE"
    await store.durable.catch_up()
    carries, meets = moving and store.rules.any_in(source), store.rules.any_in(target)
    replaces_folder = meets and await kind_of(at_destination, target) is Kind.FOLDER
    if not moving:
        return [partial(store.rules.begin_delete, target)] if replaces_folder else []
    if carries and reserved.others:
        message = "The file server may change this name, and the rules would then not follow."
        raise Refusal(Reason.UNSAFE_NAME, message, detail="see `davgate doctor --write`")
    if carries:
        await rulebook_for(request).check_move(source, target)
    elif not meets:
        return []
    is_file = carries and await kind_of(request.backend, source) is not Kind.FOLDER
    keep = {"keep_at_source": is_file, "keep_at_target": not replaces_folder}
    return [partial(store.rules.begin_move, source, target, **keep)]


async def send_tracked(
    request: RoutedRequest, begins: Sequence[Begin], send: Callable[[], Awaitable[Reply]]
) -> Reply:
    changes: list[Change] = []
    try:
        for begin in begins:
            changes.append(await begin())
    except Refusal:
        await _abort(changes)
        raise
    try:
        reply = await send()
    except Refusal as refusal:
        if refusal.reason in _NEVER_ARRIVED:
            await _abort(changes)
        raise
    try:
        if reply.status == 200 and await _was_taken_for_get(request):
            await _abort(changes)
            message = "The file server does not speak WebDAV."
            raise Refusal(
                Reason.METHOD_NOT_ALLOWED, message, headers={"Allow": "OPTIONS, GET, HEAD"}
            )
        if succeeded(reply):
            for change in changes:
                await change.commit()
        elif reply.status in (_NOTHING_DONE if request.destination else _NOTHING_DONE_AT_ONE_PATH):
            await _abort(changes)
    except BaseException:
        reply.close()
        raise
    return reply


async def _was_taken_for_get(request: RoutedRequest) -> bool:
    """Then the client would believe in a write that never happened."""
    mount = request.backend.mount
    if not mount.profile.dav and Trait.GETS_ANYTHING in mount.profile.possible:
        mount.learn(await probe_method(request.backend, request.target.path))
    return Trait.GETS_ANYTHING in mount.profile.certain and not mount.profile.dav


def succeeded(reply: Reply) -> bool:
    return reply.status in (200, 201, 204)


async def _abort(changes: Sequence[Change]) -> None:
    for change in changes:
        with suppress(Refusal):
            await change.abort()
