"""What a folder holds, from PROPFIND or else from its page. Nothing here is filtered."""

from contextlib import aclosing

from gateway.listings.errors import unfilterable
from gateway.listings.index import Index, media_type, parse_index
from gateway.listings.model import Child
from gateway.listings.page import ROW_SIZE
from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, children_of, describes_alike, head, serves_same_below
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession

UNLISTABLE = (Reason.BACKEND_BROKEN, Reason.UNFILTERABLE)


async def list_folder(backend: BackendSession, folder: Segments, limit: int) -> list[Child] | None:
    """None if the backend gives no listing of it, or one of more than `limit` bytes."""
    try:
        if backend.mount.profile.dav:
            return await list_by_propfind(backend, folder, limit)
        return (await read_index(backend, folder, limit)).children
    except Refusal as refusal:
        if refusal.reason not in UNLISTABLE:
            raise
        return None


async def list_by_propfind(
    backend: BackendSession, folder: Segments, limit: int, *, details: bool = False
) -> list[Child]:
    children, size = [], 0
    async with aclosing(children_of(backend, folder, details=details)) as batches:
        async for batch in batches:
            children += batch
            size += sum(len(child.name) + ROW_SIZE for child in batch)
            if size > limit:
                raise unfilterable("the folder's page would be larger than limits.index_size")
    return children


async def read_index(backend: BackendSession, folder: Segments, limit: int) -> Index:
    """The backend's own page of a folder. An index file is none: anyone may have written it."""
    with await backend.send("GET", folder, True, READABLE) as reply:
        if reply.status != 200:
            message = f"The file server answered {reply.status} when asked to list this folder."
            detail = f"GET of the folder gives {reply.status}"
            raise Refusal(Reason.BACKEND_BROKEN, message, detail=detail)
        if is_stored_file(backend, reply) or await index_file(backend, folder, reply):
            raise unfilterable("the folder has an index file")
        if await is_fallback(backend, folder, reply):
            raise unfilterable("the backend serves one page for any name here")
        body = await read_whole(reply, limit)
    content_type = reply.headers.get("Content-Type", "")
    return parse_index(body, content_type, folder, backend.mount.prefixes)


def may_be_file(backend: BackendSession, reply: Reply) -> bool:
    """Whether an answer to GET of a folder may be a file, rather than a page made for it."""
    return is_dated(reply) or not backend.mount.profile.dialect.known


def is_stored_file(backend: BackendSession, reply: Reply) -> bool:
    """Whether it surely is one."""
    dialect = backend.mount.profile.dialect
    if not dialect.known:  # some date their pages too, but do not know their length
        sized = "Content-Length" in reply.headers
        return sized and is_dated(reply) and reply.headers.get("Accept-Ranges") == "bytes"
    return "ETag" in reply.headers or (is_dated(reply) and not dialect.dates_listings)


async def index_file(backend: BackendSession, folder: Segments, reply: Reply) -> str | None:
    """The name of the file that `reply` serves for `folder`. A stray one is not taken for it."""
    if not may_be_file(backend, reply):
        return None
    for name in backend.mount.profile.dialect.index_files:
        index = await head(backend, (*folder, name))
        if index.status == 200 and is_dated(index) == is_dated(reply):
            if describes_alike(index, reply) and _media_type(index) == _media_type(reply):
                return name
        # Go's file server has no other address for an index file than its folder's.
        elif index.status in REDIRECTS and is_stored_file(backend, reply):
            return name
    return None


async def is_fallback(backend: BackendSession, folder: Segments, reply: Reply) -> bool:
    """Whether `reply` is what the backend serves for missing paths, such as an index file above."""
    known = backend.mount.profile.dialect.known
    return not known and await serves_same_below(backend, folder, reply, slash=True)


def _media_type(reply: Reply) -> str:
    return media_type(reply.headers.get("Content-Type", ""))


def is_dated(reply: Reply) -> bool:
    return "ETag" in reply.headers or "Last-Modified" in reply.headers
