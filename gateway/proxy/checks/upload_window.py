"""The time in which one who may only create can still finish what they have sent."""

from gateway.dav.names import LOOKUP
from gateway.paths import Segments
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.request import AuthenticatedRequest
from gateway.upstream.probes import is_missing


def wants_window(request: AuthenticatedRequest, verdict: Verdict) -> bool:
    """Whether the creator of this path would need a window to finish the job."""
    open_to_them = verdict.own_upload or verdict.window_would_add
    return bool(open_to_them and request.services.settings.upload_window)


async def open_window(request: AuthenticatedRequest, path: Segments) -> None:
    """A verdict needs the window under every reading. One that is taken gets none."""
    services, access = request.services, request.access
    mount, seconds = services.mounts.find(path), services.settings.upload_window
    assert mount is not None
    for each in (path, *mount.readings(path, LOOKUP)):
        if each == path or await is_missing(access.backend(mount), each):
            await services.store.leases.open_window(each, access.creator, seconds)
