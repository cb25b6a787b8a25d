"""One connection to a backend, with back-pressure both ways and idle deadlines."""

import asyncio
import socket
import struct
from contextlib import suppress
from typing import cast

from gateway.refusals import Reason, Refusal
from gateway.upstream.parser import Malformed, ResponseParser

READ_AHEAD = 64 * 1024  # one read may bring 250 KiB, and so overshoot it
# What the kernel may queue for a backend that lags. A longer queue leaves the processor's cache,
# and slows an upload. Bytes in flight are not limited.
_UNSENT = 1024 * 1024


def reset(transport: asyncio.Transport) -> None:
    """Close with a TCP reset, which no peer can mistake for the end of a body."""
    with suppress(OSError, AttributeError):
        linger = struct.pack("ii", 1, 0)
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
    transport.abort()


class Connection(asyncio.Protocol):
    """Serves one request at a time. The pool's sweep enforces `deadline`."""

    transport: asyncio.Transport

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.response: ResponseParser | None = None
        self.open = False
        self.unused = True  # nothing of the present request has been written
        self.writable = True
        self.deadline: float | None = None
        self.idle_since = 0.0
        self._loop = loop
        self._waiter: asyncio.Future[None] | None = None
        self._patience = 0.0
        self._reading = True
        self._failure = "the backend closed the connection"

    def wait(self, patience: float) -> asyncio.Future[None]:
        """Resolves when anything changes, and fails after `patience` seconds of silence."""
        if not self.open:
            raise Refusal(Reason.BACKEND_BROKEN, "The file server broke off.", detail=self._failure)
        if not self._reading:
            self.resume_reading()
        self._patience = patience
        self.deadline = self._loop.time() + patience
        self._waiter = self._loop.create_future()
        return self._waiter

    def write(self, data: bytes) -> None:
        """On a closed connection it does nothing, and the next `wait` fails."""
        if self.open:
            self.unused = False
            self.transport.write(data)

    def resume_reading(self) -> None:
        if not self._reading and self.open:
            self._reading = True
            self.transport.resume_reading()

    def time_out(self) -> None:
        waiter, self._waiter, self.deadline = self._waiter, None, None
        if waiter is not None and not waiter.done():
            stalled = "sent" if self.writable else "accepted"
            detail = f"the backend stalled: it {stalled} nothing for {self._patience:g} s"
            message = "The file server did not answer in time."
            waiter.set_exception(Refusal(Reason.BACKEND_TIMEOUT, message, detail=detail))

    def drop(self) -> None:
        if self.open:
            self.open = False
            if self.response is None or self.response.complete:
                self.transport.abort()
            else:
                reset(self.transport)
        if self.response is not None:
            self.response.closed(cleanly=False)
        self._wake()

    def _wake(self) -> None:
        waiter, self._waiter, self.deadline = self._waiter, None, None
        if waiter is not None and not waiter.done():
            waiter.set_result(None)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.open = True
        with suppress(OSError, AttributeError):
            level, option = socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT
            transport.get_extra_info("socket").setsockopt(level, option, _UNSENT)

    def data_received(self, data: bytes) -> None:
        response = self.response
        if response is None:  # bytes that nobody asked for would be read as the next answer
            self.drop()
            return
        try:
            response.feed(data)
        except Malformed as error:
            self._failure = f"the backend's answer is not HTTP: {error}"
            self.drop()
        if response.buffered >= READ_AHEAD and self._reading and self.open:
            self._reading = False
            self.transport.pause_reading()
        self._wake()

    def eof_received(self) -> None:
        self.connection_lost(None)

    def connection_lost(self, exc: Exception | None) -> None:
        if self.response is not None and self.open:
            self.response.closed(cleanly=exc is None)
        self.open = False
        self._wake()

    def pause_writing(self) -> None:
        self.writable = False

    def resume_writing(self) -> None:
        self.writable = True
        self._wake()
