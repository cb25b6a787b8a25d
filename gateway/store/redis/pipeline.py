"""One connection on which the commands of a turn of the loop leave together.

Invariants:
- Nothing is sent twice, and nothing after its caller has stopped waiting.
- Each command has its own deadline. A connection that has missed one of full length gets no more
  commands, and those that are already on it still get their time.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Any

import hiredis
from redis.asyncio import ConnectionPool
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import InvalidResponse, NoScriptError, ResponseError

from gateway.store.redis.locator import FAULTS

_WATCH = 0.025  # seconds. One timer for all commands costs less than one for each
_INCOMPLETE = object()
_pack_words: Callable[[Any], bytes] = hiredis.pack_command

# With no future, nobody waits for the reply.
_Command = tuple[bytes, "asyncio.Future[Any] | None", float]


def _pack(words: tuple[Any, ...]) -> bytes:
    try:
        return _pack_words(words)
    except UnicodeEncodeError:  # a name that is not UTF-8
        plain = (
            each.encode(errors="surrogatepass") if isinstance(each, str) else each for each in words
        )
        return _pack_words(tuple(plain))


def _error(text: str) -> Exception:
    return NoScriptError(text) if text.startswith("NOSCRIPT") else ResponseError(text)


def _fail(commands: deque[_Command] | list[_Command], error: Exception) -> None:
    for _, reply, _ in commands:
        if reply is not None and not reply.done():
            reply.set_exception(error)
    commands.clear()


class _Wire(asyncio.Protocol):
    """It takes over a connection that redis-py has made and logged in."""

    def __init__(self, connection: Any) -> None:
        self.sent: deque[_Command] = deque()
        self.open = True
        self.heard = 0  # replies so far
        self._connection = connection  # or collecting it would close the transport
        self._reader = hiredis.Reader(InvalidResponse, _error, notEnoughData=_INCOMPLETE)
        self.transport: asyncio.Transport = connection._writer.transport
        self.transport.set_protocol(self)

    def data_received(self, data: bytes) -> None:
        reader, sent = self._reader, self.sent
        reader.feed(data)
        try:
            while (value := reader.gets()) is not _INCOMPLETE:
                reply = sent.popleft()[1]
                self.heard += 1
                if reply is None or reply.done():
                    continue
                if isinstance(value, Exception):
                    reply.set_exception(value)
                else:
                    reply.set_result(value)
        except (InvalidResponse, IndexError):
            self.close("the server's replies do not match the commands")

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the connection was closed")

    def close(self, why: str) -> None:
        if self.open:
            self.open = False
            self.transport.abort()
            self._connection._close()
        _fail(self.sent, RedisConnectionError(why))


class Pipeline:
    """`timeout` is the longest that any command may be given."""

    def __init__(self, pool: ConnectionPool, timeout: float) -> None:
        self._pool, self._timeout = pool, timeout
        self._loop = asyncio.get_running_loop()
        self._queued: list[_Command] = []
        self._wire: _Wire | None = None
        self._wires: dict[_Wire, tuple[int, float]] = {}  # each one's progress, and since when
        self._connecting: asyncio.Task[None] | None = None
        self._watching: asyncio.TimerHandle | None = None

    def call(self, words: tuple[Any, ...], timeout: float) -> "asyncio.Future[Any]":
        """It fails with one of `FAULTS`."""
        reply = self._loop.create_future()
        self._queue((_pack(words), reply, self._loop.time() + timeout))
        return reply

    def post(self, words: tuple[Any, ...]) -> None:
        """For a command whose outcome makes no difference."""
        self._queue((_pack(words), None, self._loop.time() + self._timeout))

    def _queue(self, command: _Command) -> None:
        if not self._queued:
            self._loop.call_soon(self._flush)
        self._queued.append(command)
        if self._watching is None:
            self._watching = self._loop.call_later(_WATCH, self._watch)

    def _flush(self) -> None:
        wire = self._wire
        if wire is not None and wire.open:
            due = [each for each in self._queued if each[1] is None or not each[1].done()]
            self._queued = []
            wire.sent.extend(due)
            wire.transport.write(b"".join([each[0] for each in due]))
        elif self._queued and self._connecting is None:
            self._connecting = self._loop.create_task(self._connect())

    async def _connect(self) -> None:
        connection = self._pool.make_connection()  # type: ignore[no-untyped-call]
        try:
            async with asyncio.timeout(self._timeout):
                await connection.connect()
        except BaseException as error:
            connection._close()
            if not isinstance(error, FAULTS):
                raise
            _fail(self._queued, error)
        else:
            self._wire = _Wire(connection)
            self._wires[self._wire] = -1, 0.0
            self._flush()
        finally:
            self._connecting = None

    def _watch(self) -> None:
        now = self._loop.time()
        for commands in (self._queued, *(wire.sent for wire in self._wires)):
            for _, reply, deadline in commands:
                if deadline <= now and reply is not None and not reply.done():
                    reply.set_exception(TimeoutError())
        for wire, (heard, since) in list(self._wires.items()):
            if wire.heard != heard or not wire.sent:
                self._wires[wire] = (wire.heard if wire.sent else -1), now
            elif wire is self._wire and now - since >= self._timeout:
                self._wire = None
            if wire is not self._wire and all(deadline <= now for *_, deadline in wire.sent):
                wire.close("no answer in time")
                del self._wires[wire]
        self._queued[:] = [each for each in self._queued if each[2] > now]
        busy = self._queued or any(wire.sent for wire in self._wires)
        self._watching = self._loop.call_later(_WATCH, self._watch) if busy else None

    def close(self) -> None:
        """What was posted still leaves, if there is a connection."""
        if self._wire is not None:
            _fail(self._queued.copy(), RedisConnectionError("closed"))
            self._flush()
        for waiting in (self._connecting, self._watching):
            if waiting is not None:
                waiting.cancel()
        _fail(self._queued, RedisConnectionError("closed"))
        for wire in self._wires:
            wire.close("closed")
        self._wire, self._wires = None, {}
