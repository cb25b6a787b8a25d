"""An HTTP client that sends targets and headers exactly as written, and follows no redirect."""

import json
import socket
import ssl
from base64 import b64encode
from dataclasses import dataclass
from http.client import HTTPMessage, HTTPResponse
from urllib.parse import unquote, urljoin, urlsplit
from xml.etree import ElementTree

from selectolax.lexbor import LexborHTMLParser

LOCK_BODY = (
    b'<?xml version="1.0" encoding="utf-8"?><D:lockinfo xmlns:D="DAV:">'
    b"<D:lockscope><D:exclusive/></D:lockscope><D:locktype><D:write/></D:locktype>"
    b"<D:owner><D:href>mailto:owner@example.com</D:href></D:owner></D:lockinfo>"
)
XML = {"Content-Type": "text/xml; charset=utf-8"}


def basic(user: str, password: str, encoding="utf-8") -> str:
    return "Basic " + b64encode(f"{user}:{password}".encode(encoding)).decode()


@dataclass(frozen=True, repr=False)
class Reply:
    target: str
    status: int
    headers: HTTPMessage
    body: bytes

    def __repr__(self):
        return f"<{self.status} for {self.target}: {self.body[:600]!r}>"

    @property
    def text(self) -> str:
        return self.body.decode(errors="replace")

    @property
    def whole(self) -> bytes:
        """Headers and body, to search for what must not be there."""
        head = "".join(f"{name}: {value}\n" for name, value in self.headers.items())
        return head.encode("latin-1") + self.body

    @property
    def anonymised(self) -> tuple[int, list[tuple[str, str]], str]:
        """All that a client sees but the date and the request's id, to compare two answers."""
        headers = [h for h in self.headers.items() if h[0].lower() not in ("date", "x-request-id")]
        return self.status, headers, self.text.replace(self.headers["X-Request-Id"], "ID")

    def json(self):
        return json.loads(self.body)

    def xml(self) -> ElementTree.Element:
        return ElementTree.fromstring(self.body)

    @property
    def hrefs(self) -> list[str]:
        """The href of each entry in a multistatus body, as sent."""
        assert self.status == 207, self
        return [href.text for href in self.xml().iterfind("{DAV:}response/{DAV:}href")]

    @property
    def names(self) -> set[str]:
        """What a listing (PROPFIND, HTML, JSON or XML) shows below its folder, without slashes."""
        assert self.status in (200, 207), self
        media_type = self.headers.get_content_type()
        if self.status == 207:
            return self._below(self.hrefs)
        if media_type == "application/json":
            return {entry["name"].removesuffix("/") for entry in self.json()}
        if media_type.endswith("/xml"):
            return {entry.text for entry in self.xml()}
        links = LexborHTMLParser(self.text).css("a[href]")
        return self._below(link.attributes["href"] or "" for link in links)

    def _below(self, hrefs) -> set[str]:
        base = urlsplit(self.target).path.rstrip("/") + "/"
        urls = [urlsplit(urljoin(base, href)) for href in hrefs]
        paths = [unquote(url.path, errors="surrogateescape") for url in urls if not url.netloc]
        folder = unquote(base)
        return {p.removeprefix(folder).rstrip("/") for p in paths if p.startswith(folder)} - {""}


class Exchange:
    """A request whose head has been sent: for bodies that are slow, cut or never sent."""

    def __init__(self, connection: socket.socket, method: str, target: str):
        self.socket = connection
        self._method = method
        self._target = target

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, data: bytes) -> None:
        self.socket.sendall(data)

    def send_chunk(self, data: bytes) -> None:
        self.send(b"%x\r\n%s\r\n" % (len(data), data))

    def next_status(self) -> int:
        """Wait for a status line, which may be 100, and leave it unread."""
        return int(self.socket.recv(12, socket.MSG_PEEK | socket.MSG_WAITALL)[9:12])

    def reply(self) -> Reply:
        """The final answer. Raises `IncompleteRead` or `ConnectionError` if it is cut."""
        with HTTPResponse(self.socket, method=self._method) as response:
            response.begin()
            return Reply(self._target, response.status, response.headers, response.read())


class Client:
    """One connection for each request. A header whose value is None is left out."""

    def __init__(self, url: str, headers=None, tls: ssl.SSLContext | None = None):
        self.url = url
        self._address = urlsplit(url)
        self.headers = {"Host": self._address.netloc, **(headers or {})}
        self._tls = tls

    def connect(self) -> socket.socket:
        host = self._address.hostname
        connection = socket.create_connection((host, self._address.port), timeout=60)
        return self._tls.wrap_socket(connection, server_hostname=host) if self._tls else connection

    def begin(self, method: str, target: str, headers=None) -> Exchange:
        lines = [f"{method} {target} HTTP/1.1"]
        for name, value in (self.headers | (headers or {})).items():
            values = value if isinstance(value, list) else [value]
            lines += [f"{name}: {each}" for each in values if each is not None]
        exchange = Exchange(self.connect(), method, target)
        exchange.send("\r\n".join([*lines, "", ""]).encode(errors="surrogateescape"))
        return exchange

    def request(self, method: str, target: str, headers=None, body=None) -> Reply:
        body = body.encode() if isinstance(body, str) else body
        length = None if body is None else len(body)
        with self.begin(method, target, {"Content-Length": length, **(headers or {})}) as exchange:
            exchange.send(body or b"")
            return exchange.reply()

    def get(self, target, headers=None):
        return self.request("GET", target, headers)

    def put(self, target, body, headers=None):
        return self.request("PUT", target, headers, body)

    def delete(self, target, headers=None):
        return self.request("DELETE", target, headers)

    def mkcol(self, target):
        return self.request("MKCOL", target)

    def propfind(self, target, depth=1, headers=None):
        return self.request("PROPFIND", target, {"Depth": depth, **(headers or {})})

    def copy(self, source, destination, headers=None):
        return self._transfer("COPY", source, destination, headers)

    def move(self, source, destination, headers=None):
        return self._transfer("MOVE", source, destination, headers)

    def _transfer(self, method, source, destination, headers):
        url = self.url + destination
        return self.request(method, source, {"Destination": url, **(headers or {})})

    def lock(self, target, depth=0):
        headers = {"Depth": depth, "Timeout": "Second-600", **XML}
        return self.request("LOCK", target, headers, LOCK_BODY)

    def unlock(self, target, lock: Reply):
        return self.request("UNLOCK", target, {"Lock-Token": lock_token(lock)})


def lock_token(lock: Reply) -> str:
    """The token of a LOCK's answer, in angle brackets."""
    assert lock.status in (200, 201), lock
    return f"<{lock.headers['Lock-Token'].strip('<>')}>"
