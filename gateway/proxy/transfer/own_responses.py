"""What the answers that the gateway makes itself have in common."""

from functools import lru_cache

from aiohttp import web
from multidict import CIMultiDict

from gateway.proxy.request import Request

HTML = "text/html; charset=utf-8"
XML = "application/xml; charset=utf-8"
NOT_STORED = "private, no-store"
OWN_PAGE_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


def own_headers(content_type: str | None = None) -> CIMultiDict[str]:
    """For an answer that was made for this caller alone."""
    return _own_headers(content_type).copy()


@lru_cache(maxsize=16)
def _own_headers(content_type: str | None) -> CIMultiDict[str]:
    headers = CIMultiDict({"Cache-Control": NOT_STORED})
    if content_type is not None:
        headers["Content-Type"] = content_type
        headers["X-Content-Type-Options"] = "nosniff"
        headers["Content-Security-Policy"] = OWN_PAGE_POLICY
    return headers


def redirect(request: Request, status: int, location: str) -> web.Response:
    headers = own_headers()
    headers["Location"] = location
    return request.response.whole(status, headers)
