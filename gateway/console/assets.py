"""The style sheet, the script and the icon. They hold no secret, and the login pages need them."""

from hashlib import sha256
from importlib.resources import files

from aiohttp import web

from gateway.paths import Segments
from gateway.proxy.request import Request
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal

_TYPES = {
    "console.css": "text/css; charset=utf-8",
    "console.js": "text/javascript; charset=utf-8",
    "icon.svg": "image/svg+xml",
}


class Assets:
    def __init__(self) -> None:
        folder = files("gateway.console") / "static"
        self._files: dict[Segments, bytes] = {(n,): (folder / n).read_bytes() for n in _TYPES}
        self._tag = f'"{sha256(b"".join(self._files.values())).hexdigest()[:16]}"'

    def serve(self, request: Request, route: Segments) -> web.Response:
        record = request.record
        if route not in self._files:
            raise Refusal(Reason.NOT_FOUND)
        if record.method not in ("GET", "HEAD"):
            raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": "GET, HEAD"})
        record.decision, record.reason = "allow", Reason.OPEN
        headers = own_headers(_TYPES[route[0]])
        headers.update({"Cache-Control": "no-cache", "ETag": self._tag})
        if request.headers.get("If-None-Match") == self._tag:
            return request.response.whole(304, headers)
        return request.response.whole(200, headers, self._files[route])
