"""What PROPFIND would say, asked of a server without WebDAV by GET and HEAD. Nothing is filtered.

Invariant: a listing is whole or it is refused, since a client that syncs deletes what is missing.
"""

import asyncio
import re
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from functools import partial
from urllib.parse import urljoin, urlsplit

from gateway.dav.traits import Trait
from gateway.dav.validators import derived_tag, parse_date, parse_size, write_date
from gateway.listings.index import Index, parse_index
from gateway.listings.model import Child
from gateway.paths import Segments, composed, parse_href
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import index_file, is_dated, is_fallback, is_stored_file, list_folder
from gateway.upstream.pool import Reply
from gateway.upstream.probes import (
    REDIRECTS,
    Kind,
    adds_slash,
    describes_alike,
    head,
    is_page,
    kind_of,
    unused_name,
)
from gateway.upstream.reading import decoded, read_whole
from gateway.upstream.session import READABLE, BackendSession

_BATCH = 256
_MOST_IN_LOOP = 256 * 1024
_MOST_COUNTED = 1024 * 1024  # bytes that are read of a file whose length no header gives
_MOST_ZONE_SAMPLES = 3
_ZONE_STEP, _FURTHEST_ZONE = 15 * 60, 14 * 3600
_GONE = (404, 410)
_BUSY = (408, 429)
_NAMES_PAGE = re.compile(r"\.(?:[a-z]?html?|php)\Z", re.IGNORECASE).search
_TOTAL = re.compile(r"bytes [^/]*/([0-9]{1,19})").fullmatch


def unlistable(detail: str, why: str = "The file server does not list it.") -> Refusal:
    """403, because clients try again after a 502, and take a 404 for a deleted folder."""
    message = f"This folder cannot be listed. {why}"
    return Refusal(Reason.UNFILTERABLE, message, detail=detail, status=403)


async def find(backend: BackendSession, path: Segments, index_limit: int) -> Child | None:
    """What is at `path`. None if nothing is, even if the backend answers with something else."""
    if path == backend.mount.path:
        return Child(path[-1] if path else "", True)
    reply = await _head(backend, path)
    if adds_slash(reply, path):
        return Child(path[-1], True)
    if reply.status == 403:  # which object stores also say of a name that they lack
        if (await head(backend, (*path[:-1], unused_name()))).status == 403:
            return None
        message = "The file server refuses this path."
        raise Refusal(Reason.NOT_PERMITTED, message, detail="the backend answered HEAD with 403")
    if reply.status >= 400 and reply.status not in (*_GONE, 405, 501):
        return None  # it cannot have such a name
    found = await _described(backend, path, reply)
    if found is not None and await _may_stand_in(backend, path, found, reply):
        listed = await list_folder(backend, path[:-1], index_limit) or ()
        if composed(path[-1:])[0] not in composed(tuple(child.name for child in listed)):
            return None
    return found


async def _may_stand_in(
    backend: BackendSession, path: Segments, found: Child, reply: Reply
) -> bool:
    """Whether the answer may be a fallback page, a file above, or one with a longer name."""
    profile = backend.mount.profile
    if found.is_folder:
        reply = await head(backend, path, slash=True)
    elif Trait.ADDS_SUFFIXES in profile.certain or _is_unnamed_page(reply, path):
        return True
    if reply.status == 200 and not is_page(reply) and Trait.EXTRA_PATH not in profile.possible:
        return False
    made_up = await head(backend, (*path[:-1], unused_name()), found.is_folder)
    return made_up.status == reply.status and describes_alike(made_up, reply)


async def read_page(backend: BackendSession, folder: Segments, limit: int) -> Index | None:
    """The backend's own index of a folder. None if it answers 404."""
    dialect = backend.mount.profile.dialect
    # Caddy's JSON is exact. Another server's may be in a format that we cannot read.
    headers = READABLE + ("Accept: application/json\r\n" if dialect.name == "caddy" else "")
    with await backend.send("GET", folder, True, headers) as reply:
        if reply.status in _GONE:
            return None
        _raise_if_failed("GET", reply)
        if reply.status != 200:
            raise unlistable(f"GET of the folder gives {reply.status}")
        if is_stored_file(backend, reply) or await index_file(backend, folder, reply):
            raise _has_index_file()
        if await is_fallback(backend, folder, reply):
            raise unlistable("the backend serves one page for any name here")
        body = await read_whole(reply, limit)
    content_type = reply.headers.get("Content-Type", "")
    parse = partial(parse_index, body, content_type, folder, backend.mount.prefixes)
    index = parse() if len(body) <= _MOST_IN_LOOP else await asyncio.to_thread(parse)
    if index.format == "html" and not is_dated(reply):
        # An index file that is run, or has includes, comes without validators as a listing does.
        for name in (*dialect.index_files, "index.php"):
            other = await head(backend, (*folder, name))
            if other.status == 200 and not is_dated(other):
                raise _has_index_file()
    return index


def _has_index_file() -> Refusal:
    why = "The file server answers with its index file instead."
    return unlistable("the folder has an index file", why)


def needs_asking(child: Child) -> bool:
    """Whether `describe_children` will spend a request on it."""
    return not child.is_folder and (child.length is None or not (child.modified or child.date))


async def describe_children(
    backend: BackendSession, folder: Segments, children: Sequence[Child]
) -> AsyncGenerator[list[Child], None]:
    """`children` in order and in batches, with `length` and `modified` where those can be had.

    One that turns out not to be there is left out, and one may turn out to be a folder.
    """
    zone = await _zone(backend, folder, children)
    for start in range(0, len(children), _BATCH):
        batch = [_dated(child, zone) for child in children[start : start + _BATCH]]
        asked = {
            place: asyncio.create_task(_ask(backend, (*folder, child.name)))
            for place, child in enumerate(batch)
            if not child.is_folder and (child.length is None or not child.modified)
        }
        try:
            await (asyncio.gather(*asked.values()) if asked else asyncio.sleep(0))
        finally:
            for task in asked.values():
                task.cancel()
        found = (asked[n].result() if n in asked else child for n, child in enumerate(batch))
        yield [child for child in found if child is not None]


async def _zone(backend: BackendSession, folder: Segments, children: Sequence[Child]) -> int | None:
    """How many seconds the page's clock is ahead of UTC, if its dates are of use and do not say."""
    samples = [c for c in children if c.date and c.length is not None and not c.modified]
    for child in samples[:_MOST_ZONE_SAMPLES]:
        asked = await _ask(backend, (*folder, child.name))
        shown, actual = parse_date(child.date), parse_date(asked.modified) if asked else None
        if shown is not None and actual is not None:
            ahead = shown - (actual - actual % 60)
            if ahead % _ZONE_STEP == 0 and abs(ahead) <= _FURTHEST_ZONE:
                return ahead
    return None


def _dated(child: Child, zone: int | None) -> Child:
    if child.modified or zone is None or (shown := parse_date(child.date)) is None:
        return child
    # Weak, as a second write in the same minute need not change it.
    tag = "" if child.length is None else f"W/{derived_tag(max(shown - zone, 0), child.length)}"
    return child._replace(modified=write_date(shown - zone), etag=tag)


async def _ask(backend: BackendSession, path: Segments) -> Child | None:
    async with backend.mount.describing:
        return await _described(backend, path, await _head(backend, path))


async def _head(backend: BackendSession, path: Segments) -> Reply:
    reply = await head(backend, path)
    _raise_if_failed("HEAD", reply)
    return reply


def _raise_if_failed(method: str, reply: Reply) -> None:
    if reply.status in _BUSY or (reply.status >= 500 and reply.status != 501):
        detail = f"the backend answered the gateway's own {method} with {reply.status}"
        message = "The file server would not say what is at this path."
        raise Refusal(Reason.BACKEND_BROKEN, message, detail=detail)


async def _described(backend: BackendSession, path: Segments, reply: Reply) -> Child | None:
    """From the answer to HEAD of `path` without a slash. A file that is refused has no details."""
    name, known = path[-1], backend.mount.profile.dialect.known
    if adds_slash(reply, path):
        return Child(name, True)
    if reply.status in (*_GONE, 405):  # some servers know a folder only with its slash
        if (await head(backend, path, slash=True)).status == 200:
            return Child(name, True)
        if reply.status in _GONE:
            return None
    if reply.status in REDIRECTS:
        return await _redirected(backend, path, reply)
    plainly_file = is_dated(reply) and (known or not _is_unnamed_page(reply, path))
    if reply.status == 200 and not plainly_file and await kind_of(backend, path) is Kind.FOLDER:
        return Child(name, True)
    if _names_another(backend, path, reply):
        return None
    return await _file(backend, name, path, False, reply)


async def _redirected(backend: BackendSession, path: Segments, reply: Reply) -> Child | None:
    """An index file may have no address but its folder's, and a page none but its stem."""
    name, there = path[-1], _resolved(backend, path, reply.headers.get("Location", ""))
    if there == path[:-1] and name in backend.mount.profile.dialect.index_files:
        served = await head(backend, there, slash=True)
        stored = served.status == 200 and is_stored_file(backend, served)
        return await _file(backend, name, there, True, served) if stored else None
    if there == (*path[:-1], name.rpartition(".")[0]):
        served = await _head(backend, there)
        return None if served.status in _GONE else await _file(backend, name, there, False, served)
    return Child(name, False)  # it is stored elsewhere, and the gateway asks no other server


def _names_another(backend: BackendSession, path: Segments, reply: Reply) -> bool:
    named = reply.headers.get("Content-Location")
    return named is not None and _resolved(backend, path, named) not in (None, path)


def _resolved(backend: BackendSession, path: Segments, reference: str) -> Segments | None:
    try:
        found = parse_href(urlsplit(urljoin(backend.mount.url(path, False), reference)).path)
    except ValueError:
        return None
    return None if found is None else backend.mount.prefixes.to_public(found.path)


def _is_unnamed_page(reply: Reply, path: Segments) -> bool:
    return reply.status == 200 and is_page(reply) and not _NAMES_PAGE(path[-1])


async def _file(
    backend: BackendSession, name: str, path: Segments, slash: bool, reply: Reply
) -> Child | None:
    if reply.status not in (200, 405, 501):
        return Child(name, False)
    length = _stated_length(reply) if reply.status == 200 else None
    if length is None:  # Apache states none for an empty file, and some servers have no HEAD
        with await backend.send("GET", path, slash, f"{READABLE}Range: bytes=0-0\r\n") as fetched:
            if fetched.status in _GONE:
                return None
            _raise_if_failed("GET", fetched)
            length = await _whole_length(fetched)
        if reply.status != 200:
            reply = fetched
    modified = parse_date(reply.headers.get("Last-Modified"))
    date = "" if modified is None else write_date(modified)
    return Child(name, False, length=length, modified=date, etag=reply.headers.get("ETag", ""))


def _stated_length(reply: Reply) -> int | None:
    return parse_size(reply.headers.get("Content-Length", ""))


async def _whole_length(reply: Reply) -> int | None:
    """From the answer to a request for the first byte."""
    if reply.status in (206, 416):
        total = _TOTAL(reply.headers.get("Content-Range", ""))
        return int(total[1]) if total else 0 if reply.status == 416 else None
    if reply.status != 200:
        return None
    if (stated := _stated_length(reply)) is not None:
        return stated
    counted = 0
    async with aclosing(decoded(reply)) as blocks:
        async for block in blocks:
            counted += len(block)
            if counted > _MOST_COUNTED:
                return None
    return counted
