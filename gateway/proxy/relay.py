"""A backend's reply, turned into the client's.

Invariant: a body passes unread only through `pass_through`, whose callers have shown that the
caller may have all of it. XML is filtered, and any other body is replaced by our own.
"""

import re
from urllib.parse import urljoin, urlsplit

from aiohttp import hdrs, web
from multidict import CIMultiDict, istr

from gateway.dav.methods import READS
from gateway.listings import synthetic
from gateway.listings.errors import unfilterable
from gateway.listings.multistatus import Batch
from gateway.paths import Target, encode, parse_href
from gateway.policy.permissions import LIST
from gateway.proxy import sending
from gateway.proxy.answers import XML, explain, own_headers, redirect
from gateway.proxy.exchange import Exchange
from gateway.proxy.sieve import Sieve
from gateway.refusals import Reason, Refusal
from gateway.upstream.headers import response_headers
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, adds_slash, is_missing
from gateway.upstream.reading import decoded, xml_filter

# Without allow-same-origin a page has no origin, and without allow-scripts it cannot act.
SANDBOX = "sandbox allow-downloads allow-popups"

_TYPE_OPTIONS, _SECURITY_POLICY = istr("X-Content-Type-Options"), istr("Content-Security-Policy")
_ABOUT_THE_BODY = (
    *("Content-Length", "Content-Type", "Content-Encoding", "Content-Range", "Accept-Ranges"),
    *("Content-MD5", "Digest", "Content-Digest", "Repr-Digest", "Content-Disposition"),
)
_VALIDATORS = ("ETag", "Last-Modified", "Expires", "Age")
_KEPT_ON_ERRORS = ("Allow", "Retry-After", "Content-Range", "DAV", "X-MSDAVEXT_Error")
_IS_XML = re.compile(r"(text|application)/xml\b", re.IGNORECASE).match


async def ask(
    exchange: Exchange, headers: str, body: bytes | None = None, slash: bool | None = None
) -> Reply:
    """Send a WebDAV request, following the redirect to a folder's slash, as clients will not."""
    method, (path, own_slash, *_) = exchange.record.method, exchange.target
    slash = own_slash if slash is None else slash
    reply = await exchange.errand.send(method, path, slash, headers, body)
    if not slash and adds_slash(reply, path):
        reply.close()
        reply = await exchange.errand.send(method, path, True, headers, body)
    return reply


async def pass_through(
    exchange: Exchange, reply: Reply, sandbox: str = SANDBOX
) -> web.StreamResponse:
    headers = response_headers(reply.headers)
    if exchange.errand.mount.settings.sandbox:
        headers[_TYPE_OPTIONS] = "nosniff"
        # Browsers do not show a sandboxed PDF, and give its scripts no origin anyway.
        if headers.getall(hdrs.CONTENT_TYPE, ()) != ["application/pdf"]:
            headers.add(_SECURITY_POLICY, sandbox)
    block = reply.whole()
    if block is not None and len(block) <= sending.SMALL:
        return sending.whole(exchange, reply.status, headers, block)
    response = await sending.begin(exchange, reply.status, headers)
    block = block or await reply.read()
    while block:
        await sending.write(exchange, block)
        block = await reply.read()
    return response


async def outcome(exchange: Exchange, reply: Reply) -> web.StreamResponse:
    """For any reply whose body the caller has no right to as it is."""
    status = reply.status
    is_xml = _IS_XML(reply.headers.get("Content-Type", "")) is not None
    if status == 207 or (exchange.record.method == "LOCK" and status in (200, 201) and is_xml):
        return await filtered(exchange, reply)
    if status in REDIRECTS:
        return await _redirected(exchange, reply)
    if status < 300 or status == 304:
        headers = _without(response_headers(reply.headers), _ABOUT_THE_BODY)
        if "Location" in reply.headers:
            made = exchange.destination or exchange.target
            headers["Location"] = encode(made.path, made.slash)
        return sending.whole(exchange, status, headers)
    await _refuse_if_missing(exchange, status)
    if is_xml and exchange.record.method != "HEAD":
        try:
            return await filtered(exchange, reply)
        except Refusal as refusal:
            if refusal.reason is not Reason.UNFILTERABLE or exchange.streaming:
                raise
    response = explain(exchange, status, "That is the file server's answer.")
    for name in _KEPT_ON_ERRORS:
        for value in reply.headers.getall(name, ()):
            response.headers.add(name, value)
    return response


async def _refuse_if_missing(exchange: Exchange, status: int) -> None:
    """A hidden path always gets the same 404, so a missing one must too."""
    errand, path = exchange.errand, exchange.target.path
    if exchange.record.method not in READS:
        if status == 404:
            raise Refusal(Reason.NOT_FOUND)
    elif status in (300, 404, 406, 410) or (status < 500 and await is_missing(errand, path)):
        raise exchange.access.missing(path)


async def filtered(exchange: Exchange, reply: Reply, depth: str = "0") -> web.StreamResponse:
    """DAV XML without the entries that the caller may not see, as it streams."""
    base, services = exchange.target.path, exchange.services
    xml = xml_filter(reply, exchange.errand.mount, base, services.settings.limits.listing_entry)
    sieve = Sieve(exchange.access, *exchange.paths)
    mounted = services.mounts.children(base) if depth == "1" else []
    covered = {(*base, name) for name in mounted}

    async def sift(batch: Batch) -> bytes:
        keep = await sieve.paths(batch.paths)
        exchange.record.hidden += keep.count(False) + batch.unmapped
        if covered:
            keep = [ok and path not in covered for ok, path in zip(keep, batch.paths, strict=True)]
        return batch.emit(keep)

    headers, held = filtered_headers(reply, XML), b""
    async for block in decoded(reply):
        held += await sift(xml.feed(block))
        # A short answer is held to its end, so that it gets a length and a fault in it a status.
        if len(held) > sending.SMALL:
            if exchange.streaming is None:
                await sending.begin(exchange, reply.status, headers)
            await sending.write(exchange, held)
            held = b""
    shown = zip(mounted, await sieve.names(base, mounted) if mounted else (), strict=True)
    held += await sift(
        xml.finish(b"".join(synthetic.collection((*base, n)) for n, ok in shown if ok))
    )
    if exchange.streaming is None:
        return await sending.send(exchange, reply.status, headers, held)
    await sending.write(exchange, held)
    return exchange.streaming


def filtered_headers(reply: Reply, content_type: str) -> CIMultiDict[str]:
    """Nothing that describes the backend's body holds for ours."""
    headers = _without(response_headers(reply.headers), _ABOUT_THE_BODY + _VALIDATORS)
    headers.update(own_headers(content_type))
    return headers


def _without(headers: CIMultiDict[str], names: tuple[str, ...]) -> CIMultiDict[str]:
    for name in names:
        headers.popall(name, None)
    return headers


async def _redirected(exchange: Exchange, reply: Reply) -> web.StreamResponse:
    location = reply.headers.get("Location", "")
    target = public_target(exchange, location)
    if target is None:
        raise unfilterable("the backend redirects to a place outside the mount")
    if not (await exchange.access.verdict(target.path, LIST)).visible:
        raise exchange.access.missing(exchange.target.path)
    return redirect(exchange, reply.status, encode(target.path, target.slash))


def public_target(exchange: Exchange, reference: str) -> Target | None:
    """The public path for a URL in a backend's header; None if it lies outside the mount."""
    mount, (path, slash, *_) = exchange.errand.mount, exchange.target
    try:
        url = urlsplit(urljoin(mount.url(path, slash), reference))
    except ValueError:
        return None
    # The port says nothing: nginx puts in its own, whatever we connected to.
    found = parse_href(url.path or "/") if url.hostname == mount.settings.backend.host else None
    public = None if found is None else mount.prefixes.to_public(found.path)
    return None if found is None or public is None else Target(public, found.slash)
