"""The first step: which client is asking, and for which paths below `base_path`."""

import re

from aiohttp import hdrs

from gateway.dav.headers import parse_destination
from gateway.forwarding import Client, direct_client, forwarded_client
from gateway.paths import Target, parse_target, show, within
from gateway.proxy.request import ParsedRequest, Request
from gateway.refusals import Reason, Refusal

_REQUEST_ID = re.compile(r"[A-Za-z0-9_-]{8,64}").fullmatch


def parse(request: Request) -> ParsedRequest:
    http, record = request.http, request.record
    client = _client(request)
    record.client_ip, record.protocol = client.ip, client.protocol
    raw = http.raw_path
    try:
        target = Target(()) if raw == "*" and record.method == "OPTIONS" else parse_target(raw)
    except Refusal as refusal:
        # Without query or authority, either of which may hold a secret.
        sent = raw.partition("?")[0].rpartition("@")[2][:512]
        refusal.detail = f"{refusal.message} Sent: {sent}"
        raise
    services, response = request.services, request.response
    if services.urls.base and not services.settings.base_path_stripped:
        target = _below_base(request, target)
    elif services.urls.base and target.path == services.urls.base:
        record.detail = "if the front proxy passes base_path on, remove base_path_stripped"
    record.path = show(target.path)
    destination = None
    if record.method in ("COPY", "MOVE"):
        # A front proxy strips the target alone.
        url = parse_destination(request.header("Destination"), client.host)
        if (destination := services.urls.below_base(url)) is None:
            message = "Nothing can be copied or moved to that path."
            detail = f"{show(url.path)} is outside base_path {show(services.urls.base)}"
            raise Refusal(Reason.BAD_DESTINATION, message, detail=detail)
        record.destination = show(destination.path)
    if hdrs.EXPECT in http.headers and http.headers[hdrs.EXPECT].lower() != "100-continue":
        raise Refusal(Reason.BAD_HEADER, "Only 100-continue can be expected.", status=417)
    return ParsedRequest(
        services, http, record, response, client, target, destination, services.urls
    )


def _below_base(request: Request, url: Target) -> Target:
    urls = request.services.urls
    if (target := urls.below_base(url)) is not None:
        return target
    if request.method == "OPTIONS" and within(urls.base, url.path):
        return Target((), slash=True)  # Windows asks the server's root whether it speaks WebDAV
    sent = show(url.path).partition("#")[0][:512]  # a mangled share link has its secret after that
    detail = (
        f"{sent} is outside base_path {show(urls.base)}; "
        "if the front proxy removes that, set base_path_stripped"
    )
    raise Refusal(Reason.NOT_FOUND, detail=detail)


def _client(request: Request) -> Client:
    http, record = request.http, request.record
    headers, settings = http.headers, request.services.settings
    trusted = settings.trusted_proxies
    record.client_ip = peer = http.remote
    secure = http.protocol.ssl_context is not None
    client = direct_client(peer, secure, headers.get(hdrs.HOST, ""), trusted, settings.base_path)
    if not client.proxied:
        return client
    if _REQUEST_ID(theirs := headers.get("X-Request-Id", "")):
        record.request_id = theirs
    forwarded = (headers.getall(f"X-Forwarded-{name}", ()) for name in ("For", "Proto", "Host"))
    return forwarded_client(client, trusted, *forwarded)
