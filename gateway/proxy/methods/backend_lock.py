"""LOCK on a backend that keeps its own locks. The gateway only notes whose each one is."""

import re
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from aiohttp import web

from gateway.dav.bodies import with_portable_owner
from gateway.dav.locks import LONGEST_SECONDS, Lock, LockInfo, Touch, parse_lockinfo, parse_timeout
from gateway.dav.traits import Trait
from gateway.proxy.checks.conditions import Conditions, someone_elses, under_every_mount
from gateway.proxy.checks.if_header import if_header, named_locks, named_tokens, submitted_locks
from gateway.proxy.checks.parents import check_parents
from gateway.proxy.checks.reservation import Reservation
from gateway.proxy.checks.upload_window import open_window
from gateway.proxy.request import RoutedRequest
from gateway.proxy.tracked_write import Intent, track
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.request_body import labelled_as_xml
from gateway.refusals import Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, head, kind_of
from gateway.upstream.relocation import succeeded
from gateway.upstream.session import READABLE

_TOKEN = re.compile(r"[!-;=?-~]{1,256}").fullmatch
_NOT_ALPHANUMERIC = re.compile(r"[^0-9a-z]")
_GRANTED = re.compile(rb"timeout>\s*Second-([0-9]{1,10})").search


def new_lock(
    request: RoutedRequest, token: str, kind: Kind | None, info: LockInfo, deep: bool
) -> Lock:
    now = time.time()
    return Lock(
        token,
        request.target.path,
        kind is Kind.FOLDER,
        deep,
        info.shared,
        request.lock_holder,
        request.record.user,
        info.owner,
        now,
        now + parse_timeout(request.header("Timeout")),
        request.backend_may(Trait.FOLDS_CASE),
    )


def locks_here(request: RoutedRequest) -> list[Lock]:
    """The backend's own that cover the request's path, through whichever mount they were taken."""
    table = request.services.store.locks
    places = under_every_mount(request, Touch(request.target.path))
    return [each for at in places for each in table.covering(at.path) if each.at_backend]


def _may_mean(token: str, lock: Lock) -> bool:
    """Apache reads a token as a UUID, and so takes other spellings of it."""
    own = _NOT_ALPHANUMERIC.sub("", lock.token.rpartition(":")[2].lower())
    return own in _NOT_ALPHANUMERIC.sub("", token.lower())


async def forward(
    request: RoutedRequest, reserved: Reservation, body: bytes | None, depth: str, *, window: bool
) -> web.StreamResponse:
    backend, path = request.backend, request.target.path
    headers = f"{request.forwarded_headers()}Depth: {depth}\r\n{await if_header(request)}"
    table = request.services.store.locks
    await table.catch_up()
    if body is None:
        tokens = named_tokens(request)
        spelled = (each for each in locks_here(request) if any(_may_mean(t, each) for t in tokens))
        for each in (*named_locks(request), *spelled):
            if each.holder != request.lock_holder:
                raise someone_elses(each)
        with await relay.ask(request, headers) as reply:
            response = await relay.outcome(request, reply)
        for each in submitted_locks(request) if succeeded(reply) else ():
            await _note(request, each, response)
        return response
    kind = reserved.kind or await kind_of(backend, path)
    new = kind is Kind.MISSING
    if new:
        await check_parents(request, backend, path)
        await Conditions(request, Touch(path)).check()
    intent = Intent(path, expect=lambda kind: kind is Kind.MISSING)
    write = await track(request, intent if new else None)
    reserved.check_held()
    send = partial(relay.ask, request, labelled_as_xml(request, headers), with_portable_owner(body))
    with await write.send(send) as reply:
        if not succeeded(reply):
            return await relay.outcome(request, reply)
        if new and window:
            await open_window(request, path)
        response = await _deliver(request, reply, new)
    if _TOKEN(token := reply.headers.get("Lock-Token", "").strip("<>")) and request.http.transport:
        info = LockInfo(False, "")
        with suppress(Refusal):  # the backend has taken it, so it is a lock all the same
            info = parse_lockinfo(body)
        granted = new_lock(request, token, kind, info, depth != "0")
        # The backend has evidently forgotten these.
        await table.end([e for e in table.around(path) if e.at_backend and e.excludes(granted)])
        await _note(request, granted, response)
    return response


async def _note(request: RoutedRequest, lock: Lock, response: web.StreamResponse) -> None:
    """In an outage the lock is still the backend's, and whoever has its token may use it."""
    table, limit = request.services.store.locks, request.services.settings.limits.user_locks
    body = response.body if isinstance(response, web.Response) else None
    granted = _GRANTED(body) if isinstance(body, bytes) else None
    seconds = max(int(granted[1]), 1) if granted else 30 * LONGEST_SECONDS
    noted = replace(lock, expires=time.time() + seconds, at_backend=True)
    room = table.get(lock.token) or table.held_by(lock.holder) < limit
    if request.backend.mount.settings.complete.locks and room:
        with suppress(Refusal):
            await table.put(lambda: noted)


async def _deliver(request: RoutedRequest, reply: Reply, new: bool) -> web.StreamResponse:
    """Nobody could release a lock whose token does not reach the client, so we do."""
    token, delivered = reply.headers.get("Lock-Token", "").strip("<>"), False
    try:
        if new and token and await _create_empty(request, token):
            reply.status = 201
        response = await relay.outcome(request, reply)
        delivered = request.http.transport is not None
        return response
    finally:
        if token and not delivered:
            path, slash, *_ = request.target
            headers = f"{READABLE}Lock-Token: <{token}>\r\n"
            with suppress(Refusal):
                (await request.backend.send("UNLOCK", path, slash, headers)).close()


async def _create_empty(request: RoutedRequest, token: str) -> bool:
    """Apache and others only reserve the name, which RFC 4918 7.3 has done away with."""
    backend, path = request.backend, request.target.path
    if request.target.slash or (await head(backend, path)).status != 404:
        return False
    headers = (
        f"{READABLE}If: <{backend.mount.url(path, False)}> (<{token}>)\r\nIf-None-Match: *\r\n"
    )
    with await backend.send("PUT", path, False, headers, b"") as reply:
        return succeeded(reply)
