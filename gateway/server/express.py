"""A short way through aiohttp's request loop, for plain requests and small, whole answers.

aiohttp makes a task for each request and sends each answer through a dozen coroutines, which is a
fifth of a small GET. Whatever is not plain goes to aiohttp's own code, and a test holds the two
ways against each other, byte for byte.
"""

from collections.abc import Generator
from types import coroutine

from aiohttp import HttpVersion11, hdrs, web
from aiohttp.http import StreamWriter
from aiohttp.http_writer import _serialize_headers
from aiohttp.streams import EMPTY_PAYLOAD, StreamReader
from aiohttp.web_protocol import RequestHandler, _ErrInfo

SERVER = "davgate"


class ExpressHandler(RequestHandler):
    __slots__ = ()

    async def start(self) -> None:
        """Serve requests without a body. At the first other one, aiohttp takes over for good."""
        loop, messages, task = self._loop, self._messages, self._task_handler
        make_request, handler = self._request_factory, self._request_handler
        writer = StreamWriter(self, loop)
        while not self._force_close and make_request and handler and task:
            if not messages:
                try:
                    self._waiter = loop.create_future()
                    await self._waiter
                finally:
                    self._waiter = None
            message, payload = messages[0]
            if payload is not EMPTY_PAYLOAD or isinstance(message, _ErrInfo):
                break
            if self._buffer_paused or self._upgraded or self._parser is None:
                break
            messages.popleft()
            self._parser.message_consumed()
            if writer.output_size:  # an express answer leaves it unused
                writer = StreamWriter(self, loop)
            request = make_request(message, payload, self, writer, task)
            self._keepalive = False
            try:
                response, reset = await self._handle_request(request, None, handler)
                self._keepalive = bool(response.keep_alive) and not (reset or self._close)
            except ConnectionError:
                pass
            except Exception as error:
                self.log_exception("Unhandled exception", exc_info=error)
            finally:
                if not self._keepalive:
                    self.force_close()
            self._next_keepalive_close_time = deadline = loop.time() + self._keepalive_timeout
            if self._keepalive_handle is None and not self._force_close:
                self._keepalive_handle = loop.call_at(deadline, self._process_keepalive)
        if not self._force_close:
            await super().start()

    def draining(self) -> bool:
        """Whether answers must say that the connection closes."""
        raise NotImplementedError

    async def discard(self, body: StreamReader, *, last: bool) -> None:
        """Dispose of the rest of an answered request. `last` says that no other may follow."""
        raise NotImplementedError

    async def finish_response(
        self, request: web.BaseRequest, resp: web.StreamResponse, start_time: float | None
    ) -> tuple[web.StreamResponse, bool]:
        headers, body, message = resp._headers, resp._body, request._message
        if (
            type(resp) is web.Response
            and type(body) is bytes
            and resp._status == 200
            and resp._keep_alive is None
            and not (resp._cookies or resp._req)
            and hdrs.DATE in headers
            and hdrs.CONTENT_TYPE in headers
            and hdrs.CONTENT_LENGTH in headers
            and message.method == "GET"
            and message.version == HttpVersion11
            and not (message.should_close or self._upgraded)
        ):
            headers[hdrs.SERVER] = SERVER
            data = _serialize_headers("HTTP/1.1 200 OK", headers) + body
            await _next_turn()
            transport = self.transport
            if transport and not (transport.is_closing() or self._paused or self.draining()):
                transport.write(data)
                resp._keep_alive = True
                return resp, False
        resp, reset = await super().finish_response(request, resp, start_time)
        if not (reset or self._force_close or request._payload.is_eof()):
            await self.discard(request._payload, last=not resp.keep_alive)
        return resp, reset


@coroutine
def _next_turn() -> Generator[None, None, None]:
    """The answers of one turn of the loop then leave together, and wake their readers once."""
    yield
