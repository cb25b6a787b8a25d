"""PROPFIND."""

from itertools import compress

from aiohttp import web

from gateway.dav.headers import parse_depth
from gateway.listings import synthetic
from gateway.listings.errors import unfilterable
from gateway.policy.permissions import LIST
from gateway.proxy import relay, sending, unfiltered
from gateway.proxy.answers import XML, own_headers
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors, if_header, refuse_if_missing
from gateway.proxy.receiving import read_xml
from gateway.proxy.sieve import Sieve
from gateway.refusals import Reason, Refusal

_FINITE_DEPTH = b'<?xml version="1.0"?><error xmlns="DAV:"><propfind-finite-depth/></error>'


async def propfind(exchange: Exchange) -> web.StreamResponse:
    depth, body = await _authorise(exchange)
    path = exchange.target.path
    above_mounts = bool(exchange.services.mounts.below(path))
    if above_mounts and (depth == "infinity" or not exchange.errand.mount.profile.dav):
        return await _mount_points(exchange, depth)
    await check_ancestors(exchange, path, LIST)
    headers = f"{exchange.listing_headers()}Depth: {depth}\r\n{await if_header(exchange)}"
    with await relay.ask(exchange, headers, body) as reply:
        if reply.status == 207:
            if above_mounts or not _nothing_to_hide(exchange, depth):
                return await relay.filtered(exchange, reply, depth)
            if unfiltered.can_mend(reply):
                return await unfiltered.mended(exchange, reply)
            return await relay.pass_through(exchange, reply)
        if reply.status == 404 and above_mounts:
            return await _mount_points(exchange, depth)
        if reply.status < 300:
            raise unfilterable(f"the backend answered PROPFIND with {reply.status}")
        return await relay.outcome(exchange, reply)


async def propfind_above_mounts(exchange: Exchange) -> web.StreamResponse:
    depth, _ = await _authorise(exchange)
    return await _mount_points(exchange, depth)


async def _authorise(exchange: Exchange) -> tuple[str, bytes | None]:
    access, path = exchange.access, exchange.target.path
    depth = parse_depth(exchange.header("Depth"))
    # A bad body gets the same answer on a hidden path as on a missing one, if it is on its way
    # or its length alone refuses it.
    request, limit = exchange.request, exchange.services.settings.limits.xml_body
    waits = "Expect" in request.headers and (request.content_length or 0) <= limit
    body = None if waits else await read_xml(exchange)
    access.demand_visible(path, await access.verdict(path, LIST))
    if _should_log_in(exchange):
        raise Refusal(Reason.LOGIN_REQUIRED, detail="see the setting anonymous_propfind")
    if waits:
        await refuse_if_missing(exchange)  # a hidden path gets no 100 Continue either
        body = await read_xml(exchange)
    return depth, body


def _should_log_in(exchange: Exchange) -> bool:
    """davfs2 and others never send their password if the first request works without it."""
    identity = exchange.access.identity
    if identity.name is not None or identity.folder_password is not None:
        return False
    answered = exchange.services.settings.anonymous_propfind
    if answered is None:
        answered = exchange.access.shows_all(exchange.target.path, None)
    return not answered


def _nothing_to_hide(exchange: Exchange, depth: str) -> bool:
    """Even Depth 0 needs the children shown: a folder's properties may count them."""
    return (
        exchange.dialect.known
        and exchange.errand.mount.prefixes.same
        and exchange.access.shows_all(exchange.target.path, None if depth == "infinity" else 1)
    )


async def _mount_points(exchange: Exchange, depth: str) -> web.StreamResponse:
    if depth == "infinity":  # no single backend could answer it (RFC 4918 9.1)
        return sending.whole(exchange, 403, own_headers(XML), _FINITE_DEPTH)
    path = exchange.target.path
    names = exchange.services.mounts.children(path) if depth == "1" else []
    keep = await Sieve(exchange.access, path).names(path, names)
    exchange.record.hidden = keep.count(False)
    folders = [path, *((*path, name) for name in compress(names, keep))]
    body = synthetic.multistatus(map(synthetic.collection, folders))
    return await sending.send(exchange, 207, own_headers(XML), body)
