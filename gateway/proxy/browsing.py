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
from gateway.proxy import relay, sending, unfiltered
from gateway.proxy.answers import HTML, own_headers
from gateway.proxy.download import fetch, sees_whole_mount
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors
from gateway.proxy.sieve import Sieve
from gateway.refusals import Reason, Refusal
from gateway.upstream.errand import READABLE
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, children_of, kind_of
from gateway.upstream.reading import read_whole

# Any other parameter may ask for an archive, a search, or a page that counts hidden rows.
_SORT_KEY = re.compile(r"(?:C|O|sort|order)=[A-Za-z_]{1,20}").fullmatch
# The server's own page may sort and search by script; the sandbox still denies it an origin.
_SANDBOX_WITH_SCRIPTS = f"{relay.SANDBOX} allow-scripts"
_MOST_IN_LOOP = 256 * 1024
_ROW_SIZE = 100  # of our own page, roughly and without the name

T = TypeVar("T")


async def get_folder(exchange: Exchange) -> web.StreamResponse:
    access, path = exchange.access, exchange.target.path
    exchange.record.action = "list"
    verdict = await access.verdict(path, LIST)
    access.demand_visible(path, verdict)
    await check_ancestors(exchange, path, LIST | DOWNLOAD)
    query = _sort_query(exchange.target.query)
    if verdict.allowed & DOWNLOAD and _nothing_to_hide(exchange):
        return await _as_it_is(exchange, query)
    # Also for HEAD: only the filtered body can say what its headers are.
    headers = exchange.listing_headers()
    with await exchange.errand.send("GET", path, True, headers, query=query) as reply:
        if reply.status == 200:
            return await _listing_or_file(exchange, reply)
        if reply.status == 404 and exchange.services.mounts.below(path):
            return await own_page(exchange)
        if reply.status == 207:
            return await relay.filtered(exchange, reply, "1")
        if reply.status < 300:
            raise unfilterable(f"the backend answered GET of a folder with {reply.status}")
        return await relay.outcome(exchange, reply)


async def _as_it_is(exchange: Exchange, query: str) -> web.StreamResponse:
    path, method = exchange.target.path, exchange.record.method
    headers = exchange.forwarded_headers()
    with await exchange.errand.send(method, path, True, headers, query=query) as reply:
        if reply.status not in (200, 206, 304):
            return await relay.outcome(exchange, reply)
        generated = (method, reply.status) == ("GET", 200) and not _may_be_file(exchange, reply)
        if generated and unfiltered.can_mend(reply):
            return await unfiltered.mended(exchange, reply)
        return await relay.pass_through(exchange, reply, _sandbox(exchange, reply))


def _sort_query(query: str) -> str:
    kept = "&".join(filter(_SORT_KEY, re.split("[&;]", query)[:8]))
    return f"?{kept}" if kept else ""


def _nothing_to_hide(exchange: Exchange) -> bool:
    path = exchange.target.path
    if not exchange.errand.mount.prefixes.same or exchange.services.mounts.below(path):
        return False
    if exchange.access.identity.name is None and not exchange.access.proves((), DOWNLOAD):
        return False  # the page's icons and styles would each provoke a login prompt
    if not exchange.dialect.known:  # its page may name anything that the server holds
        return sees_whole_mount(exchange)
    return exchange.access.proves(path, LIST | DOWNLOAD, 1)


def _sandbox(exchange: Exchange, reply: Reply) -> str:
    """Scripts may run only in a page that holds nothing written by a user."""
    generated = not exchange.dialect.inlines and not _may_be_file(exchange, reply)
    return _SANDBOX_WITH_SCRIPTS if generated else relay.SANDBOX


def _may_be_file(exchange: Exchange, reply: Reply) -> bool:
    return "ETag" in reply.headers or "Last-Modified" in reply.headers or not exchange.dialect.known


async def _listing_or_file(exchange: Exchange, reply: Reply) -> web.StreamResponse:
    path, dialect = exchange.target.path, exchange.dialect
    may_be_file = _may_be_file(exchange, reply)
    # Some servers serve /file for /file/; lighttpd without validators, if it knows no type for it.
    if (may_be_file or dialect.extra_path) and await kind_of(exchange.errand, path) is Kind.FILE:
        raise exchange.access.missing(path)
    if may_be_file:
        for name in dialect.index_files:
            with await exchange.errand.send("HEAD", (*path, name), False, READABLE) as index:
                if index.status == 200:
                    reply.close()
                    return await _index_file(exchange, (*path, name))
        if dialect.known and ("ETag" in reply.headers or not dialect.dates_listings):
            raise unfilterable("the backend serves a file for this folder: set `index_files`")
    return await _listing(exchange, reply)


async def _index_file(exchange: Exchange, index: Segments) -> web.StreamResponse:
    access = exchange.access
    verdict = await access.verdict(index, DOWNLOAD)
    if verdict.allowed & DOWNLOAD:
        exchange.record.action = "download"
        access.demand(index, DOWNLOAD, verdict)
        return await fetch(exchange, index)
    # The folder then looks as it would without that file, if the backend can list it otherwise.
    try:
        entries = await _entries_by_propfind(exchange)
    except Refusal as refusal:
        if refusal.reason is not Reason.BACKEND_BROKEN:
            raise
        access.note(index, DOWNLOAD, verdict)
        reason, rule = verdict.grounds(DOWNLOAD)
        detail = f"lacks download on the index file {index[-1]}"
        raise access.refusal(reason, "This folder cannot be listed.", detail, rule) from None
    return await own_page(exchange, entries)


async def _entries_by_propfind(exchange: Exchange) -> list[tuple[str, bool]]:
    if not exchange.errand.mount.profile.dav:
        raise Refusal(Reason.BACKEND_BROKEN)
    entries, size = [], 0
    async for batch in children_of(exchange.errand, exchange.target.path):
        entries += batch
        size += sum(len(name) + _ROW_SIZE for name, _ in batch)
        if size > exchange.services.settings.limits.index_size:
            raise unfilterable("the folder's page would be larger than limits.index_size")
    return entries


async def own_page(
    exchange: Exchange, entries: Sequence[tuple[str, bool]] = ()
) -> web.StreamResponse:
    """Our page of `entries` and of the mounts in the folder."""
    path = exchange.target.path
    children = dict(entries) | dict.fromkeys(exchange.services.mounts.children(path), True)
    keep = await Sieve(exchange.access, path).names(path, list(children))
    exchange.record.hidden = keep.count(False)
    render = partial(render_page, path, compress(children.items(), keep))
    page = await _without_stalling(len(children) * _ROW_SIZE, render)
    return await sending.send(exchange, 200, own_headers(HTML), page)


async def _listing(exchange: Exchange, reply: Reply) -> web.StreamResponse:
    path, mount, services = exchange.target.path, exchange.errand.mount, exchange.services
    body = await read_whole(reply, services.settings.limits.index_size)
    reply.close()
    arguments = (body, reply.headers.get("Content-Type", ""), path, mount.prefixes)
    index = await _without_stalling(len(body), partial(parse_index, *arguments))
    sieve = Sieve(exchange.access, path)
    keep = await sieve.names(path, index.names)
    exchange.record.hidden = keep.count(False)
    mounted = services.mounts.children(path)
    if mounted:
        keep = [ok and name not in mounted for ok, name in zip(keep, index.names, strict=True)]
        mounted = list(compress(mounted, await sieve.names(path, mounted)))
    # Which file was embedded the page does not say.
    inlined = index.inlines and exchange.access.proves(path, DOWNLOAD, 1)
    render = partial(index.render, keep, inlined=inlined, extra=mounted)
    page, content_type = await _without_stalling(len(body), render)
    headers = relay.filtered_headers(reply, content_type)
    del headers["Content-Security-Policy"]
    if mount.settings.sandbox:
        scripts = exchange.dialect.known and not inlined
        headers["Content-Security-Policy"] = _SANDBOX_WITH_SCRIPTS if scripts else relay.SANDBOX
    return await sending.send(exchange, 200, headers, page)


async def _without_stalling(size: int, work: Callable[[], T]) -> T:
    """Work on a page of `size` bytes. A long one takes turns with other requests."""
    return work() if size <= _MOST_IN_LOOP else await asyncio.to_thread(work)
