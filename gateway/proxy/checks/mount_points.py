"""Mounts, and the folders that lead to them, belong to the configuration."""

from gateway.paths import Segments, show, within
from gateway.proxy.request import Request
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import is_missing
from gateway.upstream.session import BackendSession


def check_no_mounts(request: Request, path: Segments) -> None:
    if any(within(mount.path, path) for mount in request.services.mounts):
        message = (
            "This folder is part of the gateway's layout, which only its configuration changes."
        )
        raise Refusal(
            Reason.NOT_PERMITTED, message, detail=f"a mount lies at or below {show(path)}"
        )


async def holds_trash(request: Request, backend: BackendSession, path: Segments) -> bool:
    places = request.services.mounts.trashes_in(backend.mount, path, deep=True)
    return not all([await is_missing(backend, place) for place in places])


async def check_no_trash(request: Request, backend: BackendSession, path: Segments) -> None:
    """For a folder that is to go. Where mounts overlap, it may hold another's root."""
    if await holds_trash(request, backend, path):
        message = "The folder holds something that you may not do this with."
        detail = f"the trash of another mount lies below {show(path)}"
        raise Refusal(Reason.RESERVED_NAME, message, detail=detail)
