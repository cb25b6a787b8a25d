"""What the file servers really hold. Nothing here is filtered: the caller must judge it."""

from contextlib import aclosing

from gateway.dav.reserved import is_reserved
from gateway.paths import Segments
from gateway.policy.permissions import LIST
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.request import AuthenticatedRequest
from gateway.proxy.sharing_actions import checked_backend
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import read_index
from gateway.upstream.probes import Kind, children_of, kind_of


async def kind(request: AuthenticatedRequest, path: Segments) -> Kind:
    """A name that the backend would take for another one is missing."""
    if not path or request.services.mounts.below(path):
        return Kind.FOLDER
    try:
        backend = await checked_backend(request, path)
        if backend is None:
            return Kind.MISSING
        await check_ancestors(request.routed(backend), path, LIST)
    except Refusal as refusal:
        if refusal.reason in (Reason.UNSAFE_NAME, Reason.NOT_FOUND, Reason.RESERVED_NAME):
            return Kind.MISSING
        raise
    return await kind_of(backend, path)


async def entries(request: AuthenticatedRequest, folder: Segments) -> dict[str, bool]:
    """Each name in a folder, and whether it is a folder. Stops soon after `limits.walk_entries`."""
    mounted = dict.fromkeys(request.services.mounts.children(folder), True)
    backend, limits = await checked_backend(request, folder), request.services.settings.limits
    if backend is None or (mounted and await kind_of(backend, folder) is not Kind.FOLDER):
        return mounted
    if not backend.mount.profile.dav:
        index = await read_index(backend, folder, limits.index_size)
        return {c.name: c.is_folder for c in index.children if not is_reserved(c.name)} | mounted
    found: dict[str, bool] = {}
    async with aclosing(children_of(backend, folder)) as batches:
        async for batch in batches:
            found.update((c.name, c.is_folder) for c in batch if not is_reserved(c.name))
            if len(found) > limits.walk_entries:
                break
    return found | mounted
