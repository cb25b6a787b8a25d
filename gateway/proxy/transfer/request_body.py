"""Request bodies. `100 Continue` is sent when the first byte is wanted, so after the decision."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable

from aiohttp import HttpVersion11, web
from aiohttp.http_exceptions import HttpProcessingError
from multidict import istr

from gateway.dav.bodies import check_xml
from gateway.dav.headers import without
from gateway.proxy.request import Request
from gateway.proxy.response import SMALL
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Stream

_EXPECT, _EXPECTED_LENGTH = istr("Expect"), istr("X-Expected-Entity-Length")


async def upload(request: Request, limit: int | None) -> Stream:
    """The body as a stream, whose last byte is given out only if the body is whole."""
    length = _declared_length(request)
    if limit is not None and length is not None and length > limit:
        raise _too_large(limit)
    blocks = _blocks(request, length, limit)
    if length == 0:  # the head alone would complete the backend's request
        await anext(blocks, None)
    return Stream(blocks, length)


def has_arrived(request: Request) -> bool:
    """Whether the body is small and all here, as most are. `take_arrived` then gives it."""
    http = request.http
    length = http.content_length
    if length is None or not 0 < length <= SMALL or http.content.total_bytes != length:
        return False
    plain = _EXPECT not in http.headers and _EXPECTED_LENGTH not in http.headers
    return plain and http.content.is_eof() and not http.content.exception()


def take_arrived(request: Request, limit: int | None) -> bytes:
    if limit is not None and request.http.content.total_bytes > limit:
        raise _too_large(limit)
    try:
        body = request.http.content.read_nowait()
    except OSError:
        raise Refusal(Reason.CLIENT_GONE, detail="the client left before it was answered") from None
    request.record.bytes_in += len(body)
    return body


async def read_body(request: Request, limit: int) -> bytes:
    if not request.http.body_exists:
        return b""
    if has_arrived(request):
        return take_arrived(request, limit)
    body = await upload(request, limit)
    return b"".join([block async for block in body.blocks])


async def read_xml(request: Request) -> bytes | None:
    """A checked XML body, or None. It is sent on with a length: some servers fail on chunks."""
    limits = request.services.settings.limits
    body = await read_body(request, limits.xml_body)
    if not body:
        return None
    check_xml(body, limits.xml_depth)
    return body


def labelled_as_xml(request: Request, headers: str) -> str:
    """For a body that was read as XML. lighttpd refuses one that does not say so."""
    if "xml" in request.headers.get("Content-Type", ""):
        return headers
    return without(headers, "Content-Type") + "Content-Type: application/xml\r\n"


def _declared_length(request: Request) -> int | None:
    http = request.http
    length = http.content_length if http.body_exists else 0
    # Finder sends chunks and this header; some servers store nothing without a real length.
    expected = request.header("X-Expected-Entity-Length")
    if expected is None or http.method != "PUT":
        return length
    if not (expected.isascii() and expected.isdigit() and len(expected) < 20):
        raise Refusal(Reason.BAD_HEADER, "X-Expected-Entity-Length must be a number.")
    if length not in (None, int(expected)):
        raise Refusal(Reason.BAD_HEADER, "X-Expected-Entity-Length differs from the body's length.")
    return int(expected)


async def _blocks(request: Request, length: int | None, limit: int | None) -> AsyncIterator[bytes]:
    http, record = request.http, request.record
    if "Expect" in http.headers and http.version >= HttpVersion11 and http.transport:
        http.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
    while block := await _next_block(request):
        record.bytes_in += len(block)
        if limit is not None and record.bytes_in > limit:
            raise _too_large(limit)
        if length is not None and record.bytes_in >= length:  # noqa: SIM102
            if record.bytes_in > length or await _next_block(request):
                raise Refusal(Reason.BAD_BODY, "The body is longer than was announced.")
        yield block
        if record.bytes_in == length:
            return
    if length is not None and record.bytes_in < length:
        raise Refusal(Reason.BAD_BODY, "The body is shorter than was announced.")


async def _next_block(request: Request) -> bytes:
    content = request.http.content
    patience = request.services.settings.limits.client_idle
    try:
        if (block := content.read_nowait()) or content.at_eof():
            return block
        async with asyncio.timeout(patience):
            return await content.readany()
    except TimeoutError:
        detail = f"the client stalled: it sent nothing for {patience:g} s"
        raise Refusal(Reason.CLIENT_TIMEOUT, "The body stopped coming.", detail=detail) from None
    except OSError:
        raise Refusal(Reason.CLIENT_GONE, detail="the client left before its body ended") from None
    except (web.RequestPayloadError, HttpProcessingError):
        raise Refusal(Reason.BAD_BODY, "The body's chunks are malformed.") from None


def _too_large(limit: int) -> Refusal:
    return Refusal(Reason.TOO_LARGE, f"The body is larger than the limit of {limit:,} bytes.")


async def whole_if_small(body: Stream) -> Stream | None:
    """A short body, received now so that no wait for its client comes later."""
    if body.length is None or body.length > SMALL:
        return None
    return as_stream(b"".join([block async for block in body.blocks]))


def as_stream(content: bytes) -> Stream:
    async def once() -> AsyncIterator[bytes]:
        if content:
            yield content

    return Stream(once(), len(content))


def before_last_block(body: Stream, prepare: Callable[[int], Awaitable[None]]) -> Stream:
    """`prepare` gets the size, and runs while the backend can still be made to drop the upload."""

    async def blocks() -> AsyncIterator[bytes]:
        size = 0
        async for block in body.blocks:
            if (size := size + len(block)) == body.length:
                await prepare(size)
            yield block
        if body.length is None:
            await prepare(size)

    return Stream(blocks(), body.length)
