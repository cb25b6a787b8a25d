"""GET and HEAD of a folder: its filtered index, its index file, or our own page."""

import asyncio
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import TypeVar

from aiohttp import web

from gateway.dav.traits import Trait
from gateway.listings.errors import unfilterable
from gateway.listings.index import parse_index
from gateway.listings.model import Child
from gateway.listings.page import ROW_SIZE, render_page
from gateway.paths import Segments
from gateway.policy.permissions import DOWNLOAD, LIST
from gateway.proxy.authorization.entry_filter import EntryFilter
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.methods.get import fetch, sees_whole_mount
from gateway.proxy.methods.visible import with_mounts
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.transfer import relay, unfiltered
from gateway.proxy.transfer.own_responses import HTML, own_headers
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import (
    UNLISTABLE,
    index_file,
    is_fallback,
    is_stored_file,
    list_by_propfind,
    may_be_file,
)
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, Kind, head, kind_of
from gateway.upstream.reading import read_whole
from gateway.upstream.session import BackendChanged
from gateway.upstream.type_maps import may_be_mapped

# Any other parameter may ask for an archive, a search, or a page that counts hidden rows.
_SORT_KEY = re.compile(r"(?:C|O|sort|order)=[A-Za-z_]{1,20}").fullmatch
# The server's own page may sort and search by script; the sandbox still denies it an origin.
_SANDBOX_WITH_SCRIPTS = f"{relay.SANDBOX} allow-scripts"
_MOST_IN_LOOP = 256 * 1024

T = TypeVar("T")


async def get_folder(request: RoutedRequest) -> web.StreamResponse:
    access, path = request.access, request.target.path
    request.record.action = "list"
    verdict = await access.verdict(path, LIST)
    access.demand_visible(path, verdict)
    await check_ancestors(request, path, LIST | DOWNLOAD)
    backend = request.backend
    if may_be_mapped(backend.mount, path) and await kind_of(backend, path) is not Kind.FOLDER:
        if request.services.mounts.below(path):
            return await own_page(request)
        raise access.missing(path)
    query = _sort_query(request.target.query)
    readable = bool(verdict.allowed & DOWNLOAD)
    if readable and _nothing_to_hide(request):
        return await _as_it_is(request, query)
    try:
        return await _filtered(request, query)
    except Refusal as refusal:
        if refusal.reason is not Reason.UNFILTERABLE or request.response.streaming:
            raise
        if (page := await _page_by_propfind(request)) is not None:
            return page
        if readable and sees_whole_mount(request) and _has_only_its_own(request):
            return await _as_it_is(request, query)
        raise


async def _filtered(request: RoutedRequest, query: str) -> web.StreamResponse:
    # Also for HEAD: only the filtered body can say what its headers are.
    path, headers = request.target.path, request.listing_headers()
    with await request.backend.send("GET", path, True, headers, query=query) as reply:
        if reply.status == 200:
            return await _listing_or_file(request, reply)
        if reply.status == 207:
            return await relay.filtered(request, reply, "1")
        if reply.status < 300:
            raise unfilterable(f"the backend answered GET of a folder with {reply.status}")
        return await _without_index(request, reply)


async def _as_it_is(request: RoutedRequest, query: str) -> web.StreamResponse:
    backend, path, method = request.backend, request.target.path, request.method
    headers = request.forwarded_headers()
    with await backend.send(method, path, True, headers, query=query) as reply:
        if backend.doubts != backend.mount.doubts:
            raise BackendChanged
        if reply.status in (412, 416):
            return await relay.outcome(request, reply)
        if reply.status not in (200, 206, 304):
            return await _without_index(request, reply)
        generated = (method, reply.status) == ("GET", 200) and not may_be_file(backend, reply)
        if generated and unfiltered.can_escape(reply):
            return await unfiltered.escaped(request, reply)
        return await relay.pass_through(request, reply, _sandbox(request, reply))


async def _without_index(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    if (page := await _page_by_propfind(request)) is not None:
        return page
    if reply.status == 404 and request.services.mounts.below(request.target.path):
        return await own_page(request)
    return await relay.outcome(request, reply)


def _sort_query(query: str) -> str:
    kept = "&".join(filter(_SORT_KEY, re.split("[&;]", query)[:8]))
    return f"?{kept}" if kept else ""


def _has_only_its_own(request: RoutedRequest) -> bool:
    """No mount is to be added to the backend's page, and no reserved name to be taken out."""
    path, mounts = request.target.path, request.services.mounts
    return not (
        mounts.below(path) or mounts.may_list_reserved(request.backend.mount, path, deep=False)
    )


def _nothing_to_hide(request: RoutedRequest) -> bool:
    path = request.target.path
    if not request.prefixes.same or not _has_only_its_own(request):
        return False
    # An unknown server's page may name anything that it holds, and icons lie outside the policy.
    if not request.dialect.known or request.dialect.loads_assets:
        return False
    if request.access.identity.name is None and not request.access.proves((), DOWNLOAD):
        return False  # the browser's request for an icon would provoke a login prompt
    return request.access.proves(path, LIST | DOWNLOAD, 1)


def _sandbox(request: RoutedRequest, reply: Reply) -> str:
    """Scripts may run only in a page that holds nothing written by a user."""
    generated = not request.dialect.inlines and not may_be_file(request.backend, reply)
    return _SANDBOX_WITH_SCRIPTS if generated else relay.SANDBOX


async def _listing_or_file(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    backend, path = request.backend, request.target.path
    # Some servers serve /file for /file/; lighttpd without validators, if it knows no type for it.
    doubtful = may_be_file(backend, reply) or request.backend_may(Trait.EXTRA_PATH)
    if doubtful and await kind_of(backend, path) is Kind.FILE:
        raise request.access.missing(path)
    if name := await index_file(backend, path, reply):
        reply.close()
        return await _index_file(request, (*path, name))
    if is_stored_file(backend, reply):
        raise unfilterable("the backend serves a file for this folder: set `index_files`")
    if not backend.mount.profile.dav and await is_fallback(backend, path, reply):
        request.record.detail = "the backend serves one page for any name here"
        raise request.access.missing(path)
    return await _listing(request, reply)


async def _index_file(request: RoutedRequest, index: Segments) -> web.StreamResponse:
    access = request.access
    verdict = await access.verdict(index, DOWNLOAD)
    if verdict.allowed & DOWNLOAD:
        request.record.action = "download"
        access.demand(index, DOWNLOAD, verdict)
        known = request.dialect.known
        by_folder = not known and (await head(request.backend, index)).status in REDIRECTS
        return await fetch(request, index, by_folder)
    # The folder then looks as it would without that file, if the backend can list it otherwise.
    if (page := await _page_by_propfind(request)) is not None:
        return page
    access.note(index, DOWNLOAD, verdict)
    reason, rule = verdict.grounds(DOWNLOAD)
    detail = f"lacks download on the index file {index[-1]}"
    raise access.refusal(reason, "This folder cannot be listed.", detail, rule)


async def _page_by_propfind(request: RoutedRequest) -> web.StreamResponse | None:
    """None if the backend does not list a folder at this path that way."""
    backend, path = request.backend, request.target.path
    if not backend.mount.profile.dav:
        return None
    try:
        if await kind_of(backend, path) is not Kind.FOLDER:
            return None
        limit = request.services.settings.limits.index_size
        entries = await list_by_propfind(backend, path, limit, details=True)
    except Refusal as refusal:
        if refusal.reason not in UNLISTABLE:
            raise
        return None
    return await own_page(request, entries)


async def own_page(
    request: AuthenticatedRequest, entries: Sequence[Child] = ()
) -> web.StreamResponse:
    """Our page of `entries` and of the mounts in the folder."""
    children = await with_mounts(request, entries)
    render = partial(render_page, request.target.path, children, request.urls)
    page = await _without_stalling(len(children) * ROW_SIZE, render)
    return await request.response.send(200, own_headers(HTML), page)


async def _listing(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    path, mount, services = request.target.path, request.backend.mount, request.services
    body = await read_whole(reply, services.settings.limits.index_size)
    reply.close()
    arguments = (body, reply.headers.get("Content-Type", ""), path, request.prefixes)
    index = await _without_stalling(len(body), partial(parse_index, *arguments))
    # The links on a page of unknown design may be fewer than the entries, or more.
    if index.format == "html" and (own := await _page_by_propfind(request)) is not None:
        return own
    entry_filter = EntryFilter(request.access, path)
    keep = await entry_filter.names(path, index.names)
    request.record.hidden = keep.count(False)
    mounted = services.mounts.children(path)
    if mounted:
        keep = [ok and name not in mounted for ok, name in zip(keep, index.names, strict=True)]
        mounted = list(compress(mounted, await entry_filter.names(path, mounted)))
    # Which file was embedded the page does not say.
    inlined = index.inlines and request.access.proves(path, DOWNLOAD, 1)
    render = partial(index.render, keep, inlined=inlined, extra=mounted)
    page, content_type = await _without_stalling(len(body), render)
    headers = relay.filtered_headers(reply, content_type)
    del headers["Content-Security-Policy"]
    if mount.settings.sandbox:
        scripts = request.dialect.known and not inlined
        headers["Content-Security-Policy"] = _SANDBOX_WITH_SCRIPTS if scripts else relay.SANDBOX
    return await request.response.send(200, headers, page)


async def _without_stalling(size: int, work: Callable[[], T]) -> T:
    """Work on a page of `size` bytes. A long one takes turns with other requests."""
    return work() if size <= _MOST_IN_LOOP else await asyncio.to_thread(work)
