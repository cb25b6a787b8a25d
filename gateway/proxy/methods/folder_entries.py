"""A folder's visible entries as values, for the file page: PROPFIND's answer without the XML."""

from collections.abc import Sequence
from contextlib import aclosing

from gateway.dav.validators import parse_date, write_date
from gateway.listings.model import Child
from gateway.policy.permissions import LIST
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.methods.propfind_index import visible_in_index
from gateway.proxy.methods.visible import with_mounts
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import UNLISTABLE, list_by_propfind
from gateway.upstream.plain_http import describe_children, find
from gateway.upstream.probes import Kind, kind_of


async def entries(request: AuthenticatedRequest) -> list[Child] | None:
    """None if the path is a file. An index may leave out sizes and dates: see `described`."""
    access, path = request.access, request.target.path
    above_mounts = bool(request.services.mounts.below(path))
    if not (above_mounts or isinstance(request, RoutedRequest)):
        raise access.absence(Reason.NOT_FOUND, "no mount has this path")
    access.demand_visible(path, await access.verdict(path, LIST))
    if not isinstance(request, RoutedRequest):
        return await with_mounts(request, ())
    await check_ancestors(request, path, LIST)
    kind = await _kind(request)
    if kind is not Kind.FOLDER and above_mounts:
        return await with_mounts(request, ())
    if kind is Kind.MISSING:
        raise access.missing(path)
    return await _in_folder(request) if kind is Kind.FOLDER else None


async def described(request: RoutedRequest, children: Sequence[Child]) -> list[Child]:
    """Visible entries, with the sizes and dates that an index left out. Each may take a HEAD."""
    if request.backend.mount.profile.dav:
        return list(children)
    batches = describe_children(request.backend, request.target.path, children)
    async with aclosing(batches):
        return [child async for batch in batches for child in batch]


async def _kind(request: RoutedRequest) -> Kind:
    backend, path = request.backend, request.target.path
    if backend.mount.profile.dav:
        return await kind_of(backend, path)
    found = await find(backend, path, request.services.settings.limits.index_size)
    return Kind.MISSING if found is None else Kind.FOLDER if found.is_folder else Kind.FILE


async def _in_folder(request: RoutedRequest) -> list[Child]:
    backend, path = request.backend, request.target.path
    if not backend.mount.profile.dav:
        return await visible_in_index(request, on_backend=True)
    limit = request.services.settings.limits.index_size
    try:
        listed = await list_by_propfind(backend, path, limit, details=True)
    except Refusal as refusal:
        # One link that leads nowhere fails nginx's PROPFIND, but not its page.
        if refusal.reason in UNLISTABLE:
            try:
                return await visible_in_index(request, on_backend=True)
            except Refusal as of_page:
                if of_page.reason is Reason.UNFILTERABLE:  # such as for an index file
                    raise
        raise
    return await _with_set_times(request, await with_mounts(request, listed))


async def _with_set_times(request: RoutedRequest, children: list[Child]) -> list[Child]:
    """The dates that PROPFIND shows. In an outage they are the backend's, as they are there."""
    properties, folder = request.services.store.properties, request.target.path
    if not (properties.in_use and request.backend.mount.settings.complete.properties):
        return children
    try:
        records = await properties.of_folder(folder, request.access.spelling(folder))
    except Refusal:
        return children

    def dated(child: Child) -> Child:
        set_time = (record := records.record((*folder, child.name))) and record.set_time
        if set_time and set_time.stands(parse_date(child.modified), child.length):
            return child._replace(modified=write_date(set_time.seconds))
        return child

    return list(map(dated, children)) if records else children
