"""Some servers copy a folder file by file, and so leave out the folders that hold none."""

from gateway.paths import Segments, composed
from gateway.proxy.checks.subtree import Need, require_entries
from gateway.proxy.request import RoutedRequest
from gateway.upstream.folders import list_by_propfind
from gateway.upstream.probes import Kind, kind_of
from gateway.upstream.relocation import make_folder
from gateway.upstream.session import BackendSession


async def add_empty_folders(request: RoutedRequest, needs: tuple[Need, ...]) -> None:
    """After a COPY, to its destination. Raises Refusal."""
    (source, target), limits = request.paths, request.services.settings.limits
    copies = request.backend_at(target)

    async def folders(backend: BackendSession, folder: Segments) -> Segments:
        children = await list_by_propfind(backend, folder, limits.index_size)
        return tuple(child.name for child in children if child.is_folder)

    pending: list[tuple[Segments, bool]] = [((), await kind_of(copies, target) is Kind.MISSING)]
    for _ in range(limits.walk_entries):
        if not pending:
            break
        inner, missing = pending.pop()
        if missing:
            (await make_folder(copies, target + inner)).close()
        names = await folders(request.backend, source + inner)
        copied = composed(await folders(copies, target + inner)) if names and not missing else ()
        lacking = {name: True for name in names if composed((name,))[0] not in copied}
        for need in needs if lacking else ():  # they may have been made since the walk
            await require_entries(request, need, inner, lacking)
        pending += [((*inner, name), name in lacking) for name in names]
