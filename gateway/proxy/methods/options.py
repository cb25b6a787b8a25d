"""OPTIONS, answered from what the backend said at start, so alike for every path of a mount."""

from aiohttp import web

from gateway.proxy.methods.allow import allowed_methods
from gateway.proxy.request import AuthenticatedRequest
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal
from gateway.upstream.mount import Mount


def options(request: AuthenticatedRequest, mount: Mount | None) -> web.Response:
    """Outside the mounts, Windows must still learn that WebDAV is spoken further down."""
    services, record = request.services, request.record
    if request.access.identity.name is None and not services.settings.anonymous_options:
        raise Refusal(Reason.LOGIN_REQUIRED)
    record.decision, record.reason = "allow", Reason.OPEN
    mount = mount or max(services.mounts, key=_capability)
    headers = own_headers()
    headers["Allow"] = allowed_methods(mount)
    for classes in mount.profile.classes:
        headers.add("DAV", classes)
    if mount.profile.dav:
        headers["MS-Author-Via"] = "DAV"
    return request.response.whole(200, headers)


def _capability(mount: Mount) -> tuple[bool, ...]:
    return mount.profile.dav, mount.profile.locks, mount.profile.supplied.propfind
