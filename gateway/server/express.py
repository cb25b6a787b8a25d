"""A short way through aiohttp's request loop, for plain requests and small, whole answers.

aiohttp makes a task for each request and sends each answer through a dozen coroutines, which is a
fifth of a small GET. Whatever is not plain goes to aiohttp's own code, and a test holds the two
ways against each other, byte for byte.
"""

import time
from collections.abc import Generator
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from types import coroutine

from aiohttp import HttpVersion11, hdrs, web
from aiohttp.http import StreamWriter
from aiohttp.http_writer import _serialize_headers
from aiohttp.streams import StreamReader
from aiohttp.web_protocol import RequestHandler, _ErrInfo
from multidict import CIMultiDict

SERVER = "davgate"
_STATUS_LINES = {
    status: f"HTTP/1.1 {status} {HTTPStatus(status).phrase}"
    for status in (200, 201, 204, 206, 207, 304, 401, 404, 405)
}


class ExpressHandler(RequestHandler):
    __slots__ = ()

    async def start(self) -> None:
        """At the first request that is not plain, aiohttp takes over for good."""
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
            if isinstance(message, _ErrInfo):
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
                goes_on = response.keep_alive and payload.is_eof()
                self._keepalive = bool(goes_on) and not (reset or self._close)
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
        body, message = resp._body, request._message
        if (
            type(resp) is web.Response
            and type(body) is bytes
            and (line := _STATUS_LINES.get(resp._status))
            and resp._keep_alive is None
            and not (resp._cookies or resp._req)
            and message.version == HttpVersion11
            and not (message.should_close or self._upgraded)
            and request._payload.is_eof()
        ):
            body = _complete(resp._headers, resp._status, message.method, body)
            data = _serialize_headers(line, resp._headers) + body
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


def _complete(headers: CIMultiDict[str], status: int, method: str, body: bytes) -> bytes:
    """Add the headers that aiohttp would. Returns the body that is to be sent."""
    if status in (204, 304):
        headers.popall(hdrs.CONTENT_LENGTH, None)
        body = b""
    elif method == "HEAD":
        if body and hdrs.CONTENT_LENGTH not in headers:
            headers[hdrs.CONTENT_LENGTH] = str(len(body))
        body = b""
    else:
        if hdrs.CONTENT_LENGTH not in headers:
            headers[hdrs.CONTENT_LENGTH] = str(len(body))
        if body and hdrs.CONTENT_TYPE not in headers:
            headers[hdrs.CONTENT_TYPE] = "application/octet-stream"
    if hdrs.DATE not in headers:
        headers[hdrs.DATE] = _date(int(time.time()))
    headers[hdrs.SERVER] = SERVER
    return body


@lru_cache(maxsize=1)
def _date(second: int) -> str:
    return formatdate(second, usegmt=True)


@coroutine
def _next_turn() -> Generator[None, None, None]:
    """The answers of one turn of the loop then leave together, and wake their readers once."""
    yield
