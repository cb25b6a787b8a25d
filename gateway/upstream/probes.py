"""Read-only questions about what a backend holds. An unclear answer is never taken for a no."""

import re
import secrets
from collections.abc import AsyncGenerator, AsyncIterator
from enum import Enum, auto

from gateway.dav.names import is_plain
from gateway.dav.traits import Trait
from gateway.listings.errors import unfilterable
from gateway.listings.model import Child
from gateway.listings.multistatus import Batch
from gateway.paths import Segments, decode_name, fold_path
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.reading import batches, xml_filter
from gateway.upstream.session import READABLE, BackendSession

REDIRECTS = frozenset({301, 302, 303, 307, 308})
XML_BODY = "Content-Type: application/xml; charset=utf-8\r\n"

_DESCRIPTION = ("Last-Modified", "Content-Length")
_NAMES_PAGE = re.compile(r"\.(?:[a-z]?html?|php)\Z", re.IGNORECASE).search
_ENTRY_LIMIT = 1024 * 1024
_ASK = (
    b'<?xml version="1.0" encoding="utf-8"?><propfind xmlns="DAV:">'
    b"<prop><resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>"
)


class AboutAnotherPath(Refusal):
    """The backend took the name for another one."""

    def __init__(self) -> None:
        fault = unfilterable("the backend answered PROPFIND about another path")
        super().__init__(fault.reason, fault.message, detail=fault.detail)


class Kind(Enum):
    MISSING = auto()
    FILE = auto()
    FOLDER = auto()


async def kind_of(backend: BackendSession, path: Segments) -> Kind:
    mount = backend.mount
    if path == mount.path:
        return Kind.FOLDER
    if not mount.profile.dav:
        return await _kind_by_head(backend, path)
    with await propfind(backend, path, slash=False, depth=0) as reply:
        if reply.status == 207:
            return await _kind_in(reply, backend, path)
        if reply.status in (404, 410):
            return Kind.MISSING
        if adds_slash(reply, path):
            return Kind.FOLDER
    # Apache answers so for a folder that has an index file.
    if reply.status == 405 and adds_slash(await head(backend, path), path):
        return Kind.FOLDER
    # Below a file, lighttpd answers 403 and others 400 or 409.
    if reply.status in (400, 403, 409) and await kind_of(backend, path[:-1]) is not Kind.FOLDER:
        return Kind.MISSING
    raise _unclear_name("PROPFIND", reply, path)


async def what_is_at(backend: BackendSession, path: Segments) -> Kind:
    """Like `kind_of`, for a write, which would also reach what PROPFIND does not show."""
    kind = await kind_of(backend, path)
    return await kind_if_unlisted(backend, path) if kind is Kind.MISSING else kind


async def is_missing(backend: BackendSession, path: Segments) -> bool:
    """Whether the backend says clearly that nothing is there."""
    try:
        return await kind_of(backend, path) is Kind.MISSING
    except Refusal:
        return False


async def is_there(backend: BackendSession, path: Segments) -> bool:
    """Whether the backend says clearly that something is."""
    try:
        return await kind_of(backend, path) is not Kind.MISSING
    except Refusal:
        return False


async def _kind_in(reply: Reply, backend: BackendSession, path: Segments) -> Kind:
    kinds, wanted = set(), fold_path(path)
    async for batch in entries_in(reply, backend, path, alone=True):
        for entry, folder in zip(batch.paths, batch.folders, strict=True):
            if fold_path(entry) == wanted:
                found = Kind.FOLDER if folder else Kind.FILE
                kinds.add(Kind.MISSING if entry in batch.undescribed else found)
    if not kinds:
        raise AboutAnotherPath
    if kinds == {Kind.MISSING}:  # old nginx says so inside a 207, but so may one that has no data
        return await _kind_by_head(backend, path)
    return Kind.FOLDER if Kind.FOLDER in kinds else Kind.FILE


async def _kind_by_head(backend: BackendSession, path: Segments) -> Kind:
    known = backend.mount.profile.dialect.known
    bare = await head(backend, path)
    if adds_slash(bare, path):
        return Kind.FOLDER
    # A file may be redirected to where it is stored, or an index file to its folder.
    if (bare.status == 200 and known) or bare.status in REDIRECTS:
        return Kind.FILE
    if bare.status not in (200, 404, 405, 410):
        raise _unclear_name("HEAD", bare, path)
    # Some servers know a folder only with its slash; others serve a file with one, too.
    slashed = await head(backend, path, slash=True)
    if slashed.status != 200:
        return Kind.FILE if bare.status == 200 else Kind.MISSING
    is_file = bare.status == 200 and await _is_file_with_slash(backend, path, bare, slashed)
    return Kind.FILE if is_file else Kind.FOLDER


async def _is_file_with_slash(
    backend: BackendSession, path: Segments, bare: Reply, slashed: Reply
) -> bool:
    """A listing or an index file may also be the same under both, ETag and all."""
    if not describes_alike(bare, slashed) or (is_page(bare) and not _NAMES_PAGE(path[-1])):
        return False
    stored = "Last-Modified" in bare.headers or bare.headers.get("Accept-Ranges") == "bytes"
    tagged = "ETag" in bare.headers and "ETag" in slashed.headers
    return (stored and tagged) or await serves_same_below(backend, path, bare)


async def serves_same_below(
    backend: BackendSession, path: Segments, reply: Reply, slash: bool = False
) -> bool:
    """Whether a made-up name below `path` gets the same answer, which is then no listing."""
    if "Content-Length" not in reply.headers:
        return False
    below = await head(backend, (*path, unused_name()), slash)
    sized = below.status == 200 and "Content-Length" in below.headers
    return sized and describes_alike(reply, below)


async def kind_if_unlisted(backend: BackendSession, path: Segments) -> Kind:
    """For a path that PROPFIND does not show: some servers keep it from names that they serve."""
    profile = backend.mount.profile
    if profile.dialect.known or not profile.dav:
        return Kind.MISSING
    reply = await head(backend, path)
    if adds_slash(reply, path):
        return Kind.FOLDER
    if Trait.ADDS_SUFFIXES in profile.certain or "Content-Location" in reply.headers:
        return Kind.MISSING  # it has answered for another file
    if reply.status != 200 or (await head(backend, (*path[:-1], unused_name()))).status == 200:
        return Kind.MISSING
    return await _kind_by_head(backend, path)


def unused_name() -> str:
    return f"davgate-probe-{secrets.token_hex(8)}"


async def head(backend: BackendSession, path: Segments, slash: bool = False) -> Reply:
    with await backend.send("HEAD", path, slash, READABLE) as reply:
        return reply


def describes_alike(one: Reply, other: Reply) -> bool:
    """Whether nothing that both answers say of their content tells them apart."""
    names = [name for name in _DESCRIPTION if name in one.headers and name in other.headers]
    # Apache calls a tag weak in a file's first second, and adds to it when it negotiates.
    tags = (re.split('[;"]', each.headers.get("ETag", '"'))[1:2] for each in (one, other))
    same_tag = "ETag" not in one.headers or "ETag" not in other.headers or next(tags) == next(tags)
    return same_tag and all(one.headers[name] == other.headers[name] for name in names)


def is_page(reply: Reply) -> bool:
    return "html" in reply.headers.get("Content-Type", "")


def adds_slash(reply: Reply, path: Segments) -> bool:
    """Whether the reply redirects from a folder's name to the same name with a slash."""
    if reply.status not in REDIRECTS or not path:
        return False
    location, ending = reply.headers.get("Location", ""), f"/{path[-1]}/"
    # Caddy leaves the name unescaped.
    return f"/{decode_name(location)}".endswith(ending) or location.endswith(ending)


async def children_of(
    backend: BackendSession, folder: Segments, *, details: bool = False
) -> AsyncGenerator[list[Child], None]:
    """What is in a folder, in batches: all of them, or Refusal."""
    depth, wanted = len(folder) + 1, fold_path(folder)
    with await propfind(backend, folder, slash=True, depth=1) as reply:
        if reply.status != 207:
            raise _unclear("PROPFIND", reply)
        async for batch in entries_in(reply, backend, folder):
            if batch.unmapped or any(
                fold_path(path[: depth - 1]) != wanted[: len(path)] or len(path) > depth
                for path in batch.paths
            ):
                raise unfilterable("the backend listed an entry that is not in the folder")
            if folder in batch.undescribed and await kind_of(backend, folder) is Kind.MISSING:
                raise _unclear("PROPFIND", reply)
            backend.mount.saw_listed(path for path in batch.paths if len(path) == depth)
            yield batch.children(depth, details=details)


def entries_in(
    reply: Reply, backend: BackendSession, base: Segments, *, alone: bool = False
) -> AsyncIterator[Batch]:
    return batches(
        reply, xml_filter(reply, backend.mount.prefixes, base, _ENTRY_LIMIT, alone=alone)
    )


async def propfind(backend: BackendSession, path: Segments, slash: bool, depth: int) -> Reply:
    headers = f"{READABLE}{XML_BODY}Depth: {depth}\r\n"
    return await backend.send("PROPFIND", path, slash, headers, _ASK)


def _unclear_name(method: str, reply: Reply, path: Segments) -> Refusal:
    fault = _unclear(method, reply)
    if reply.status == 400 and not is_plain("/".join(path)):
        return Refusal(
            Reason.UNSAFE_NAME, "The file server refuses this name.", detail=fault.detail
        )
    return fault


def _unclear(method: str, reply: Reply) -> Refusal:
    return Refusal(
        Reason.BACKEND_BROKEN,
        "The file server would not say what is at this path.",
        detail=f"the backend answered the gateway's own {method} with {reply.status}",
    )
