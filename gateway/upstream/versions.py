"""Which version of a file a backend holds now, by every name that a client may know it by."""

import asyncio
import time
from typing import NamedTuple

from gateway.dav.properties import (
    ETAG,
    LENGTH,
    MODIFIED,
    read_propstats,
    text_of,
    with_values,
    write_propfind,
)
from gateway.dav.validators import Version, derived_tag, parse_date, parse_size
from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import XML_BODY, Kind, head, what_is_at
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession

_PROPERTIES_LIMIT = 4 * 1024 * 1024
_VALIDATORS = write_propfind((ETAG, LENGTH, MODIFIED))
# File systems date by a clock that lags by up to one tick of the kernel.
KERNEL_TICK = 0.02


class Seen(NamedTuple):
    kind: Kind
    version: Version | None = None  # None if nothing is there
    fresh: bool = False  # it was written in the second that the backend's clock shows


def is_fresh(reply: Reply) -> bool:
    modified = parse_date(reply.headers.get("Last-Modified"))
    return modified == (parse_date(reply.headers.get("Date")) or int(time.time()))


def size_of(reply: Reply) -> int | None:
    """Of the whole file, from an answer to GET or HEAD."""
    text = reply.headers.get("Content-Length", "")
    if reply.status == 206:
        text = reply.headers.get("Content-Range", "").rpartition("/")[2]
    return None if "Content-Encoding" in reply.headers else parse_size(text)


async def properties_of(
    backend: BackendSession, path: Segments, is_folder: bool, question: bytes | None = None
) -> dict[str, str]:
    """The markup of each that has a value. With no `question`, of all."""
    headers = f"{READABLE}{XML_BODY if question else ''}Depth: 0\r\n"
    with await backend.send("PROPFIND", path, is_folder, headers, question) as reply:
        if reply.status != 207:
            detail = f"the backend answered the gateway's own PROPFIND with {reply.status}"
            raise Refusal(Reason.BACKEND_BROKEN, detail=detail)
        return with_values(read_propstats(await read_whole(reply, _PROPERTIES_LIMIT)))


async def see(backend: BackendSession, path: Segments) -> Seen:
    """PROPFIND and GET need not give the same tag, and either may give none."""
    kind, profile = await what_is_at(backend, path), backend.mount.profile
    if kind is Kind.MISSING:
        return Seen(kind)
    versions, fresh = [], False
    if kind is Kind.FILE and (reply := await head(backend, path)).status == 200:
        fresh, modified = is_fresh(reply), parse_date(reply.headers.get("Last-Modified"))
        versions.append(_version(reply.headers.get("ETag", ""), modified, size_of(reply)))
    enough = profile.dialect.known and versions and None not in versions[0][1:3]
    if profile.dav and not enough:
        found = await properties_of(backend, path, kind is Kind.FOLDER, _VALIDATORS)
        tag, length, date = (text_of(found.get(name, "")) for name in (ETAG, LENGTH, MODIFIED))
        size = parse_size(length) if kind is Kind.FILE else None
        versions.append(_version(tag, parse_date(date), size))
    version = Version(
        tuple(dict.fromkeys(tag for each in versions for tag in each.tags)),
        next((each.modified for each in versions if each.modified is not None), None),
        next((each.size for each in versions if each.size is not None), None),
    )
    return Seen(kind, version, fresh)


def _version(tag: str, modified: int | None, size: int | None) -> Version:
    if not tag and modified is not None and size is not None:
        tag = derived_tag(modified, size)
    return Version((tag,) if tag else (), modified, size)


async def outlast_second(backend: BackendSession, path: Segments) -> None:
    """For a fresh file. Afterwards, a write gives it another date."""
    await asyncio.sleep(1 - time.time() % 1)  # which is enough where the two clocks agree
    for _ in range(10):
        if not is_fresh(await head(backend, path)):
            break
        await asyncio.sleep(0.1)
    await asyncio.sleep(KERNEL_TICK)
