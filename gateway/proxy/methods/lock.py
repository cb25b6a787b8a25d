"""LOCK. Where the backend keeps the locks, `backend_lock` passes it on."""

import time
from contextlib import suppress
from dataclasses import replace
from functools import partial

from aiohttp import web

from gateway.dav.headers import parse_depth
from gateway.dav.locks import Lock, LockInfo, Touch, new_token, parse_lockinfo, parse_timeout
from gateway.dav.properties import LOCK_DISCOVERY, RESOURCE_TYPE, write_propfind
from gateway.listings import synthetic
from gateway.listings.xmltext import DECLARATION
from gateway.policy.permissions import MODIFY
from gateway.proxy.checks.conditions import (
    Conditions,
    in_words,
    locked,
    someone_elses,
    under_every_mount,
    visible_lock,
)
from gateway.proxy.checks.if_header import named_locks
from gateway.proxy.checks.parents import check_parents
from gateway.proxy.checks.reservation import Reservation, may_write, reserve
from gateway.proxy.checks.subtree import Need, require_below, require_listed
from gateway.proxy.checks.upload_window import open_window, wants_window
from gateway.proxy.methods import backend_lock
from gateway.proxy.methods.allow import not_allowed
from gateway.proxy.request import RoutedRequest
from gateway.proxy.tracked_write import Intent, track
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.own_responses import XML, own_headers
from gateway.proxy.transfer.request_body import read_xml
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind, kind_of, what_is_at
from gateway.upstream.relocation import succeeded
from gateway.upstream.session import READABLE
from gateway.upstream.versions import properties_of

_FAILED_MEMBER = (
    "<D:response><D:href>{member}</D:href><D:status>HTTP/1.1 423 Locked</D:status></D:response>"
    "<D:response><D:href>{folder}</D:href>"
    "<D:status>HTTP/1.1 424 Failed Dependency</D:status></D:response>"
)


class _Conflict(Exception):
    args: tuple[list[Lock]]


async def lock(request: RoutedRequest) -> web.StreamResponse:
    """Locking a free path creates an empty file there."""
    access, backend, path = request.access, request.backend, request.target.path
    depth, ours = parse_depth(request.header("Depth")), backend.mount.profile.supplied.locks
    window = wants_window(request, await may_write(request, path))
    if request.services.mounts.below(path) and await kind_of(backend, path) is Kind.MISSING:
        raise not_allowed(backend.mount, "This folder only leads to others, and cannot be locked.")
    waits = "Expect" in request.headers  # for a decision that needs the backend
    body = None if waits else await read_xml(request)
    unproven = depth != "0" and not access.proves(path, MODIFY)
    async with reserve(request, backend, path, ask=ours or window or unproven) as reserved:
        if unproven and reserved.kind is Kind.FOLDER:
            # A lock neither shows nor changes what no listing has.
            judge = require_listed if backend.mount.settings.complete.folders else require_below
            await judge(request, backend, path, Need(path, MODIFY))
        body = await read_xml(request) if waits else body
        if body is None and (ours or any(not each.at_backend for each in named_locks(request))):
            return await _refresh(request)
        if body is None or not ours:
            return await backend_lock.forward(request, reserved, body, depth, window=window)
        if depth == "1":
            raise Refusal(Reason.BAD_HEADER, "A lock's Depth must be 0 or infinity.")
        try:
            return await _grant(request, reserved, parse_lockinfo(body), depth != "0", window)
        except _Conflict as conflict:
            return await _conflicting(request, *conflict.args)


async def _grant(
    request: RoutedRequest, reserved: Reservation, info: LockInfo, deep: bool, window: bool
) -> web.StreamResponse:
    path, table = request.target.path, request.services.store.locks
    new = reserved.kind is Kind.MISSING
    if new and request.target.slash:
        raise Refusal(Reason.CONFLICT, "There is no such folder. Make it before you lock it.")
    if new:
        await check_parents(request, request.backend, path, ask=True)
    else:
        await _check_backends_own(request, reserved.kind is Kind.FOLDER)
    wanted = backend_lock.new_lock(request, new_token(), reserved.kind, info, deep)

    def unless_excluded() -> Lock:
        places = under_every_mount(request, Touch(path, deep))
        near = (
            (each, at) for at in places for each in table.around(at.path) if not each.at_backend
        )
        if others := [each for each, at in near if each.excludes(replace(wanted, path=at.path))]:
            raise _Conflict(others)
        limit = request.services.settings.limits.user_locks
        if table.held_by(wanted.holder) >= limit:
            detail = f"{wanted.holder} holds limits.user_locks ({limit:,})"
            raise Refusal(Reason.OVER_QUOTA, "You hold too many locks.", detail=detail)
        return wanted

    # To make the file is a write, which the locks on its folder bear on.
    async with Conditions(request, *[Touch(path)] * new).met(alone=True):
        granted, delivered = await table.put(unless_excluded), False
        try:
            if new and (failed := await _create(request, reserved, window)) is not None:
                return failed
            delivered = request.http.transport is not None
        finally:
            if not delivered:  # nobody else could release it
                await table.end([granted])
    response = _discovery(request, granted, 201 if new else 200)
    response.headers["Lock-Token"] = f"<{granted.token}>"
    return response


async def _check_backends_own(request: RoutedRequest, is_folder: bool) -> None:
    """Where one of its direct clients holds a lock, ours would let nobody write."""
    backend, question = request.backend, write_propfind((LOCK_DISCOVERY, RESOURCE_TYPE))
    found: dict[str, str] = {}
    if backend.mount.profile.own_locks:
        with suppress(Refusal):
            found = await properties_of(backend, request.target.path, is_folder, question)
    if "activelock" in found.get(LOCK_DISCOVERY, ""):
        detail, condition = (
            "a direct client of the backend holds a lock",
            "<D:no-conflicting-lock/>",
        )
        raise Refusal(Reason.LOCKED, "It is locked.", detail=detail, condition=condition)


async def _create(
    request: RoutedRequest, reserved: Reservation, window: bool
) -> web.StreamResponse | None:
    """The backend's answer, if it failed."""
    backend, path = request.backend, request.target.path
    if await what_is_at(backend, path) is not Kind.MISSING:
        return None  # it has been written while we waited for our turn
    write = await track(request, Intent(path, aliases=reserved.free_others))
    reserved.check_held()
    headers = f"{READABLE}If-None-Match: *\r\n"
    with await write.send(partial(backend.send, "PUT", path, False, headers, b"")) as reply:
        if not succeeded(reply):
            return await relay.outcome(request, reply)
    if window:
        await open_window(request, path)
    return None


async def _refresh(request: RoutedRequest) -> web.StreamResponse:
    """RFC 4918 9.10.2."""
    path, table = request.target.path, request.services.store.locks
    if "If" not in request.headers:
        raise Refusal(Reason.BAD_BODY, "A LOCK needs a body, or an If header to refresh a lock.")

    def renewed() -> Lock:
        named = [each for each in named_locks(request) if each.covers(path)]
        own = [each for each in named if each.holder == request.lock_holder]
        if named and not own:
            raise someone_elses(named[0])
        if not own:
            condition = "<D:lock-token-matches-request-uri/>"
            raise Refusal(Reason.PRECONDITION_FAILED, "There is no such lock.", condition=condition)
        return replace(own[0], expires=time.time() + parse_timeout(request.header("Timeout")))

    return _discovery(request, await table.put(renewed), 200)


def _discovery(request: RoutedRequest, granted: Lock, status: int) -> web.Response:
    discovery = f"<D:lockdiscovery>{granted.markup(time.time(), request.urls)}</D:lockdiscovery>"
    body = f'{DECLARATION}<D:prop xmlns:D="DAV:">{discovery}</D:prop>'
    request.record.change = (request.record.change or {}) | {"lock": granted.id}
    return request.response.whole(status, own_headers(XML), body.encode())


async def _conflicting(request: RoutedRequest, others: list[Lock]) -> web.StreamResponse:
    path = request.target.path
    if above := [each for each in others if each.covers(path) or not each.lies_in(path)]:
        raise await locked(request, above, "no-conflicting-lock")
    member, record = await visible_lock(request, others), request.record  # RFC 4918 9.10.3
    record.decision, record.reason, record.detail = "deny", Reason.LOCKED, in_words(member)
    urls = request.urls
    body = _FAILED_MEMBER.format(member=member.href(urls), folder=urls.href(path, slash=True))
    return request.response.whole(207, own_headers(XML), synthetic.multistatus([body.encode()]))
