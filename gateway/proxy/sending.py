"""Responses to the client, with back-pressure and an idle limit."""

import asyncio

from aiohttp import HttpVersion11, web
from multidict import CIMultiDict

from gateway.proxy.exchange import Exchange
from gateway.refusals import Reason, Refusal
from gateway.upstream.connection import reset

# A body up to this size fits the socket's buffer, so sending it cannot stall.
SMALL = 64 * 1024


def whole(
    exchange: Exchange, status: int, headers: CIMultiDict[str], body: bytes = b""
) -> web.Response:
    """A response that aiohttp sends once the handler returns it."""
    record = exchange.record
    headers["X-Request-Id"] = record.request_id
    record.status = status
    record.bytes_out = 0 if record.method == "HEAD" else len(body)
    return web.Response(status=status, headers=headers, body=body)


async def send(
    exchange: Exchange, status: int, headers: CIMultiDict[str], body: bytes
) -> web.StreamResponse:
    """A response of any size whose body is at hand."""
    if len(body) <= SMALL or exchange.record.method == "HEAD":
        return whole(exchange, status, headers, body)
    headers["Content-Length"] = str(len(body))
    response = await begin(exchange, status, headers)
    view = memoryview(body)
    for start in range(0, len(body), 4 * SMALL):
        await write(exchange, view[start : start + 4 * SMALL])
    return response


async def begin(exchange: Exchange, status: int, headers: CIMultiDict[str]) -> web.StreamResponse:
    """Send the head. The body follows through `write`, and ends when the handler returns."""
    request = exchange.request
    headers["X-Request-Id"] = exchange.record.request_id
    exchange.record.status = status
    response = exchange.streaming = web.StreamResponse(status=status, headers=headers)
    if request.version < HttpVersion11 and "Content-Length" not in headers:
        response.force_close()
    try:
        await response.prepare(request)
    except ConnectionError:
        raise _gone() from None
    return response


async def write(exchange: Exchange, block: bytes | memoryview) -> None:
    request = exchange.request
    try:
        await request.writer.write(block, drain=False)  # type: ignore[call-arg]
        exchange.record.bytes_out += len(block)
        if request.protocol.writing_paused:
            await _drain(request, exchange.services.settings.limits.client_idle)
    except ConnectionError:
        raise _gone() from None


async def _drain(request: web.BaseRequest, patience: float) -> None:
    while request.protocol.writing_paused and (transport := request.transport) is not None:
        unsent = transport.get_write_buffer_size()
        try:
            async with asyncio.timeout(patience):
                await request.writer.drain()
        except TimeoutError:
            if transport.get_write_buffer_size() >= unsent:
                detail = f"the client stalled: it accepted nothing for {patience:g} s"
                raise Refusal(Reason.CLIENT_TIMEOUT, detail=detail) from None
            # The timeout cancelled the future that aiohttp would have us wait on again.
            request.protocol._drain_waiter = None


def cut(request: web.BaseRequest) -> None:
    """End a response in mid-body, in a way that no client takes for its proper end."""
    transport = request.transport
    if transport is not None:
        if request.version < HttpVersion11:
            reset(transport)
        else:
            transport.abort()
    request.protocol.force_close()


def _gone() -> Refusal:
    return Refusal(Reason.CLIENT_GONE, detail="the client left before the answer ended")
