"""Requests from other sites' pages: forgery, and the sites that the `cors` setting lets in.

A browser adds cookies and remembered passwords to what any site makes it send. So another site acts
only with credentials that its own script sends, and Access-Control-Allow-Credentials is never sent.
"""

import re

from aiohttp import hdrs, web
from multidict import CIMultiDict, CIMultiDictProxy

from gateway.dav.methods import METHODS, SAFE
from gateway.identity.model import Identity
from gateway.proxy.request import ParsedRequest, Request
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal

_EXPOSED = (
    "Accept-Ranges, Allow, Content-Disposition, Content-Length, Content-Range, DAV, Date, ETag, "
    "Last-Modified, Location, Lock-Token, MS-Author-Via, OC-ETag, Preference-Applied, Retry-After, "
    "Timeout, WWW-Authenticate, X-OC-MTime, X-Request-Id"
)
_PREFLIGHT_SECONDS = 600
_TOKENS = re.compile(r"[\w!#$%&'+.^`|~, -]*", re.ASCII).fullmatch
_BEARER = re.compile(r"\s*bearer +\S", re.IGNORECASE).match
# A form can POST these, with a remembered password and no preflight.
_FORM_TYPES = ("", "application/x-www-form-urlencoded", "multipart/form-data", "text/plain")


def _is_listed(request: Request) -> bool:
    origin, cors = request.headers.get(hdrs.ORIGIN), request.services.settings.cors
    return origin is not None and cors is not None and cors.admits(origin)


def is_foreign(request: ParsedRequest) -> bool:
    origin, client = request.header("Origin"), request.client
    if origin is None:
        return False
    # Behind a TLS proxy that we were not told to trust, the browser's scheme is https.
    own = {f"{scheme}://{client.host}" for scheme in (client.protocol, "https")}
    own |= {url.removesuffix(":443" if url.startswith("https") else ":80") for url in own}
    return origin.lower() not in own


def share_answer(request: Request) -> None:
    """Let a listed site read the answer, be it a refusal, and no cache give it another's."""
    add = request.response.add_header
    if request.services.settings.cors is not None:
        add(hdrs.VARY, "Origin")
    if _is_listed(request):
        add(hdrs.ACCESS_CONTROL_ALLOW_ORIGIN, request.headers[hdrs.ORIGIN])
        add(hdrs.ACCESS_CONTROL_EXPOSE_HEADERS, _EXPOSED)


def is_preflight(request: Request) -> bool:
    return request.method == "OPTIONS" and hdrs.ACCESS_CONTROL_REQUEST_METHOD in request.headers


def preflight(request: ParsedRequest) -> web.Response:
    """The same for every path. It has no credentials, and no backend is asked."""
    record, sent = request.record, request.headers
    if not _is_listed(request):
        raise _foreign(request, "Another site may not use this server.", "is not in cors.origins")
    names = ", ".join(sent.getall(hdrs.ACCESS_CONTROL_REQUEST_HEADERS, ()))
    if not _TOKENS(names):
        raise Refusal(Reason.BAD_HEADER, "Access-Control-Request-Headers must list header names.")
    mapped = {method for mount in request.services.mounts for method in mount.settings.methods}
    headers = own_headers()
    headers[hdrs.ACCESS_CONTROL_ALLOW_METHODS] = ", ".join(sorted({*METHODS, *mapped}))
    headers[hdrs.ACCESS_CONTROL_ALLOW_HEADERS] = names
    headers[hdrs.ACCESS_CONTROL_MAX_AGE] = str(_PREFLIGHT_SECONDS)
    if "Access-Control-Request-Private-Network" in sent:
        headers["Access-Control-Allow-Private-Network"] = "true"
    record.decision, record.reason, record.detail = "allow", Reason.OPEN, "a CORS preflight"
    return request.response.whole(204, headers)


def check_console(request: ParsedRequest) -> None:
    """For a request from another site to the gateway's own pages or API."""
    if request.method not in SAFE or is_preflight(request) or _is_listed(request):
        message = "Another site may not use the console or its API."
        raise _foreign(request, message, "may not use the console or its API")


def credentials(request: ParsedRequest) -> CIMultiDictProxy[str]:
    """The headers by which a request from another site may log in. Refuses a forged write."""
    headers, listed = request.headers, _is_listed(request)
    if request.method in SAFE:
        if not listed:  # the site cannot read the answer
            return headers
    elif not _BEARER(headers.get(hdrs.AUTHORIZATION, "")):  # which no browser sends by itself
        message = "Another site may not change anything here."
        if not listed:
            raise _foreign(request, message, "is not in cors.origins")
        media_type = headers.get(hdrs.CONTENT_TYPE, "").partition(";")[0].strip().lower()
        if request.method == "POST" and media_type in _FORM_TYPES:
            raise _foreign(request, message, "sent a POST that a form could have sent")
    own = CIMultiDict(headers)
    own.popall(hdrs.COOKIE, None)
    return CIMultiDictProxy(own)


def check_vouched(request: ParsedRequest, identity: Identity) -> None:
    """A front proxy may have logged the browser in by a cookie of its own."""
    if identity.source != "proxy" or identity.key is not None:
        return
    if request.method not in SAFE or _is_listed(request):
        headers = request.headers
        if hdrs.COOKIE in headers or hdrs.AUTHORIZATION not in headers or not _is_listed(request):
            message = "Another site may not use this browser's login."
            raise _foreign(request, message, "may be using the front proxy's session")


def _foreign(request: Request, message: str, why: str) -> Refusal:
    origin = request.headers[hdrs.ORIGIN][:256]
    return Refusal(Reason.FOREIGN_ORIGIN, message, detail=f"the origin {origin} {why}")
