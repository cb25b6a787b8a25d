"""The HTTP server: aiohttp's, with the parts that it leaves open closed.

aiohttp has no deadline for a request's head, answers a parse error with the offending line
(which may hold a password) and a traceback, and names its version in every answer. Changing that
takes a few of its protected members. All of them are used here and in `express`.
"""

import asyncio
import secrets
import socket
import ssl
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from aiohttp import hdrs, web
from aiohttp.abc import AbstractStreamWriter
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import BadHttpMethod, HttpProcessingError, InvalidURLError, LineTooLong
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader
from aiohttp.web_protocol import RequestHandler, RequestPayloadError, _ErrInfo
from yarl import URL

from gateway.config.settings import Limits
from gateway.refusals import Reason, Refusal
from gateway.server.express import SERVER, ExpressHandler
from gateway.server.sockets import BACKLOG
from gateway.telemetry.record import Record

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]

_MAX_HEADERS = 128
_READ_AHEAD = 64 * 1024  # aiohttp holds twice this of each upload, and one more read
_HEAD_FACTOR = 4  # a whole head, in units of `limits.header_size`
_DISCARD_FACTOR = 10  # the rest of an answered request, in units of `limits.client_idle`
_QUIET = 1.0  # seconds without a byte of a refused body, after which no more is expected
_LAST_CALL = 0.25  # seconds in which a busy keep-alive connection will have sent another request


class Listener(web.Server):
    """`emit` gets the record of each request that never reaches `handler`."""

    def __init__(self, handler: Handler, limits: Limits, emit: Callable[[Record], None]) -> None:
        super().__init__(handler, request_factory=self._request, handler_cancellation=False)
        self.limits = limits
        self.emit = emit
        self.draining = False
        self._accepting: asyncio.Server | None = None
        self._socket: socket.socket | None = None
        self._tls: dict[str, Any] = {}

    def __call__(self) -> RequestHandler:
        return _ClientConnection(self)

    async def start(self, listener: socket.socket, tls: ssl.SSLContext | None = None) -> None:
        if tls:
            idle = self.limits.client_idle
            self._tls = {"ssl": tls, "ssl_handshake_timeout": idle, "ssl_shutdown_timeout": idle}
        self._socket = listener
        self._accepting = await self._loop.create_server(
            self, sock=listener, backlog=BACKLOG, **self._tls
        )

    async def drain(self) -> None:
        """Stop accepting, and return when every request in progress has been answered.

        Closing a connection under a client that is about to use it would fail that request, so
        answers say `Connection: close` for a moment before idle connections are closed.
        """
        queued = self._take_queued()
        self._stop_accepting()
        adopted = (self._loop.connect_accepted_socket(self, each, **self._tls) for each in queued)
        await asyncio.gather(asyncio.sleep(0), *adopted, return_exceptions=True)
        last_call = self._loop.time() + _LAST_CALL
        while self._connections:
            await asyncio.sleep(0.02)
            if self._loop.time() > last_call:
                for connection in self.connections:
                    if isinstance(connection, _ClientConnection) and connection.idle:
                        connection.hang_up()

    async def close(self) -> None:
        """Cut what is left. Handlers get a moment to notice, and are then cancelled."""
        self._stop_accepting()
        for transport in list(self._connections.values()):
            transport.abort()
        await self.shutdown(timeout=0.25)

    def _take_queued(self) -> list[socket.socket]:
        """Closing the socket would reset the connections that the kernel has already accepted."""
        queued: list[socket.socket] = []
        with suppress(OSError):
            while self._socket and len(queued) < BACKLOG:
                queued.append(self._socket.accept()[0])
        return queued

    def _stop_accepting(self) -> None:
        self.draining = True
        if self._accepting:
            self._accepting.close()

    def _request(
        self,
        message: RawRequestMessage,
        payload: StreamReader,
        protocol: RequestHandler,
        writer: AbstractStreamWriter,
        task: "asyncio.Task[None]",
    ) -> web.BaseRequest:
        try:
            return _HttpRequest(message, payload, protocol, writer, task, self._loop)
        except ValueError:
            # yarl cannot read the target. The handler judges the raw one in any case.
            message = message._replace(url=URL("/"))
            return _HttpRequest(message, payload, protocol, writer, task, self._loop)


class _HttpRequest(web.BaseRequest):
    _protocol: "_ClientConnection"

    async def _prepare_hook(self, response: web.StreamResponse) -> None:
        response.headers[hdrs.SERVER] = SERVER
        if self._protocol.listener.draining:
            response.force_close()
            response.headers[hdrs.CONNECTION] = "close"


class _ClientConnection(ExpressHandler):
    __slots__ = ("_body", "_discarding", "_head_bytes", "_head_timer", "_rejected", "listener")

    def __init__(self, listener: Listener) -> None:
        super().__init__(
            listener,
            loop=listener._loop,
            access_log=None,  # type: ignore[arg-type]
            auto_decompress=False,
            keepalive_timeout=listener.limits.keepalive,
            lingering_time=0,  # see `discard`
            max_line_size=listener.limits.header_size,
            max_field_size=listener.limits.header_size,
            max_headers=_MAX_HEADERS,
            read_bufsize=_READ_AHEAD,
        )
        self.listener = listener
        self._body: StreamReader = EMPTY_PAYLOAD
        self._discarding = False
        self._head_bytes = 0
        self._head_timer: asyncio.TimerHandle | None = None
        self._rejected = False

    @property
    def idle(self) -> bool:
        """Whether the client is owed no answer."""
        if self._discarding:
            return True
        return self._waiter is not None and not self._waiter.done() and not self._head_bytes

    def draining(self) -> bool:
        return self.listener.draining

    async def discard(self, body: StreamReader, *, last: bool) -> None:
        """Many clients read nothing until they have sent all, and closing on them would replace
        the answer with a reset (RFC 9112 9.6). aiohttp gives them ten seconds, sending or not.
        """
        idle = self.listener.limits.client_idle
        end = self._loop.time() + _DISCARD_FACTOR * idle
        self._discarding = True
        try:
            await asyncio.sleep(0)  # a reader that the handler has cancelled lets go of the body
            while not body.is_eof() and (now := self._loop.time()) < end:
                quiet = self._loop.call_later(_QUIET, self._end_output) if last else None
                try:
                    async with asyncio.timeout_at(min(now + idle, end)):
                        await body.readany()
                finally:
                    if quiet:
                        quiet.cancel()
        except (OSError, RequestPayloadError, HttpProcessingError):
            pass  # too slow, gone or malformed: aiohttp closes on an unfinished body
        finally:
            self._discarding = False

    def _end_output(self) -> None:
        """For a client that sends no more, and reads to the end. KIO gives up if it is sending."""
        transport = self.transport
        if transport and not transport.is_closing() and transport.can_write_eof():
            with suppress(OSError):
                transport.write_eof()

    def hang_up(self) -> None:
        """Close an idle connection, once the last answer has left."""
        secured = self.transport and self.ssl_context and self.transport.get_extra_info("socket")
        self.force_close()
        if secured:
            # TLS would wait for a farewell, which a client that is not reading never sends.
            with suppress(OSError), secured.dup() as plain:
                plain.shutdown(socket.SHUT_RD)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self._await_head()

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self._head_arrived()
        if not self._body.is_eof() and self._body.exception() is None:
            # aiohttp tells only a running handler. One that has yet to start would wait for the
            # body, and so would `discard` after a refusal.
            self._body.set_exception(ConnectionResetError("the client left"))

    def data_received(self, data: bytes) -> None:
        if self._rejected:
            return
        count = self._request_count
        try:
            super().data_received(data)
        except ValueError:  # from yarl, through the parser
            self._reject(Refusal(Reason.BAD_TARGET, "The target is not a valid URL."))
            return
        if self._request_count != count:
            if self._head_timer:
                self._head_arrived()
            message, body = self._messages[-1]
            if isinstance(message, _ErrInfo):
                self._parser_failed()
            else:
                self._body = body
        elif data and (self._waiter is not None or not count) and not self._messages:
            self._head_grew(len(data))

    def _parser_failed(self) -> None:
        self._rejected = True
        if not self._body.is_eof():
            # aiohttp would leave the handler waiting for the rest of a body that it gave up on.
            self._body.set_exception(RequestPayloadError("The chunked body is malformed."))

    def _await_head(self) -> None:
        self._head_timer = self._loop.call_later(self.listener.limits.client_idle, self._too_slow)

    def _head_grew(self, size: int) -> None:
        self._head_bytes += size
        limit = _HEAD_FACTOR * self.max_field_size
        if self._head_bytes > limit:
            self._reject(Refusal(Reason.BAD_HEADER, f"The headers exceed {limit} bytes in all."))
        elif self._head_timer is None:
            self._await_head()

    def _head_arrived(self) -> None:
        if self._head_timer:
            self._head_timer.cancel()
        self._head_timer, self._head_bytes = None, 0

    def _too_slow(self) -> None:
        if self._head_bytes:
            self._reject(Refusal(Reason.CLIENT_TIMEOUT, "The headers took too long to arrive."))
        else:
            self.force_close()

    def _reject(self, refusal: Refusal) -> None:
        """Queue `refusal` as aiohttp queues its own parse errors: behind earlier requests."""
        self._rejected = True
        self._head_arrived()
        self._messages.append((_ErrInfo(refusal.status, refusal, ""), EMPTY_PAYLOAD))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def handle_error(
        self,
        request: web.BaseRequest,
        status: int = 500,
        exc: BaseException | None = None,
        message: str | None = None,
    ) -> web.StreamResponse:
        if status >= 500:
            self.log_exception("the request handler failed", exc_info=exc)
            if request.writer.output_size:
                raise ConnectionError("the answer had already begun")
            return self._refuse(request, Refusal(Reason.INTERNAL_ERROR, "The gateway failed."))
        return self._refuse(request, exc if isinstance(exc, Refusal) else self._explain(exc))

    def _explain(self, error: BaseException | None) -> Refusal:
        """In words of our own: the parser's quote the request."""
        if isinstance(error, LineTooLong):
            text = f"The target or a header is longer than {self.max_field_size} bytes."
            return Refusal(Reason.BAD_HEADER, text)
        if isinstance(error, InvalidURLError):
            text = "The target is not a valid URL. Percent-encode spaces and all but ASCII."
            return Refusal(Reason.BAD_TARGET, text)
        if isinstance(error, BadHttpMethod):
            return Refusal(Reason.BAD_REQUEST, "The method is unknown, or this is not plain HTTP.")
        text = f"The request is not valid HTTP/1.1, or has more than {_MAX_HEADERS} headers."
        return Refusal(Reason.BAD_REQUEST, text)

    def _refuse(self, request: web.BaseRequest, refusal: Refusal) -> web.Response:
        request_id = secrets.token_hex(16)
        response = web.Response(
            status=refusal.status,
            text=f"{refusal.message}\nRequest id: {request_id}\n",
            headers={"X-Request-Id": request_id, hdrs.CACHE_CONTROL: "no-store"},
        )
        response.force_close()
        record = Record(time.time(), request_id, request.method, client_ip=request.remote)
        record.reason, record.status, record.detail = refusal.reason, refusal.status, str(refusal)
        self.listener.emit(record)
        return response

    def log_exception(self, *args: Any, **kw: Any) -> None:
        # A client that leaves or breaks off its body is no fault of ours.
        if not isinstance(kw.get("exc_info"), RequestPayloadError | ConnectionError):
            super().log_exception(*args, **kw)
