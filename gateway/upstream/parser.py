"""One HTTP/1.1 response, parsed by llhttp. No I/O.

Invariant: `complete` is set only when the message's own framing says that it has ended, so a
body that was cut is never taken for a whole one.
"""

from functools import lru_cache
from urllib.parse import quote

import httptools
from aiohttp import hdrs
from multidict import CIMultiDict, istr

MAX_HEAD = 256 * 1024


@lru_cache(maxsize=256)
def _name(raw: bytes) -> istr:
    return istr(raw.decode("latin-1"))


class Malformed(Exception):
    """The backend did not speak HTTP."""


class ResponseParser:
    __slots__ = (
        "_bodiless",
        "_head_size",
        "_parser",
        "_remaining",
        "_until_close",
        "buffered",
        "chunks",
        "complete",
        "continued",
        "headers",
        "reusable",
        "status",
    )

    def __init__(self, bodiless: bool) -> None:
        self.status = 0  # until the final head has arrived
        self.headers: CIMultiDict[str] = CIMultiDict()
        self.chunks: list[bytes] = []
        self.buffered = 0
        self.complete = False
        self.continued = False  # an interim answer has come
        self.reusable = False
        self._bodiless = bodiless
        self._parser: httptools.HttpResponseParser | None = httptools.HttpResponseParser(self)
        self._head_size = 0
        self._remaining: int | None = None
        self._until_close = False

    @property
    def started(self) -> bool:
        return self._head_size > 0

    def feed(self, data: bytes) -> None:
        if self._parser is None:
            self._count(data)
            return
        if not self.status:
            self._head_size += len(data)
        try:
            self._parser.feed_data(data)
        except (httptools.HttpParserError, httptools.HttpParserUpgrade) as error:
            self.reusable = False
            if not self.complete:
                raise Malformed(str(error.__context__ or error)) from None
        if self.complete or self._remaining is not None:
            # A body of known length needs no parsing, and llhttp would copy each block of it.
            self._parser = None
        elif not self.status and self._head_size > MAX_HEAD:
            raise Malformed("the headers are too large")

    def closed(self, cleanly: bool) -> None:
        self._parser = None
        self.reusable = False
        if cleanly and self._until_close:
            self.complete = True

    def _count(self, data: bytes) -> None:
        remaining = self._remaining or 0
        if len(data) > remaining:
            data, self.reusable = data[:remaining], False
        self.on_body(data)
        self.complete = self.complete or self._remaining == 0

    # llhttp's callbacks. Anything after the end of the message only spoils the connection.

    on_url = on_status = on_chunk_header = on_chunk_complete = None  # a missing one costs more

    def on_header(self, name: bytes, value: bytes) -> None:
        if self.status:  # a trailer, or a message that nobody asked for
            return
        try:
            self.headers.add(_name(name), value.rstrip().decode())
        except UnicodeDecodeError:
            # aiohttp would silently drop such bytes on the way out.
            self.headers.add(_name(name), quote(value.rstrip(), safe=bytes(range(32, 127))))

    def on_message_begin(self) -> None:
        self.reusable = False

    def on_headers_complete(self) -> None:
        if self.status or self._parser is None:
            return
        status = self._parser.get_status_code()
        if status < 200:
            self.headers.clear()
            self.continued = True
            return
        coding = self.headers.get(hdrs.TRANSFER_ENCODING)
        if coding is not None and coding.lower() != "chunked":
            raise Malformed("the transfer coding is not chunked")
        self.status = status
        self.reusable = self._parser.should_keep_alive()
        if self._bodiless or status in (204, 304):
            self.complete = True
        elif (length := self.headers.get(hdrs.CONTENT_LENGTH)) is not None:
            self._remaining = int(length)
        else:
            self._until_close = coding is None

    def on_body(self, data: bytes) -> None:
        if self.complete:
            self.reusable = False
        elif data:
            self.chunks.append(data)
            self.buffered += len(data)
            if self._remaining is not None:
                self._remaining -= len(data)

    def on_message_complete(self) -> None:
        self.complete = bool(self.status)
