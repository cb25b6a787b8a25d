"""The last steps: from a request's path to its mount, and from its method to its handler."""

import re
from collections.abc import Awaitable, Callable

from aiohttp import web

from gateway.dav.methods import METHODS, READS
from gateway.dav.names import LOOKUP, NEW_NAME
from gateway.dav.traits import Trait
from gateway.policy.permissions import LIST
from gateway.proxy.authorization.readings import is_ordinary
from gateway.proxy.checks.spelling import check_spelling
from gateway.proxy.methods import access_file
from gateway.proxy.methods.allow import not_allowed
from gateway.proxy.methods.copy import copy
from gateway.proxy.methods.delete import delete
from gateway.proxy.methods.extension import extension
from gateway.proxy.methods.get import get_file, to_folder
from gateway.proxy.methods.get_folder import get_folder, own_page
from gateway.proxy.methods.lock import lock
from gateway.proxy.methods.mkcol import mkcol
from gateway.proxy.methods.move import move
from gateway.proxy.methods.options import options
from gateway.proxy.methods.propfind import propfind, propfind_above_mounts
from gateway.proxy.methods.proppatch import proppatch
from gateway.proxy.methods.put import put
from gateway.proxy.methods.unlock import unlock
from gateway.proxy.request import AuthenticatedRequest, ParsedRequest, RoutedRequest
from gateway.refusals import Reason
from gateway.upstream.mount import Mount
from gateway.upstream.session import BackendChanged, BackendSession
from gateway.upstream.survey import LIFETIME, keep_current, look_for_dav

MethodHandler = Callable[[RoutedRequest], Awaitable[web.StreamResponse]]

_HANDLERS: dict[str, MethodHandler] = {
    "PROPFIND": propfind,
    "PROPPATCH": proppatch,
    "PUT": put,
    "MKCOL": mkcol,
    "DELETE": delete,
    "COPY": copy,
    "MOVE": move,
    "LOCK": lock,
    "UNLOCK": unlock,
}
_CREATING = ("PUT", "MKCOL", "LOCK")
_TRACEPARENT = re.compile(r"00-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}").fullmatch
_TRACE_ID = re.compile(r"[0-9a-f]{32}").fullmatch


def route(request: AuthenticatedRequest) -> RoutedRequest | None:
    """None if no mount has the request's path."""
    mount = request.services.mounts.find(request.target.path)
    if mount is None:
        return None
    request.record.mount = mount.label
    caller = _tracing_headers(request), request.record.user, request.access.login
    return request.routed(BackendSession(mount, *caller))


async def dispatch(request: RoutedRequest, again: bool = True) -> web.StreamResponse:
    backend, record, path = request.backend, request.record, request.target.path
    mount = backend.mount
    if record.time - mount.surveyed > LIFETIME or not again:
        await keep_current(backend)
    if record.method not in ("GET", "HEAD") and not mount.profile.dav:
        await look_for_dav(backend)
    if record.method == "OPTIONS":
        return options(request, mount)
    try:
        if not (mount.profile.literal and is_ordinary(path)):
            use = NEW_NAME if record.method in _CREATING else LOOKUP
            await check_spelling(request, backend, path, use)
        return await _handler(request, mount)(request)
    except BackendChanged:  # only GET and HEAD raise it, before they answer
        if not again:
            raise
        return await dispatch(request, again=False)
    finally:
        record.backend_ms = backend.seconds * 1000


async def prepare(request: RoutedRequest) -> None:
    """What `dispatch` does before a PROPFIND's handler."""
    backend = request.backend
    await keep_current(backend)
    if not backend.mount.profile.dav:
        await look_for_dav(backend)
    await check_spelling(request, backend, request.target.path, LOOKUP)


def _handler(request: RoutedRequest, mount: Mount) -> MethodHandler:
    if access_file.is_named(request):
        return access_file.serve
    path, method = request.target.path, request.record.method
    if method in ("GET", "HEAD"):
        if request.target.slash:
            return get_folder
        if path in (mount.path, request.urls.root) or request.services.mounts.below(path):
            return to_folder
        return get_file
    if method in mount.settings.methods:
        return extension
    if method not in _HANDLERS:
        raise not_allowed(mount, "The gateway does not pass this method on.")
    if not mount.profile.dav and _lacks(request, mount):
        raise not_allowed(mount, "The file server does not speak WebDAV.")
    return _HANDLERS[method]


def _lacks(request: RoutedRequest, mount: Mount) -> bool:
    """Whether a server without WebDAV surely lacks this method. Some do take PUT or DELETE."""
    if request.method == "PROPFIND":
        below = request.services.mounts.below(request.target.path)
        return not (mount.profile.supplied.propfind or below)
    if request.method == "COPY" and request.spans_backends:
        return False  # it only has to serve the files
    return Trait.GETS_ANYTHING in mount.profile.certain


async def serve_outside_mounts(request: AuthenticatedRequest) -> web.StreamResponse:
    access, path, method = request.access, request.target.path, request.method
    if method == "OPTIONS":
        return options(request, None)
    if method not in METHODS:
        raise not_allowed(None, "The gateway does not pass this method on.")
    if not request.services.mounts.below(path):
        if method in READS:
            raise access.absence(Reason.NOT_FOUND, "no mount has this path")
    elif method == "PROPFIND":
        return await propfind_above_mounts(request)
    elif method in READS:
        if not request.target.slash:
            return await to_folder(request)
        request.record.action = "list"
        access.demand_visible(path, await access.verdict(path, LIST))
        return await own_page(request)
    elif method == "MKCOL" and (await access.verdict(path, LIST)).visible:
        raise not_allowed(None, "Something is already at this path.")
    raise access.refusal(Reason.NOT_PERMITTED, "Nothing can be written here.", "outside all mounts")


def _tracing_headers(request: ParsedRequest) -> str:
    """What the gateway tells the backend about a request, in place of the client's claims."""
    request_id = request.record.request_id
    lines = f"X-Request-Id: {request_id}\r\nX-Forwarded-For: {request.client.ip or 'unknown'}\r\n"
    trace = request.http.headers.get("traceparent")
    if trace is not None and _TRACEPARENT(trace):
        return f"{lines}traceparent: {trace}\r\n"
    if request.client.proxied and not _TRACE_ID(request_id):
        return lines
    return f"{lines}traceparent: 00-{request_id}-{request_id[:16]}-00\r\n"
