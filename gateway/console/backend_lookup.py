"""What the file servers really hold. Nothing here is filtered: the caller must judge it."""

from contextlib import aclosing

from gateway.dav.names import check_names
from gateway.listings.index import parse_index
from gateway.paths import Segments
from gateway.policy.permissions import LIST
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.request import AuthenticatedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind, children_of, kind_of
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession


async def kind(request: AuthenticatedRequest, path: Segments) -> Kind:
    """A name that the backend would take for another one is missing."""
    if not path or request.services.mounts.below(path):
        return Kind.FOLDER
    backend = await _backend(request, path)
    if backend is None:
        return Kind.MISSING
    try:
        check_names(path[len(backend.mount.path) :], backend.mount.profile.dialect)
        await check_ancestors(request.routed(backend), path, LIST)
    except Refusal as refusal:
        if refusal.reason in (Reason.UNSAFE_NAME, Reason.NOT_FOUND):
            return Kind.MISSING
        raise
    return await kind_of(backend, path)


async def entries(request: AuthenticatedRequest, folder: Segments) -> dict[str, bool]:
    """Each name in a folder, and whether it is a folder. Stops soon after `limits.walk_entries`."""
    mounted = dict.fromkeys(request.services.mounts.children(folder), True)
    backend, limits = await _backend(request, folder), request.services.settings.limits
    if backend is None or (mounted and await kind_of(backend, folder) is not Kind.FOLDER):
        return mounted
    if not backend.mount.profile.dav:
        return await _from_index(backend, folder, limits.index_size) | mounted
    found: dict[str, bool] = {}
    async with aclosing(children_of(backend, folder)) as batches:
        async for batch in batches:
            found.update(batch)
            if len(found) > limits.walk_entries:
                break
    return found | mounted


async def _from_index(backend: BackendSession, folder: Segments, limit: int) -> dict[str, bool]:
    with await backend.send("GET", folder, True, READABLE) as reply:
        if reply.status != 200:
            message = f"The file server answered {reply.status} when asked to list this folder."
            raise Refusal(Reason.BACKEND_BROKEN, message)
        body = await read_whole(reply, limit)
    index = parse_index(body, reply.headers.get("Content-Type", ""), folder, backend.mount.prefixes)
    return dict(zip(index.names, index.folders, strict=True))


async def _backend(request: AuthenticatedRequest, path: Segments) -> BackendSession | None:
    mount, record = request.services.mounts.find(path), request.record
    if mount is None:
        return None
    if not mount.profile.detected:
        await mount.detect()
    return BackendSession(mount, f"X-Request-Id: {record.request_id}\r\n", record.user)
