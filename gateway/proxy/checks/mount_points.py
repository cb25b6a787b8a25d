"""Mounts, the folders that lead to them and a caller's root belong to the configuration."""

from gateway.dav.reserved import TRASH
from gateway.paths import Segments, fold_path, show, within
from gateway.proxy.checks.subtree import HOLDS_PROTECTED
from gateway.proxy.request import ParsedRequest, Request
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import is_missing
from gateway.upstream.session import BackendSession


def check_no_mounts(request: ParsedRequest, path: Segments) -> None:
    if any(within(mount.path, path) for mount in request.services.mounts):
        detail = f"a mount lies at or below {show(path)}"
    elif path == request.urls.root:
        detail = f"{show(path)} is the caller's root"
    else:
        return
    message = "This folder is part of the gateway's layout, which only its configuration changes."
    raise Refusal(Reason.NOT_PERMITTED, message, detail=detail)


async def reserved_in(
    request: Request, backend: BackendSession, folder: Segments
) -> Segments | None:
    """A trash or an unfinished copy, which the backend would take along with the folder."""
    services, store, top = request.services, request.services.store, fold_path(folder)
    places = services.mounts.trashes_in(backend.mount, folder, deep=True)
    places += await store.trashes.all() if backend.mount.may_have_trash else []
    places += await store.staging.all() if services.mounts.span_backends else []
    for place in places:
        if within(fold_path(place), top) and not await is_missing(
            backend, folder + place[len(top) :]
        ):
            return place
    return None


async def check_nothing_reserved(
    request: Request, backend: BackendSession, folder: Segments
) -> None:
    """For a folder that is to go."""
    if (place := await reserved_in(request, backend, folder)) is None:
        return
    if place[-1] != TRASH:
        message = "Something is being copied into this folder."
        raise Refusal(Reason.BUSY_PATH, message, detail=show(place), headers={"Retry-After": "5"})
    raise Refusal(Reason.RESERVED_NAME, HOLDS_PROTECTED, detail=f"{show(place)} is a trash")
