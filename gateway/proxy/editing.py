"""MKCOL, LOCK, UNLOCK, PROPPATCH, and the methods that a mount maps itself."""

from functools import partial

from aiohttp import web

from gateway.dav.bodies import NAMESPACE, check_xml, requested_mark
from gateway.dav.headers import parse_depth
from gateway.listings import synthetic
from gateway.paths import encode
from gateway.policy import permissions
from gateway.policy.permissions import CREATE, DOWNLOAD, LIST, MODIFY
from gateway.proxy import relay
from gateway.proxy.answers import XML, own_headers
from gateway.proxy.claims import claim, may_write, open_window, wants_window
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors, if_header
from gateway.proxy.ledger import Begin, recorded, succeeded, tracks_files
from gateway.proxy.options import not_allowed
from gateway.proxy.receiving import read_body, read_xml, upload
from gateway.proxy.sending import whole
from gateway.proxy.sharing import set_mark
from gateway.proxy.walk import Need, require_below
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind, kind_of

_MARK_SET = (
    '<response xmlns="DAV:"><href>{href}</href><propstat><prop>'
    f'<visibility xmlns="{NAMESPACE}"/></prop>'
    "<status>HTTP/1.1 200 OK</status></propstat></response>"
)


async def mkcol(exchange: Exchange) -> web.StreamResponse:
    access, errand, path = exchange.access, exchange.errand, exchange.target.path
    verdict = await access.verdict(path, CREATE)
    if not verdict.allowed & CREATE:
        # rclone makes every parent before an upload, and takes only 405 for "it is there".
        seen = await access.verdict(path, LIST)
        if seen.visible and await _is_folder(exchange):
            access.demand_visible(path, seen)
            raise _exists(exchange)
    access.demand(path, CREATE, verdict)
    await check_ancestors(exchange, path, CREATE)
    window, tracked = wants_window(exchange, verdict), tracks_files(exchange)
    ask = window or tracked or exchange.dialect.repeats_mkcol or path == errand.mount.path
    if exchange.services.mounts.below(path) or (
        ask and await kind_of(errand, path) is not Kind.MISSING
    ):
        raise _exists(exchange)
    body = await _mkcol_body(exchange)
    headers = exchange.forwarded_headers() + await if_header(exchange)
    files = exchange.services.store.files
    begins: list[Begin] = [partial(files.begin_mkcol, path, new=True)] if tracked else []
    send = partial(relay.ask, exchange, headers, body, slash=True)
    with await recorded(exchange, begins, send) as reply:
        if window and succeeded(reply):
            await open_window(exchange, path)
        return await relay.outcome(exchange, reply)


async def _is_folder(exchange: Exchange) -> bool:
    path = exchange.target.path
    if exchange.services.mounts.below(path):
        return True
    return await kind_of(exchange.errand, path) is Kind.FOLDER


def _exists(exchange: Exchange) -> Refusal:
    return not_allowed(exchange.errand.mount, "Something is already at this path.")


async def _mkcol_body(exchange: Exchange) -> bytes | None:
    limits = exchange.services.settings.limits
    body = await read_body(exchange, limits.xml_body)
    if body and "xml" not in exchange.request.content_type:
        raise Refusal(Reason.BAD_BODY, "The body of MKCOL can only be XML.", status=415)
    if body:
        check_xml(body, limits.xml_depth)
    return body or None


async def lock(exchange: Exchange) -> web.StreamResponse:
    """Locking a free path creates an empty file there."""
    access, errand, path = exchange.access, exchange.errand, exchange.target.path
    depth = parse_depth(exchange.header("Depth"))
    window = wants_window(exchange, await may_write(exchange, path))
    if exchange.services.mounts.below(path) and await kind_of(errand, path) is Kind.MISSING:
        raise not_allowed(errand.mount, "This folder only leads to others, and cannot be locked.")
    tracked = tracks_files(exchange)
    headers = f"{exchange.forwarded_headers()}Depth: {depth}\r\n{await if_header(exchange)}"
    unproven = depth != "0" and not access.proves(path, MODIFY)
    async with claim(exchange, errand, path, ask=window or tracked or unproven) as claimed:
        if unproven and claimed.kind is Kind.FOLDER:
            await require_below(exchange, errand, path, Need(path, MODIFY))
        body = await read_xml(exchange)
        new = claimed.kind is Kind.MISSING and body is not None
        begins: list[Begin] = []
        if new and tracked:
            files = exchange.services.store.files
            begins.append(partial(files.begin_put, path, access.identity.name, None, True))
        claimed.check_held()
        with await recorded(exchange, begins, partial(relay.ask, exchange, headers, body)) as reply:
            if new and window and succeeded(reply):
                await open_window(exchange, path)
            return await relay.outcome(exchange, reply)


async def unlock(exchange: Exchange) -> web.StreamResponse:
    await _require_modify(exchange)
    return await _forward(exchange, None)


async def proppatch(exchange: Exchange) -> web.StreamResponse:
    await _require_modify(exchange)
    path, services = exchange.target.path, exchange.services
    body = await read_body(exchange, services.settings.limits.xml_body)
    mark = requested_mark(body, services.settings.limits.xml_depth)
    if mark is None:
        return await _forward(exchange, body)
    await set_mark(exchange, exchange.errand, path, mark)
    response = _MARK_SET.format(href=encode(path, exchange.target.slash)).encode()
    return whole(exchange, 207, own_headers(XML), synthetic.multistatus([response]))


async def _require_modify(exchange: Exchange) -> None:
    await exchange.access.require(exchange.target.path, MODIFY)
    await check_ancestors(exchange, exchange.target.path, MODIFY)


async def _forward(exchange: Exchange, body: bytes | None) -> web.StreamResponse:
    headers = exchange.forwarded_headers() + await if_header(exchange)
    with await relay.ask(exchange, headers, body) as reply:
        return await relay.outcome(exchange, reply)


async def mapped(exchange: Exchange) -> web.StreamResponse:
    """We do not know what such a method touches, so it needs its permissions on all below."""
    access, errand, (path, slash, *_) = exchange.access, exchange.errand, exchange.target
    method, settings = exchange.record.method, errand.mount.settings
    needs = permissions.parse(settings.methods[method])
    verdict = await access.verdict(path, needs | DOWNLOAD)
    access.demand(path, needs, verdict)
    await check_ancestors(exchange, path, needs | DOWNLOAD)
    proven = access.proves(path, needs | LIST | DOWNLOAD)
    is_folder = proven or await kind_of(errand, path) is Kind.FOLDER
    if is_folder and not access.proves(path, needs):
        await require_below(exchange, errand, path, Need(path, needs))
    headers = exchange.listing_headers() + await if_header(exchange)
    if (depth := exchange.header("Depth")) is not None:
        headers += f"Depth: {parse_depth(depth)}\r\n"
    body = await upload(exchange, settings.max_upload)
    with await errand.send(method, path, slash, headers, body) as reply:
        # Several servers answer POST as GET.
        readable = verdict.allowed & DOWNLOAD and (proven or not is_folder)
        if reply.status == 200 and readable:
            return await relay.pass_through(exchange, reply)
        return await relay.outcome(exchange, reply)
