"""A keep-alive HTTP/1.1 client for one backend.

It sends exactly the headers that it is given, and never follows a redirect, keeps a cookie or
decodes a body. Only a request that changes nothing is ever sent twice.
"""

import asyncio
import math
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import NamedTuple

from gateway.config.mounts import BackendUrl, Timeouts
from gateway.dav.methods import SAFE
from gateway.refusals import Reason, Refusal
from gateway.upstream.connection import Connection
from gateway.upstream.parser import ResponseParser

# Below any server's own keep-alive time (Apache, lighttpd: 5 s), so that we close first.
MAX_IDLE = 2.0
_SWEEP = 0.2
_CONTINUE_SECONDS = 1.0


class Stream(NamedTuple):
    """A request body. With no `length` it is sent in chunks."""

    blocks: AsyncIterator[bytes]
    length: int | None


class Reply:
    """A response whose head has arrived. `close` it, as `with` does."""

    __slots__ = ("_connection", "_pool", "_response", "body_sent", "headers", "on_close", "status")

    def __init__(self, pool: "Pool", connection: Connection, response: ResponseParser) -> None:
        self.status = response.status
        self.headers = response.headers
        self.body_sent = True  # false if the answer came in place of 100 Continue
        self.on_close: Callable[[], None] | None = None
        self._pool = pool
        self._connection: Connection | None = connection
        self._response = response

    def whole(self, most: float = math.inf) -> bytes | None:
        """The rest of the body, if all of it is here."""
        response = self._response
        return self._take() if response.complete and response.buffered <= most else None

    async def read(self) -> bytes:
        """The next block; empty at the end. A body that is cut short raises Refusal."""
        response = self._response
        while not response.chunks and not response.complete:
            assert self._connection is not None, "read after close"
            await self._connection.wait(self._pool.timeouts.idle)
        if response.chunks and len(response.chunks[0]) >= 32768:  # not worth a copy to join
            block = response.chunks.pop(0)
            response.buffered -= len(block)
            return block
        return self._take()

    def _take(self) -> bytes:
        response = self._response
        data = b"".join(response.chunks)
        response.chunks.clear()
        response.buffered = 0
        return data

    def close(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            self._pool.release(connection, self._response.complete and self._response.reusable)
            if self.on_close is not None:
                self.on_close()

    def __enter__(self) -> "Reply":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Pool:
    def __init__(self, url: BackendUrl, timeouts: Timeouts, tls: ssl.SSLContext | None) -> None:
        self.timeouts = timeouts
        self.loop = asyncio.get_running_loop()
        self.ignored_expect = False  # the last time that it was sent
        self._url = url
        self._tls = tls
        self._idle: list[Connection] = []
        self._busy: set[Connection] = set()
        self._sweeper: asyncio.TimerHandle | None = None

    async def send(
        self,
        method: str,
        target: str,
        headers: str,
        body: bytes | Stream | None = None,
        last: bool = False,
        expect: bool = False,
    ) -> Reply:
        """`headers` is whole lines, each ending in CRLF, without those that frame the body.

        With `last`, no other request follows this one on its connection. With `expect`, a
        streamed body is left untouched if the backend refuses the request at once.
        """
        if last:
            headers += "Connection: close\r\n"
        if body is not None:
            headers += _framing(body, expect)
        head = f"{method} {target} HTTP/1.1\r\n{headers}\r\n"
        message = head.encode("utf-8", "surrogateescape")
        if isinstance(body, bytes):
            message += body
        patience = self.timeouts.idle if method in SAFE else self.timeouts.operation
        while True:
            reused = self._reuse()
            connection = reused or await self._connect()
            self._busy.add(connection)
            connection.unused = True
            response = connection.response = ResponseParser(method == "HEAD")
            try:
                withheld = False
                if not isinstance(body, Stream):
                    # One turn's requests then leave together, and wake the backend once.
                    self.loop.call_soon(connection.write, message)
                else:
                    connection.write(message)
                    withheld = expect and await self._refuses_at_once(connection, response)
                    if not withheld:
                        await self._pump(connection, response, body)
                while not response.status:
                    await connection.wait(patience)
            except BaseException as error:
                self.release(connection, reusable=False)
                stale = isinstance(error, Refusal) and error.reason is Reason.BACKEND_BROKEN
                harmless = method in SAFE or connection.unused
                if stale and reused and harmless and not response.started:
                    continue
                raise
            if last or (response.status >= 300 and _may_be_out_of_step(method, body, response)):
                response.reusable = False
            reply = Reply(self, connection, response)
            if withheld:
                reply.body_sent = False
            return reply

    async def _refuses_at_once(self, connection: Connection, response: ResponseParser) -> bool:
        """A server need not answer Expect at all (RFC 9110 10.1.1)."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_CONTINUE_SECONDS):
                while not (response.status or response.continued):
                    await connection.wait(self.timeouts.operation)
        self.ignored_expect = not (response.status or response.continued)
        return response.status >= 300

    async def _pump(self, connection: Connection, response: ResponseParser, body: Stream) -> None:
        chunked, unsent = body.length is None, body.length or 0
        async for block in body.blocks:
            while not response.status and not (connection.writable and connection.open):
                await connection.wait(self.timeouts.idle)
            if response.status >= 300:
                return
            unsent -= len(block)
            if response.status or (unsent < 0 and not chunked):
                break
            if chunked:
                connection.transport.writelines((b"%x\r\n" % len(block), block, b"\r\n"))
            else:
                connection.transport.write(block)
        else:
            if chunked and not response.status and connection.open:
                connection.transport.write(b"0\r\n\r\n")
                return
            if response.status >= 300 or (unsent == 0 and not chunked):
                return
        detail = "the backend answered, or the body ended, before the whole upload was sent"
        raise Refusal(Reason.BACKEND_BROKEN, "The upload was not stored whole.", detail=detail)

    def _reuse(self) -> Connection | None:
        while self._idle:
            connection = self._idle.pop()
            if connection.open:
                return connection
        return None

    async def _connect(self) -> Connection:
        url = self._url
        try:
            async with asyncio.timeout(self.timeouts.connect):
                _, connection = await self.loop.create_connection(
                    lambda: Connection(self.loop), url.host, url.port, ssl=self._tls
                )
        except OSError as error:
            slow = isinstance(error, TimeoutError)
            raise Refusal(
                Reason.BACKEND_UNREACHABLE,
                "The file server cannot be reached.",
                detail=f"{url.origin}: {'timed out connecting' if slow else error}",
                status=504 if slow else None,
            ) from None
        if self._sweeper is None:
            self._sweeper = self.loop.call_later(_SWEEP, self._sweep)
        return connection

    def release(self, connection: Connection, reusable: bool) -> None:
        self._busy.discard(connection)
        if reusable and connection.open and not connection.transport.get_write_buffer_size():
            connection.response = None
            connection.idle_since = self.loop.time()
            connection.resume_reading()
            self._idle.append(connection)
        else:
            connection.drop()

    def _sweep(self) -> None:
        """One timer for all connections costs less than one for each wait."""
        now = self.loop.time()
        for connection in self._busy:
            if connection.deadline is not None and connection.deadline <= now:
                connection.time_out()
        while self._idle and self._idle[0].idle_since <= now - MAX_IDLE:
            self._idle.pop(0).drop()
        active = self._busy or self._idle
        self._sweeper = self.loop.call_later(_SWEEP, self._sweep) if active else None

    def close(self) -> None:
        if self._sweeper is not None:
            self._sweeper.cancel()
        for connection in (*self._idle, *self._busy):
            connection.drop()


def _may_be_out_of_step(method: str, body: bytes | Stream | None, response: ResponseParser) -> bool:
    """After an error, a backend may have left the body unread, or send its own despite HEAD.

    The second is the work of login and error handlers. Probes meet 404 too often to pay for it.
    """
    return body is not None or (
        method == "HEAD" and response.status >= 400 and response.status != 404
    )


def _framing(body: bytes | Stream, expect: bool) -> str:
    length = len(body) if isinstance(body, bytes) else body.length
    line = "Transfer-Encoding: chunked\r\n" if length is None else f"Content-Length: {length}\r\n"
    return f"Expect: 100-continue\r\n{line}" if expect else line
