"""Keeps owners, marks and runtime rules in step with the backend.

A change is begun in the store before the backend is asked, and settled only on a clear answer.
One that is left open gives callers no more than both the old and the new state would.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from functools import partial

from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.sharing_actions import rulebook_for
from gateway.refusals import Reason, Refusal
from gateway.store.redis.two_phase import PendingChange
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, kind_of
from gateway.upstream.session import BackendSession

Begin = Callable[[], Awaitable[PendingChange]]

_NEVER_ARRIVED = (Reason.BACKEND_UNREACHABLE, Reason.BACKEND_LOGIN)
_NOTHING_DONE = frozenset({301, 302, 307, 308, 400, 404, 409, 412, 413, 415, 423, 501})
# Some servers also report a half-done COPY or MOVE with these.
_NOTHING_DONE_AT_ONE_PATH = _NOTHING_DONE | {403, 405}


def tracks_files(request: AuthenticatedRequest) -> bool:
    """Records that exist are kept true even for a policy that does not read them, if that is free
    of risk to the request."""
    store = request.services.store
    return request.policy.uses_files or (store.files.in_use and store.state == "up")


async def rule_changes(request: RoutedRequest, at_destination: BackendSession) -> list[Begin]:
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
    changes: list[PendingChange] = []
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
        if succeeded(reply):
            for change in changes:
                await change.commit()
        elif reply.status in (_NOTHING_DONE if request.destination else _NOTHING_DONE_AT_ONE_PATH):
            await _abort(changes)
    except BaseException:
        reply.close()
        raise
    return reply


def succeeded(reply: Reply) -> bool:
    return reply.status in (200, 201, 204)


async def _abort(changes: Sequence[PendingChange]) -> None:
    for change in changes:
        with suppress(Refusal):
            await change.abort()
