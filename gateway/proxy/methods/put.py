"""PUT."""

import re
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, suppress
from functools import partial

from aiohttp import web

from gateway.dav.headers import Span, parse_mark, parse_span, without
from gateway.dav.locks import Touch
from gateway.dav.traits import Trait
from gateway.dav.validators import parse_date, parse_time
from gateway.paths import show
from gateway.policy.permissions import CREATE, MODIFY
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.browsers import PAGE_CALLER
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.checks.parents import check_parents, explain_failure
from gateway.proxy.checks.reservation import Reservation, may_write, reserve, reserve_with_turn
from gateway.proxy.checks.upload_window import open_window, wants_window
from gateway.proxy.methods.allow import not_allowed
from gateway.proxy.request import RoutedRequest
from gateway.proxy.response import SMALL
from gateway.proxy.sharing_actions import refuse_widening
from gateway.proxy.tracked_write import Intent, TrackedWrite, track
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.own_responses import own_headers
from gateway.proxy.transfer.request_body import (
    as_stream,
    before_last_block,
    has_arrived,
    take_arrived,
    upload,
    whole_if_small,
)
from gateway.refusals import Reason, Refusal
from gateway.store.properties import PropertyRecord
from gateway.tracking import properties
from gateway.upstream.pool import Reply, Stream
from gateway.upstream.probes import Kind, head
from gateway.upstream.relocation import succeeded
from gateway.upstream.session import READABLE
from gateway.upstream.versions import see

_IS_FOLDER = "A folder cannot be replaced by an upload."
_NO_PART = re.compile(r"bytes \*/([0-9]{1,19})").fullmatch
_RANGES = ("Content-Range", "Range", "X-Update-Range")


async def put(request: RoutedRequest) -> web.StreamResponse:
    backend, path = request.backend, request.target.path
    announced = _announced_size(request)
    mark, span = _check_request(request) if announced is None else (None, None)
    verdict = await may_write(request, path)
    window = wants_window(request, verdict)
    if path == backend.mount.path or request.services.mounts.below(path):
        raise not_allowed(backend.mount, _IS_FOLDER)
    if mark not in (None, "private", "unset") and not await _may_publish(request, verdict):
        raise refuse_widening(request, path, str(mark))
    conditions = Conditions(request, Touch(path))
    headers = conditions.passed_on(request.forwarded_headers()) + await if_header(request)
    has_folder = request.access.found == path and request.dialect.known  # as a file is there
    if not has_folder:
        await check_parents(request, backend, path)
    # Some servers store what is PUT to a folder inside it, under a name of their own choice.
    may_stray = not (request.dialect.known or request.access.proves(path, CREATE, 1))

    ask = window or may_stray or span is not None or announced is not None
    ready = not ask and conditions.shares_one_turn and has_arrived(request)
    if ready and (reserved := await reserve_with_turn(request, verdict)):
        try:
            return await _put_whole(request, reserved, conditions, headers, mark)
        finally:
            request.services.store.leases.release(*reserved.holds, reserved.turn)

    async with AsyncExitStack() as stack:
        reserved = await stack.enter_async_context(reserve(request, backend, path, ask=ask))
        intent = await _intent(request, reserved, mark, span)
        if announced is not None:
            return await _would_accept(request, announced, reserved, conditions)
        write = await track(request, intent)
        if span is not None:
            await _check_no_gap(request, span)
            headers = f"{without(headers, *_RANGES)}Content-Range: {span}\r\n"
        body = await _receive(request, stack, reserved, write, conditions, span)
        if await _matches_empty_file(request):
            headers = without(headers, "If-Match")
        if reserved.must_be_new and "If-None-Match" not in request.headers:
            headers += "If-None-Match: *\r\n"  # also against writers who go around the gateway
        send = partial(backend.send, "PUT", path, False, headers, body)
        reply = stack.enter_context(await write.send(send))
        return await _outcome(request, reply, intent, reserved, window)


async def _put_whole(
    request: RoutedRequest,
    reserved: Reservation,
    conditions: Conditions,
    headers: str,
    mark: str | None,
) -> web.StreamResponse:
    """The same steps for a small body that has arrived, with nothing to wait for between them."""
    backend, intent = request.backend, await _intent(request, reserved, mark, None)
    write = await track(request, intent)
    body = take_arrived(request, backend.mount.settings.max_upload)
    write.size = len(body)
    # A stream gets the care that an upload needs where it may be refused unread.
    plain = request.dialect.known and not (backend.mount.login or backend.mount.settings.pass_login)
    sent = body if plain else as_stream(body)
    send = partial(backend.send, "PUT", request.target.path, False, headers, sent)
    if reserved.turn is None:
        async with conditions.met(size=len(body)):
            reply = await write.send(send)
    else:
        await conditions.meet_in(reserved.turn, len(body))
        reply = await write.send(send)
    with reply:
        return await _outcome(request, reply, intent, reserved, False)


async def _outcome(
    request: RoutedRequest, reply: Reply, intent: Intent, reserved: Reservation, window: bool
) -> web.StreamResponse:
    if succeeded(reply):
        await _note_success(request, reply, intent, reserved, window)
    else:
        await explain_failure(request, reply)
    return await relay.outcome(request, reply)


def _announced_size(request: RoutedRequest) -> int | None:
    """A browser cannot send Expect, and reads no refusal until it has sent the whole file. So the
    file page asks first, by a PUT with no body that any other server would refuse."""
    if PAGE_CALLER not in request.headers or request.http.body_exists or request.target.slash:
        return None
    found = _NO_PART(request.headers.get("Content-Range", ""))
    return int(found[1]) if found else None


async def _would_accept(
    request: RoutedRequest, size: int, reserved: Reservation, conditions: Conditions
) -> web.Response:
    """204 if the name is free, and 200 if the upload would replace a file."""
    _check_size(request, size)
    await conditions.check()
    request.record.action, request.record.detail = "console", "asked whether it may upload"
    return request.response.whole(200 if reserved.kind is Kind.FILE else 204, own_headers())


def _check_size(request: RoutedRequest, size: int) -> None:
    limit = request.backend.mount.settings.max_upload
    if limit is not None and size > limit:
        raise Refusal(Reason.TOO_LARGE, f"The file is larger than the limit of {limit:,} bytes.")


def _check_request(request: RoutedRequest) -> tuple[str | None, Span | None]:
    """Returns the visibility mark that the upload asks for, and the part that it brings."""
    mount = request.backend.mount
    if request.target.slash:
        raise not_allowed(mount, "A file's name does not end in a slash.")
    mark, ranges = request.header("X-Visibility"), [n for n in _RANGES if n in request.headers]
    if not ranges:
        return None if mark is None else parse_mark(mark), None
    resumes = mount.settings.complete.resume and not request.backend_may(Trait.IGNORES_RANGES)
    if not resumes or "X-Update-Range" in ranges or len(ranges) > 1:
        # Some servers would store the part as the whole file (RFC 9110 14.5).
        detail = (
            None if resumes else "the backend is not known to apply ranges: see `ignores_ranges`"
        )
        message = f"A PUT may not have {ranges[-1]} here. Send the whole file."
        raise Refusal(Reason.BAD_HEADER, message, detail=detail)
    if mark is not None:
        raise Refusal(Reason.BAD_HEADER, "A PUT of a part of a file cannot set its visibility.")
    span = parse_span(request.header(ranges[0]) or "")
    _check_size(request, max(span.end, span.total or 0))
    return None, span


async def _intent(
    request: RoutedRequest, reserved: Reservation, mark: str | None, span: Span | None
) -> Intent:
    mount = request.backend.mount

    def expect_file(kind: Kind | None) -> bool:
        if kind is Kind.FOLDER:
            raise not_allowed(mount, _IS_FOLDER)
        return True

    expect_file(reserved.kind)
    if mark is not None and Kind.FILE in reserved.others.values():
        message = "The file server may store this under another file's name and visibility."
        raise Refusal(Reason.UNSAFE_NAME, message, detail="see `davgate doctor --write`")
    return Intent(
        request.target.path,
        aliases=reserved.free_others,
        mark=mark,
        modified=await _time_to_keep(request) if span is None else None,
        patches=span is not None and reserved.kind is Kind.FILE,
        expect=expect_file,
    )


async def _time_to_keep(request: RoutedRequest) -> int | None:
    """A caller who has no room for it is not told that it was accepted, and can try otherwise."""
    mount, asked = request.backend.mount, request.header("X-OC-Mtime")
    if asked is None or mount.takes_times or not mount.settings.complete.properties:
        return None
    with suppress(Refusal):
        if await request.services.store.properties.usage(request.payer) >= request.quota.user:
            return None
    return parse_time(asked)


async def _check_no_gap(request: RoutedRequest, span: Span) -> None:
    """The backend would fill a gap with zeros, and would not cut a longer file to the total."""
    version = (await see(request.backend, request.target.path)).version
    size = 0 if version is None else version.size
    if size is None or size < span.start or (span.total is not None and size > span.total):
        message = "This part does not continue the file that is there."
        headers = {} if size is None else {"Content-Range": f"bytes */{size}"}
        raise Refusal(Reason.BAD_RANGE, message, headers=headers)


async def _note_success(
    request: RoutedRequest, reply: Reply, intent: Intent, reserved: Reservation, window: bool
) -> None:
    mount, path = request.backend.mount, request.target.path
    mount.saw_file(path)
    if intent.mark is not None:
        told = request.record.change or {}
        request.record.change = told | {"visibility": intent.mark, "path": show(path)}
    if intent.modified is not None:
        mount.takes_times = reply.headers.get("X-OC-MTime") == "accepted"
        reply.headers["X-OC-MTime"] = "accepted"
        with suppress(Refusal):
            await _pin_time(request)
    if reserved.kind is Kind.FILE and reply.status == 201 and mount.settings.complete.statuses:
        reply.status = 204
    if window and (reserved.kind is Kind.MISSING or _outlasted_window(request, reserved)):
        await open_window(request, path)


async def _pin_time(request: RoutedRequest) -> None:
    """To the date that the backend has given the upload, so that any later write shows."""
    store, path = request.services.store, request.target.path
    dated = parse_date((await head(request.backend, path)).headers.get("Last-Modified"))

    def edit(old: PropertyRecord) -> PropertyRecord:
        if not (dated and old.set_time and old.set_time.until):
            return old
        return old._replace(set_time=old.set_time._replace(until=dated))

    ticket = await store.journal.take([path], below=False)
    await properties.change(store, ticket, path, request.access.spelling(path), request.quota, edit)


async def _matches_empty_file(request: RoutedRequest) -> bool:
    """Whether a lock's holder names the tag of an empty file, which the backend calls weak.

    Apache does so for a second after LOCK has made the file, and If-Match would then fail. A weak
    tag does not promise equal bytes, but all empty files are equal.
    """
    if "If" not in request.headers or "If-Match" not in request.headers:
        return False
    backend, path = request.backend, request.target.path
    weak = "W/" + request.headers["If-Match"].removeprefix("W/")
    if (await head(backend, path)).headers.get("ETag") != weak:
        return False
    with await backend.send("GET", path, False, READABLE) as reply:  # HEAD omits a length of 0
        tag = "W/" + reply.headers.get("ETag", "").removeprefix("W/")
        return (reply.status, tag, reply.headers.get("Content-Length")) == (200, weak, "0")


async def _may_publish(request: RoutedRequest, verdict: Verdict) -> bool:
    """By `modify` on the file as it is, or on the one that will then be the caller's own."""
    if verdict.allowed & MODIFY and not verdict.own_upload:
        return True
    path = request.target.path
    marks = {file.visibility for file in await request.access.facts(path)}
    return request.access.may_modify(path, True, marks)


async def _receive(
    request: RoutedRequest,
    stack: AsyncExitStack,
    reserved: Reservation,
    write: TrackedWrite,
    conditions: Conditions,
    span: Span | None,
) -> Stream:
    """The conditions are met as late as the backend can still be kept from showing the upload."""
    settings, in_place = request.backend.mount.settings, request.backend_may(Trait.WRITES_IN_PLACE)
    body = await upload(request, settings.max_upload)
    if span is not None and body.length != span.end - span.start:
        raise Refusal(Reason.BAD_HEADER, "A PUT's range and its Content-Length must agree.")

    async def meet(size: int | None) -> None:
        await stack.enter_async_context(conditions.met(size=None if span else size))

    if "Expect" in request.headers or body.length is None or body.length > SMALL:
        await conditions.check()  # before the client sends it all in vain
    spooled = in_place if settings.spool is None else settings.spool
    if spooled:
        body = await stack.enter_async_context(request.services.spool.receive(body))
    small, in_place = await whole_if_small(body), in_place or span is not None
    if small or spooled or in_place:
        await meet((body := small or body).length)
    else:
        body = before_last_block(body, meet)
    body = await write.upload(body, shows_early=in_place)
    reserved.check_held()
    return Stream(_while_held(body, reserved), body.length) if reserved.alone else body


async def _while_held(body: Stream, reserved: Reservation) -> AsyncIterator[bytes]:
    async for block in body.blocks:
        reserved.check_held()
        yield block
    if body.length is None:
        reserved.check_held()


def _outlasted_window(request: RoutedRequest, reserved: Reservation) -> bool:
    """After a long transfer the client has yet to set the file's times and unlock it."""
    elapsed = time.time() - request.record.time
    return reserved.verdict.own_upload and elapsed > request.services.settings.upload_window / 2
