"""The time in which one who may only create can still finish what they have sent."""

from gateway.paths import Segments
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.request import AuthenticatedRequest


def wants_window(request: AuthenticatedRequest, verdict: Verdict) -> bool:
    """Whether the creator of this path would need a window to finish the job."""
    open_to_them = verdict.own_upload or verdict.window_would_add
    return bool(open_to_them and request.services.settings.upload_window)


async def open_window(request: AuthenticatedRequest, path: Segments) -> None:
    services = request.services
    seconds = services.settings.upload_window
    await services.store.leases.open_window(path, request.access.creator, seconds)
