"""GET and HEAD of a folder: its filtered index, or its index file."""

import asyncio
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import TypeVar

from aiohttp import web

from gateway.listings.errors import unfilterable
from gateway.listings.index import parse_index
from gateway.listings.page import render_page
from gateway.paths import Segments
from gateway.policy.permissions import DOWNLOAD, LIST
from gateway.proxy.authorization.entry_filter import EntryFilter
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.methods.get import fetch, sees_whole_mount
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.transfer import relay, unfiltered
from gateway.proxy.transfer.own_responses import HTML, own_headers
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, children_of, kind_of
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE

# Any other parameter may ask for an archive, a search, or a page that counts hidden rows.
_SORT_KEY = re.compile(r"(?:C|O|sort|order)=[A-Za-z_]{1,20}").fullmatch
# The server's own page may sort and search by script; the sandbox still denies it an origin.
_SANDBOX_WITH_SCRIPTS = f"{relay.SANDBOX} allow-scripts"
_MOST_IN_LOOP = 256 * 1024
_ROW_SIZE = 100  # of our own page, roughly and without the name

T = TypeVar("T")


async def get_folder(request: RoutedRequest) -> web.StreamResponse:
    access, path = request.access, request.target.path
    request.record.action = "list"
    verdict = await access.verdict(path, LIST)
    access.demand_visible(path, verdict)
    await check_ancestors(request, path, LIST | DOWNLOAD)
    query = _sort_query(request.target.query)
    if verdict.allowed & DOWNLOAD and _nothing_to_hide(request):
        return await _as_it_is(request, query)
    # Also for HEAD: only the filtered body can say what its headers are.
    headers = request.listing_headers()
    with await request.backend.send("GET", path, True, headers, query=query) as reply:
        if reply.status == 200:
            return await _listing_or_file(request, reply)
        if reply.status == 404 and request.services.mounts.below(path):
            return await own_page(request)
        if reply.status == 207:
            return await relay.filtered(request, reply, "1")
        if reply.status < 300:
            raise unfilterable(f"the backend answered GET of a folder with {reply.status}")
        return await relay.outcome(request, reply)


async def _as_it_is(request: RoutedRequest, query: str) -> web.StreamResponse:
    path, method = request.target.path, request.method
    headers = request.forwarded_headers()
    with await request.backend.send(method, path, True, headers, query=query) as reply:
        if reply.status not in (200, 206, 304):
            return await relay.outcome(request, reply)
        generated = (method, reply.status) == ("GET", 200) and not _may_be_file(request, reply)
        if generated and unfiltered.can_escape(reply):
            return await unfiltered.escaped(request, reply)
        return await relay.pass_through(request, reply, _sandbox(request, reply))


def _sort_query(query: str) -> str:
    kept = "&".join(filter(_SORT_KEY, re.split("[&;]", query)[:8]))
    return f"?{kept}" if kept else ""


def _nothing_to_hide(request: RoutedRequest) -> bool:
    path = request.target.path
    if not request.backend.mount.prefixes.same or request.services.mounts.below(path):
        return False
    if request.access.identity.name is None and not request.access.proves((), DOWNLOAD):
        return False  # the page's icons and styles would each provoke a login prompt
    if not request.dialect.known:  # its page may name anything that the server holds
        return sees_whole_mount(request)
    return request.access.proves(path, LIST | DOWNLOAD, 1)


def _sandbox(request: RoutedRequest, reply: Reply) -> str:
    """Scripts may run only in a page that holds nothing written by a user."""
    generated = not request.dialect.inlines and not _may_be_file(request, reply)
    return _SANDBOX_WITH_SCRIPTS if generated else relay.SANDBOX


def _may_be_file(request: RoutedRequest, reply: Reply) -> bool:
    return "ETag" in reply.headers or "Last-Modified" in reply.headers or not request.dialect.known


async def _listing_or_file(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    path, dialect = request.target.path, request.dialect
    may_be_file = _may_be_file(request, reply)
    # Some servers serve /file for /file/; lighttpd without validators, if it knows no type for it.
    if (may_be_file or dialect.extra_path) and await kind_of(request.backend, path) is Kind.FILE:
        raise request.access.missing(path)
    if may_be_file:
        for name in dialect.index_files:
            with await request.backend.send("HEAD", (*path, name), False, READABLE) as index:
                if index.status == 200:
                    reply.close()
                    return await _index_file(request, (*path, name))
        if dialect.known and ("ETag" in reply.headers or not dialect.dates_listings):
            raise unfilterable("the backend serves a file for this folder: set `index_files`")
    return await _listing(request, reply)


async def _index_file(request: RoutedRequest, index: Segments) -> web.StreamResponse:
    access = request.access
    verdict = await access.verdict(index, DOWNLOAD)
    if verdict.allowed & DOWNLOAD:
        request.record.action = "download"
        access.demand(index, DOWNLOAD, verdict)
        return await fetch(request, index)
    # The folder then looks as it would without that file, if the backend can list it otherwise.
    try:
        entries = await _entries_by_propfind(request)
    except Refusal as refusal:
        if refusal.reason is not Reason.BACKEND_BROKEN:
            raise
        access.note(index, DOWNLOAD, verdict)
        reason, rule = verdict.grounds(DOWNLOAD)
        detail = f"lacks download on the index file {index[-1]}"
        raise access.refusal(reason, "This folder cannot be listed.", detail, rule) from None
    return await own_page(request, entries)


async def _entries_by_propfind(request: RoutedRequest) -> list[tuple[str, bool]]:
    if not request.backend.mount.profile.dav:
        raise Refusal(Reason.BACKEND_BROKEN)
    entries, size = [], 0
    async for batch in children_of(request.backend, request.target.path):
        entries += batch
        size += sum(len(name) + _ROW_SIZE for name, _ in batch)
        if size > request.services.settings.limits.index_size:
            raise unfilterable("the folder's page would be larger than limits.index_size")
    return entries


async def own_page(
    request: AuthenticatedRequest, entries: Sequence[tuple[str, bool]] = ()
) -> web.StreamResponse:
    """Our page of `entries` and of the mounts in the folder."""
    path = request.target.path
    children = dict(entries) | dict.fromkeys(request.services.mounts.children(path), True)
    keep = await EntryFilter(request.access, path).names(path, list(children))
    request.record.hidden = keep.count(False)
    render = partial(render_page, path, compress(children.items(), keep))
    page = await _without_stalling(len(children) * _ROW_SIZE, render)
    return await request.response.send(200, own_headers(HTML), page)


async def _listing(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    path, mount, services = request.target.path, request.backend.mount, request.services
    body = await read_whole(reply, services.settings.limits.index_size)
    reply.close()
    arguments = (body, reply.headers.get("Content-Type", ""), path, mount.prefixes)
    index = await _without_stalling(len(body), partial(parse_index, *arguments))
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
