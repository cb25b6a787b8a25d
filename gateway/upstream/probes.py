"""Read-only questions about what a backend holds. An unclear answer is never taken for a no."""

from collections.abc import AsyncGenerator
from enum import Enum, auto

from gateway.listings.errors import unfilterable
from gateway.paths import Segments, decode_name, fold_path
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.reading import batches, xml_filter
from gateway.upstream.session import READABLE, BackendSession

REDIRECTS = frozenset({301, 302, 303, 307, 308})

_ENTRY_LIMIT = 1024 * 1024
_ASK_TYPE = b'<?xml version="1.0"?><propfind xmlns="DAV:"><prop><resourcetype/></prop></propfind>'
_XML = "Content-Type: application/xml; charset=utf-8\r\n"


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
    with await _propfind(backend, path, slash=False, depth=0) as reply:
        if reply.status == 207:
            return await _kind_in(reply, backend, path)
        if reply.status in (404, 410):
            return Kind.MISSING
        if adds_slash(reply, path):
            return Kind.FOLDER
    # Below a file, lighttpd answers 403 and others 400 or 409.
    if reply.status in (400, 403, 409) and await kind_of(backend, path[:-1]) is not Kind.FOLDER:
        return Kind.MISSING
    raise _unclear("PROPFIND", reply)


async def is_missing(backend: BackendSession, path: Segments) -> bool:
    """Whether the backend says clearly that nothing is there."""
    try:
        return await kind_of(backend, path) is Kind.MISSING
    except Refusal:
        return False


async def _kind_in(reply: Reply, backend: BackendSession, path: Segments) -> Kind:
    kinds, wanted = set(), fold_path(path)
    async for batch in batches(reply, xml_filter(reply, backend.mount, path, _ENTRY_LIMIT)):
        for entry, folder in zip(batch.paths, batch.folders, strict=True):
            if fold_path(entry) == wanted:
                kinds.add(folder)
    if not kinds:
        raise unfilterable("the backend answered PROPFIND about another path")
    return Kind.FOLDER if True in kinds else Kind.FILE


async def _kind_by_head(backend: BackendSession, path: Segments) -> Kind:
    known = backend.mount.profile.dialect.known
    with await backend.send("HEAD", path, False, READABLE) as bare:
        if adds_slash(bare, path):
            return Kind.FOLDER
    if bare.status == 200 and known:
        return Kind.FILE
    if bare.status not in (200, 404, 405, 410):
        raise _unclear("HEAD", bare)
    # Some servers know a folder only with its slash; others serve a file with one, too.
    with await backend.send("HEAD", path, True, READABLE) as slashed:
        tag = slashed.headers.get("ETag")
    if slashed.status == 200 and (tag is None or tag != bare.headers.get("ETag")):
        return Kind.FOLDER
    return Kind.FILE if bare.status == 200 else Kind.MISSING


def adds_slash(reply: Reply, path: Segments) -> bool:
    """Whether the reply redirects from a folder's name to the same name with a slash."""
    if reply.status not in REDIRECTS or not path:
        return False
    location, ending = reply.headers.get("Location", ""), f"/{path[-1]}/"
    # Caddy leaves the name unescaped.
    return f"/{decode_name(location)}".endswith(ending) or location.endswith(ending)


async def children_of(
    backend: BackendSession, folder: Segments
) -> AsyncGenerator[list[tuple[str, bool]], None]:
    """The names in a folder and whether each is a folder, in batches: all of them, or Refusal."""
    depth, wanted = len(folder) + 1, fold_path(folder)
    with await _propfind(backend, folder, slash=True, depth=1) as reply:
        if reply.status != 207:
            raise _unclear("PROPFIND", reply)
        async for batch in batches(reply, xml_filter(reply, backend.mount, folder, _ENTRY_LIMIT)):
            if batch.unmapped or any(
                fold_path(path[: depth - 1]) != wanted[: len(path)] or len(path) > depth
                for path in batch.paths
            ):
                raise unfilterable("the backend listed an entry that is not in the folder")
            entries = zip(batch.paths, batch.folders, strict=True)
            yield [(path[-1], is_folder) for path, is_folder in entries if len(path) == depth]


async def _propfind(backend: BackendSession, path: Segments, slash: bool, depth: int) -> Reply:
    headers = f"{READABLE}{_XML}Depth: {depth}\r\n"
    return await backend.send("PROPFIND", path, slash, headers, _ASK_TYPE)


def _unclear(method: str, reply: Reply) -> Refusal:
    return Refusal(
        Reason.BACKEND_BROKEN,
        "The file server would not say what is at this path.",
        detail=f"the backend answered the gateway's own {method} with {reply.status}",
    )
