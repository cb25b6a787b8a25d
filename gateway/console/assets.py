"""Style sheets, scripts and the icon. They hold no secret, and the login pages need them."""

from hashlib import sha256
from importlib.resources import files

from aiohttp import web

from gateway.paths import Segments
from gateway.proxy.request import Request
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal

_TYPES = {
    "css": "text/css; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "svg": "image/svg+xml",
}


def _type_of(name: str) -> str | None:
    return _TYPES.get(name.rpartition(".")[2])


class Assets:
    def __init__(self) -> None:
        folder = files("gateway.console") / "static"
        names = sorted(each.name for each in folder.iterdir() if _type_of(each.name))
        self._files: dict[Segments, bytes] = {(n,): (folder / n).read_bytes() for n in names}
        self._tag = f'"{sha256(b"".join(self._files.values())).hexdigest()[:16]}"'

    def serve(self, request: Request, route: Segments) -> web.Response:
        record = request.record
        if route not in self._files:
            raise Refusal(Reason.NOT_FOUND)
        if record.method not in ("GET", "HEAD"):
            raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": "GET, HEAD"})
        record.decision, record.reason = "allow", Reason.OPEN
        headers = own_headers(_type_of(route[0]))
        headers.update({"Cache-Control": "no-cache", "ETag": self._tag})
        if request.headers.get("If-None-Match") == self._tag:
            return request.response.whole(304, headers)
        return request.response.whole(200, headers, self._files[route])
