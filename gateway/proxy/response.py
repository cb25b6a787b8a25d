"""The response to one client, written with back-pressure and an idle limit."""

import asyncio

from aiohttp import HttpVersion11, web
from multidict import CIMultiDict

from gateway.refusals import Reason, Refusal
from gateway.telemetry.record import Record
from gateway.upstream.connection import reset

# A body up to this size fits the socket's buffer, so sending it cannot stall.
SMALL = 64 * 1024


class ResponseWriter:
    """Notes in `record` what it sends. `patience` is how long the client may accept nothing."""

    __slots__ = ("_added", "_http", "_patience", "_record", "cut_for", "streaming")

    def __init__(self, http: web.BaseRequest, record: Record, patience: float) -> None:
        self._http = http
        self._record = record
        self._patience = patience
        self._added: tuple[tuple[str, str], ...] = ()
        # The response whose head has been sent, after which an error can only cut the connection.
        self.streaming: web.StreamResponse | None = None
        # Why the gateway itself has cut the connection under a handler.
        self.cut_for: Refusal | None = None

    def add_header(self, name: str, value: str) -> None:
        """To whichever response the request ends with."""
        self._added += ((name, value),)

    def whole(self, status: int, headers: CIMultiDict[str], body: bytes = b"") -> web.Response:
        """A response that aiohttp sends once the handler returns it."""
        record = self._record
        headers["X-Request-Id"] = record.request_id
        if self._added:
            headers.extend(self._added)
        record.status = status
        record.bytes_out = 0 if record.method == "HEAD" else len(body)
        return web.Response(status=status, headers=headers, body=body)

    async def send(self, status: int, headers: CIMultiDict[str], body: bytes) -> web.StreamResponse:
        """A response of any size whose body is at hand."""
        if len(body) <= SMALL or self._record.method == "HEAD":
            return self.whole(status, headers, body)
        headers["Content-Length"] = str(len(body))
        response = await self.begin(status, headers)
        view = memoryview(body)
        for start in range(0, len(body), 4 * SMALL):
            await self.write(view[start : start + 4 * SMALL])
        return response

    async def begin(self, status: int, headers: CIMultiDict[str]) -> web.StreamResponse:
        """Send the head. The body follows through `write`, and ends when the handler returns."""
        headers["X-Request-Id"] = self._record.request_id
        headers.extend(self._added)
        self._record.status = status
        response = self.streaming = web.StreamResponse(status=status, headers=headers)
        if self._http.version < HttpVersion11 and "Content-Length" not in headers:
            response.force_close()
        try:
            await response.prepare(self._http)
        except ConnectionError:
            raise _gone() from None
        return response

    async def write(self, block: bytes | memoryview) -> None:
        http = self._http
        try:
            await http.writer.write(block, drain=False)  # type: ignore[call-arg]
            self._record.bytes_out += len(block)
            if http.protocol.writing_paused:
                await self._drain()
        except ConnectionError:
            raise _gone() from None

    def cut(self) -> None:
        """End a response in mid-body, in a way that no client takes for its proper end."""
        http = self._http
        if (transport := http.transport) is not None:
            if http.version < HttpVersion11:
                reset(transport)
            else:
                transport.abort()
        http.protocol.force_close()

    async def _drain(self) -> None:
        http, patience = self._http, self._patience
        while http.protocol.writing_paused and (transport := http.transport) is not None:
            unsent = transport.get_write_buffer_size()
            try:
                async with asyncio.timeout(patience):
                    await http.writer.drain()
            except TimeoutError:
                if transport.get_write_buffer_size() >= unsent:
                    detail = f"the client stalled: it accepted nothing for {patience:g} s"
                    raise Refusal(Reason.CLIENT_TIMEOUT, detail=detail) from None
                # The timeout cancelled the future that aiohttp would have us wait on again.
                http.protocol._drain_waiter = None


class GrowingResponse:
    """A body that is made piece by piece. A short one is held to its end, so that it gets a length
    and a fault in it a status."""

    def __init__(self, writer: ResponseWriter, status: int, headers: CIMultiDict[str]) -> None:
        self._writer, self._status, self._headers = writer, status, headers
        self._held = b""

    async def add(self, piece: bytes) -> None:
        self._held += piece
        if len(self._held) > SMALL:
            if self._writer.streaming is None:
                await self._writer.begin(self._status, self._headers)
            await self._writer.write(self._held)
            self._held = b""

    async def end(self, piece: bytes) -> web.StreamResponse:
        writer, rest = self._writer, self._held + piece
        if writer.streaming is None:
            return await writer.send(self._status, self._headers, rest)
        await writer.write(rest)
        return writer.streaming


def _gone() -> Refusal:
    return Refusal(Reason.CLIENT_GONE, detail="the client left before the answer ended")
