"""PUT."""

import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from functools import partial

from aiohttp import web

from gateway.dav.headers import parse_mark
from gateway.paths import show
from gateway.proxy import relay
from gateway.proxy.claims import Claim, claim, may_write, open_window, wants_window
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import if_header
from gateway.proxy.ledger import Begin, recorded, succeeded, tracks_files
from gateway.proxy.options import not_allowed
from gateway.proxy.receiving import upload
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Stream
from gateway.upstream.probes import Kind

_IS_FOLDER = "A folder cannot be replaced by an upload."


async def put(exchange: Exchange) -> web.StreamResponse:
    errand, path = exchange.errand, exchange.target.path
    mark = _check_request(exchange)
    window = wants_window(exchange, await may_write(exchange, path))
    if path == errand.mount.path or exchange.services.mounts.below(path):
        raise not_allowed(errand.mount, _IS_FOLDER)
    headers = exchange.forwarded_headers() + await if_header(exchange)
    tracked = mark is not None or tracks_files(exchange)
    async with AsyncExitStack() as stack:
        claimed = await stack.enter_async_context(
            claim(exchange, errand, path, ask=window or tracked)
        )
        if claimed.kind is Kind.FOLDER:
            raise not_allowed(errand.mount, _IS_FOLDER)
        new = claimed.kind is Kind.MISSING
        body = await _receive(exchange, stack, claimed)
        if claimed.must_be_new and "If-None-Match" not in exchange.request.headers:
            headers += "If-None-Match: *\r\n"  # also against writers who go around the gateway
        begins: list[Begin] = []
        if tracked:
            files, owner = exchange.services.store.files, exchange.access.identity.name
            begins.append(partial(files.begin_put, path, owner, mark, new))
        send = partial(errand.send, "PUT", path, False, headers, body)
        reply = stack.enter_context(await recorded(exchange, begins, send))
        if mark is not None and succeeded(reply):
            exchange.record.change = {"visibility": mark, "path": show(path)}
        if window and succeeded(reply) and (new or _outlasted_window(exchange, claimed)):
            await open_window(exchange, path)
        return await relay.outcome(exchange, reply)


def _check_request(exchange: Exchange) -> str | None:
    """Returns the visibility mark that the upload asks for."""
    mount = exchange.errand.mount
    if exchange.target.slash:
        raise not_allowed(mount, "A file's name does not end in a slash.")
    if "Content-Range" in exchange.request.headers:
        # Some servers would store the part as the whole file (RFC 9110 14.5).
        raise Refusal(Reason.BAD_HEADER, "A PUT may not have Content-Range.")
    mark = exchange.header("X-Visibility")
    return None if mark is None else parse_mark(mark)


async def _receive(exchange: Exchange, stack: AsyncExitStack, claimed: Claim) -> Stream:
    settings = exchange.errand.mount.settings
    body = await upload(exchange, settings.max_upload)
    if exchange.dialect.writes_in_place if settings.spool is None else settings.spool:
        body = await stack.enter_async_context(exchange.services.spool.receive(body))
    claimed.check_held()
    return Stream(_while_held(body, claimed), body.length) if claimed.exclusive else body


async def _while_held(body: Stream, claimed: Claim) -> AsyncIterator[bytes]:
    async for block in body.blocks:
        claimed.check_held()
        yield block
    if body.length is None:
        claimed.check_held()


def _outlasted_window(exchange: Exchange, claimed: Claim) -> bool:
    """After a long transfer the client has yet to set the file's times and unlock it."""
    elapsed = time.time() - exchange.record.time
    return claimed.verdict.own_upload and elapsed > exchange.services.settings.upload_window / 2
