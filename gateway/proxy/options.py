"""OPTIONS, answered from what the backend said at start, so alike for every path of a mount."""

from aiohttp import web

from gateway.dav.methods import METHODS
from gateway.proxy.answers import own_headers
from gateway.proxy.exchange import Exchange
from gateway.proxy.sending import whole
from gateway.refusals import Reason, Refusal
from gateway.upstream.mounts import Mount

_PLAIN = ("OPTIONS", "GET", "HEAD")


def options(exchange: Exchange, mount: Mount | None) -> web.Response:
    """Outside the mounts, Windows must still learn that WebDAV is spoken further down."""
    services, record = exchange.services, exchange.record
    if exchange.access.identity.name is None and not services.settings.anonymous_options:
        raise Refusal(Reason.LOGIN_REQUIRED)
    record.decision, record.reason = "allow", Reason.OPEN
    mount = mount or max(services.mounts, key=lambda m: (m.profile.dav, m.profile.locks))
    headers = own_headers()
    headers["Allow"] = allowed_methods(mount)
    for classes in mount.profile.classes:
        headers.add("DAV", classes)
    if mount.profile.dav:
        headers["MS-Author-Via"] = "DAV"
    return whole(exchange, 200, headers)


def allowed_methods(mount: Mount) -> str:
    profile = mount.profile
    methods = [m for m in METHODS if profile.locks or "LOCK" not in m] if profile.dav else _PLAIN
    return ", ".join((*methods, *mount.settings.methods))


def not_allowed(mount: Mount | None, message: str) -> Refusal:
    allowed = "OPTIONS, GET, HEAD, PROPFIND" if mount is None else allowed_methods(mount)
    return Refusal(Reason.METHOD_NOT_ALLOWED, message, headers={"Allow": allowed})
