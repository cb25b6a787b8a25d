"""The entries of a listing that the gateway writes itself."""

from collections.abc import Sequence
from itertools import compress

from gateway.listings.model import Child
from gateway.proxy.authorization.entry_filter import EntryFilter
from gateway.proxy.request import AuthenticatedRequest


async def with_mounts(request: AuthenticatedRequest, listed: Sequence[Child]) -> list[Child]:
    """What the caller may see of `listed`, and of the mounts in the folder."""
    path = request.target.path
    mounted = (Child(name, True) for name in request.services.mounts.children(path))
    children = {child.name: child for child in (*listed, *mounted)}
    keep = await EntryFilter(request.access, path).names(path, list(children))
    request.record.hidden = keep.count(False)
    return list(compress(children.values(), keep))
