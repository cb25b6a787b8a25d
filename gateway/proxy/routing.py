"""From a request's path to its mount, and from its method to the code that judges it."""

import re
from collections.abc import Awaitable, Callable

from aiohttp import web

from gateway.dav.methods import METHODS, READS
from gateway.dav.names import check_names
from gateway.policy.permissions import LIST
from gateway.proxy import access_file, browsing, download, editing, moving, propfind, uploading
from gateway.proxy.exchange import Exchange
from gateway.proxy.options import not_allowed, options
from gateway.refusals import Reason
from gateway.upstream.errand import Errand
from gateway.upstream.mounts import Mount

Handler = Callable[[Exchange], Awaitable[web.StreamResponse]]

_HANDLERS: dict[str, Handler] = {
    "PROPFIND": propfind.propfind,
    "PUT": uploading.put,
    "MKCOL": editing.mkcol,
    "LOCK": editing.lock,
    "UNLOCK": editing.unlock,
    "PROPPATCH": editing.proppatch,
    "DELETE": moving.delete,
    "COPY": moving.copy_or_move,
    "MOVE": moving.copy_or_move,
}
_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}").fullmatch
_TRACE_ID = re.compile(r"[0-9a-f]{32}").fullmatch


async def route(exchange: Exchange) -> web.StreamResponse:
    target, record = exchange.target, exchange.record
    mount = exchange.services.mounts.find(target.path)
    if mount is None:
        return await _outside_mounts(exchange)
    exchange.errand = Errand(mount, _introduction(exchange), record.user)
    record.mount = mount.label
    if not mount.profile.detected:
        await mount.detect()
    if record.method == "OPTIONS":
        return options(exchange, mount)
    dialect = mount.profile.dialect
    if dialect.windows_names or dialect.rewrites:
        check_names(target.path[len(mount.path) :], dialect)
    if access_file.is_named(exchange):
        return await access_file.serve(exchange)
    return await _handler(exchange, mount)(exchange)


def _handler(exchange: Exchange, mount: Mount) -> Handler:
    (path, slash, *_), method = exchange.target, exchange.record.method
    if method in ("GET", "HEAD"):
        if slash or not path:
            return browsing.get_folder
        if path == mount.path or exchange.services.mounts.below(path):
            return download.to_folder
        return download.get_file
    if method in mount.settings.methods:
        return editing.mapped
    if method not in _HANDLERS:
        raise not_allowed(mount, "The gateway does not pass this method on.")
    if not mount.profile.dav and _lacks(exchange, mount):
        raise not_allowed(mount, "The file server does not speak WebDAV.")
    return _HANDLERS[method]


def _lacks(exchange: Exchange, mount: Mount) -> bool:
    """Whether a server without WebDAV surely lacks this method. Some do take PUT or DELETE."""
    if exchange.record.method == "PROPFIND":
        return not exchange.services.mounts.below(exchange.target.path)
    return mount.profile.dialect.gets_anything


async def _outside_mounts(exchange: Exchange) -> web.StreamResponse:
    access, path, method = exchange.access, exchange.target.path, exchange.record.method
    if method == "OPTIONS":
        return options(exchange, None)
    if method not in METHODS:
        raise not_allowed(None, "The gateway does not pass this method on.")
    if not exchange.services.mounts.below(path):
        if method in READS:
            raise access.absence(Reason.NOT_FOUND, "no mount has this path")
    elif method == "PROPFIND":
        return await propfind.propfind_above_mounts(exchange)
    elif method in READS:
        if path and not exchange.target.slash:
            return await download.to_folder(exchange)
        exchange.record.action = "list"
        access.demand_visible(path, await access.verdict(path, LIST))
        return await browsing.own_page(exchange)
    elif method == "MKCOL" and (await access.verdict(path, LIST)).visible:
        raise not_allowed(None, "Something is already at this path.")
    raise access.refusal(Reason.NOT_PERMITTED, "Nothing can be written here.", "outside all mounts")


def _introduction(exchange: Exchange) -> str:
    """What the gateway tells the backend about a request, in place of the client's claims."""
    request_id = exchange.record.request_id
    lines = f"X-Request-Id: {request_id}\r\nX-Forwarded-For: {exchange.client.ip or 'unknown'}\r\n"
    trace = exchange.request.headers.get("traceparent")
    if trace is not None and _TRACEPARENT(trace):
        return f"{lines}traceparent: {trace}\r\n"
    if exchange.client.proxied and not _TRACE_ID(request_id):
        return lines
    return f"{lines}traceparent: 00-{request_id}-{request_id[:16]}-00\r\n"
