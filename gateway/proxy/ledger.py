"""Keeps owners, marks and runtime rules in step with the backend.

A change is begun in the store before the backend is asked, and settled only on a clear answer.
One that is left open gives callers no more than both the old and the new state would.
"""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from gateway.proxy.exchange import Exchange
from gateway.refusals import Reason, Refusal
from gateway.store.changes import Change
from gateway.upstream.pool import Reply

Begin = Callable[[], Awaitable[Change]]

_NEVER_ARRIVED = (Reason.BACKEND_UNREACHABLE, Reason.BACKEND_LOGIN)
_NOTHING_DONE = frozenset({301, 302, 307, 308, 400, 404, 409, 412, 413, 415, 423, 501})
# Some servers also report a half-done COPY or MOVE with these.
_NOTHING_DONE_AT_ONE_PATH = _NOTHING_DONE | {403, 405}


def tracks_files(exchange: Exchange) -> bool:
    """Records that exist are kept true even for a policy that does not read them, if that is free
    of risk to the request."""
    store = exchange.services.store
    return exchange.policy.uses_files or (store.files.in_use and store.state == "up")


async def recorded(
    exchange: Exchange, begins: Sequence[Begin], send: Callable[[], Awaitable[Reply]]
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
        if succeeded(reply):
            for change in changes:
                await change.commit()
        elif reply.status in (_NOTHING_DONE if exchange.destination else _NOTHING_DONE_AT_ONE_PATH):
            await _abort(changes)
    except BaseException:
        reply.close()
        raise
    return reply


def succeeded(reply: Reply) -> bool:
    return reply.status in (200, 201, 204)


async def _abort(changes: Sequence[Change]) -> None:
    for change in changes:
        with suppress(Refusal):
            await change.abort()
