"""PROPFIND on a server without WebDAV, made from its index pages and from HEAD."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing

from aiohttp import web

from gateway.dav.properties import ETAG, LENGTH, MODIFIED, Wanted
from gateway.listings import synthetic
from gateway.listings.completion import Completer, Terms
from gateway.listings.model import Child
from gateway.paths import Segments
from gateway.proxy.methods.visible import with_mounts
from gateway.proxy.request import RoutedRequest
from gateway.proxy.response import GrowingResponse
from gateway.proxy.transfer.own_responses import XML, own_headers
from gateway.refusals import Reason, Refusal
from gateway.upstream.plain_http import describe_children, find, needs_asking, read_page, unlistable

_PER_TURN = 1000  # entries, after which other requests have the loop


async def propfind_from_index(
    request: RoutedRequest, depth: str, wanted: Wanted
) -> web.StreamResponse:
    """The caller may see the path, and its ancestors have been checked."""
    path, services = request.target.path, request.services
    found = await find(request.backend, path, services.settings.limits.index_size)
    is_folder = found is not None and found.is_folder
    if services.mounts.below(path):
        found = Child(path[-1] if path else "", True)
    if found is None:
        raise request.access.missing(path)
    if found.is_folder and depth == "infinity":
        return request.response.whole(403, own_headers(XML), synthetic.FINITE_DEPTH)
    listed = found.is_folder and depth == "1"
    children = await visible_in_index(request, on_backend=is_folder) if listed else []
    return await _answer(request, wanted, found, children)


async def visible_in_index(request: RoutedRequest, *, on_backend: bool) -> list[Child]:
    """Nothing after this sees a hidden entry, so no request, limit or error can depend on one."""
    path, services = request.target.path, request.services
    mounted = [Child(name, True) for name in services.mounts.children(path)]
    limit = services.settings.limits.index_size
    index = await read_page(request.backend, path, limit) if on_backend else None
    if index is None and not mounted:
        raise unlistable("GET of the folder gives 404")
    listed: list[Child] = []
    if index is not None:
        is_long = len(index.names) > _PER_TURN
        listed = await asyncio.to_thread(index.described) if is_long else index.described()
    visible = await with_mounts(request, listed)
    if index is not None and index.may_list_by_script and set(visible) <= set(mounted):
        raise unlistable("the folder's page has a script, and no link to a visible entry")
    return visible


async def _answer(
    request: RoutedRequest, wanted: Wanted, subject: Child, children: Sequence[Child]
) -> web.StreamResponse:
    path = request.target.path
    completer = Completer(Terms(wanted, locks=False, repairs=True), request.record.time)

    def entry(at: Segments, child: Child) -> str:
        markup = synthetic.entry(at, child, request.urls, only_names=wanted.only_names)
        return completer.complete(synthetic.ENVELOPE, markup, child.is_folder, None)

    answer = GrowingResponse(request.response, 207, own_headers(XML))
    await answer.add(synthetic.OPENING + entry(path, subject).encode())
    async with aclosing(_batches(request, wanted, children)) as batches:
        async for batch in batches:
            await answer.add("".join(entry((*path, each.name), each) for each in batch).encode())
    return await answer.end(synthetic.CLOSING)


async def _batches(
    request: RoutedRequest, wanted: Wanted, children: Sequence[Child]
) -> AsyncGenerator[Sequence[Child], None]:
    if wanted.only_names or not any(map(wanted.has, (LENGTH, MODIFIED, ETAG))):
        for start in range(0, len(children), _PER_TURN):
            yield children[start : start + _PER_TURN]
            await asyncio.sleep(0)
        return
    limit = request.services.settings.limits.walk_entries
    if sum(map(needs_asking, children)) > limit:
        message = "This folder has too many files to ask the file server for the size of each."
        detail = f"more than limits.walk_entries ({limit:,}) files need a HEAD"
        raise Refusal(Reason.WALK_TOO_LARGE, message, detail=detail)
    described = describe_children(request.backend, request.target.path, children)
    async with aclosing(described):
        async for batch in described:
            yield batch
