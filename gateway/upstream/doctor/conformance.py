"""Experiments on what a backend lacks of WebDAV, which the gateway would then supply.

Each returns its evidence that the trait is absent, or raises ShortfallError at the first answer
that is not clearly right.
"""

import asyncio
import re
from collections.abc import Awaitable, Callable, Mapping
from itertools import product

from gateway.dav.properties import (
    DAV,
    ETAG,
    read_propstats,
    read_tree,
    text_of,
    with_values,
    write_propfind,
)
from gateway.dav.traits import Trait
from gateway.paths import Segments
from gateway.upstream.doctor.locking import whole_locks
from gateway.upstream.doctor.scratch import CONTENT, Scratch
from gateway.upstream.doctor.shortfall import ShortfallError, expect, require
from gateway.upstream.pool import Reply
from gateway.upstream.probes import XML_BODY, Kind, head, is_missing, kind_of
from gateway.upstream.profile import Fact, SamplePath
from gateway.upstream.versions import KERNEL_TICK

SET_NOTE = (
    b'<?xml version="1.0" encoding="utf-8"?><D:propertyupdate xmlns:D="DAV:"><D:set><D:prop>'
    b'<note xmlns="urn:davgate:doctor">a</note></D:prop></D:set></D:propertyupdate>'
)

_NOTE = "{urn:davgate:doctor}note"
_ONE = f"{XML_BODY}Depth: 0\r\n"
_WRITTEN = (200, 201, 204)
_IS_URI = re.compile(r"(?:https?://[^/]*)?(?:[\w.~!$&'()*+,;=:@/-]|%[0-9A-Fa-f]{2})+", re.ASCII)
_ETAG_WRITES = 8


async def settle(trait: Trait, scratch: Scratch) -> Fact:
    try:
        return Fact(False, await EXPERIMENTS[trait](scratch))
    except ShortfallError as shortfall:
        return Fact(True, str(shortfall))


async def _conditions(scratch: Scratch) -> str:
    there, free = await scratch.new_file(), scratch.free_path(".txt")
    for path, condition, statuses in (
        (there, "If-None-Match: *", (412,)),
        (there, 'If-Match: "davgate"', (412,)),
        (free, "If-Match: *", (412,)),
        (there, "If-Match: *", _WRITTEN),
        (free, "If-None-Match: *", _WRITTEN),
    ):
        reply = await scratch.send("PUT", path, f"{condition}\r\n", CONTENT)
        which = "an existing" if path == there else "a missing"
        expect(reply, f"PUT of {which} file with {condition}", *statuses)
    return "PUT gives 412 for a false If-Match or If-None-Match"


async def _properties(scratch: Scratch) -> str:
    async def has_note(path: Segments, slash: bool = False) -> bool:
        answer = await scratch.read("PROPFIND", path, _ONE, write_propfind([_NOTE]), slash)
        return text_of(with_values(read_propstats(answer)).get(_NOTE, "")) == "a"

    file, folder = await scratch.new_file(), await scratch.new_folder()
    for path, kind in ((file, "file"), (folder, "folder")):
        await scratch.send("PROPPATCH", path, XML_BODY, SET_NOTE, path == folder)
        require(await has_note(path, path == folder), f"a {kind}'s property was not read back")
    for method in ("COPY", "MOVE"):
        target = scratch.free_path(".txt")
        await scratch.send(method, file, scratch.to(target, False, "F"))
        require(await has_note(target), f"a property does not follow {method}")
    return "a property was read back, and follows COPY and MOVE"


async def _propfind(scratch: Scratch) -> str:
    path = await scratch.new_file()
    everything = read_propstats(await scratch.read("PROPFIND", path, "Depth: 0\r\n"))
    require(text_of(with_values(everything).get(ETAG, "")), "allprop has no getetag")
    asking = write_propfind([ETAG, _NOTE])
    unknown = read_propstats(await scratch.read("PROPFIND", path, _ONE, asking)).get(_NOTE)
    require(unknown and unknown.status == 404, "an unknown property gets no 404")
    folder = await scratch.new_folder()
    for name in ("a[b]", "a|b"):
        await scratch.send("PUT", (*folder, name), body=CONTENT)
    root = read_tree(await scratch.read("PROPFIND", folder, "Depth: 1\r\n", slash=True))
    nodes = () if root is None else root.iterfind(f"{DAV}response/{DAV}href")
    hrefs = [(node.text or "").strip() for node in nodes]
    require(len(hrefs) > 1, "no name with [ ] or | was listed")
    require(all(map(_IS_URI.fullmatch, hrefs)), "the href of a name with [ ] or | is no URI")
    return "it gives getetag, 404 for an unknown property, and valid hrefs"


async def _etags(scratch: Scratch) -> str:
    path = await scratch.new_file()
    for method in ("GET", "HEAD"):
        reply = await scratch.send(method, path)
        require(reply.status == 200 and reply.headers.get("ETag"), f"{method} gives no ETag")
    return "GET and HEAD give an ETag"


async def _fine_etags(scratch: Scratch) -> str:
    """Three in one second, since a tag that holds the inode may alternate between two values."""
    path, tags, dates = scratch.free_path(".txt"), set[str](), []
    for number in range(_ETAG_WRITES):
        await scratch.must("PUT", path, b"%d" % number)
        headers = (await head(scratch.backend, path)).headers
        tag = headers.get("ETag", "").removeprefix("W/")
        require(tag, "it gives no ETag, and one made from the date has only seconds")
        require(tag not in tags, "two writes of one size left the same ETag")
        tags.add(tag)
        dates.append(headers.get("Last-Modified"))
        if dates[-1] and dates.count(dates[-1]) == 3:
            return "three writes of one size in one second left three ETags"
        await asyncio.sleep(KERNEL_TICK)
    raise ShortfallError("no three writes were seen to fall in one second")


async def _parents(scratch: Scratch) -> str:
    for method, body in (("PUT", CONTENT), ("MKCOL", None)):
        parent = scratch.free_path()
        reply = await scratch.send(method, (*parent, "a"), "", body, method == "MKCOL")
        refused = reply.status >= 400 and await is_missing(scratch.backend, parent)
        require(refused, f"{method} into a missing folder gives {reply.status}")
    return "PUT and MKCOL into a missing folder fail"


async def _copies(scratch: Scratch) -> str:
    folder, shallow = await _made(scratch, Kind.FOLDER), await _made(scratch, Kind.MISSING)
    reply = await _transfer(scratch, "COPY", folder, shallow, "F", depth="0")
    expect(reply, "COPY of a folder with Depth: 0", 201)
    require(not await scratch.names(shallow.path), "COPY with Depth: 0 copies a folder's members")
    for method, kind, in_the_way in product(("COPY", "MOVE"), (Kind.FILE, Kind.FOLDER), Kind):
        await _copy_onto(scratch, method, kind, in_the_way)
    return "COPY and MOVE heed Depth and Overwrite, and give 201, 204 and 412"


async def _copy_onto(scratch: Scratch, method: str, kind: Kind, in_the_way: Kind) -> None:
    source, target = await _made(scratch, kind), await _made(scratch, in_the_way, b"old")
    free = in_the_way is Kind.MISSING
    onto = "to a new name" if free else f"onto a {in_the_way.name.lower()}"
    request = f"{method} of a {kind.name.lower()} {onto}"
    if not free:
        reply = await _transfer(scratch, method, source, target, "F")
        expect(reply, f"{request} with Overwrite: F", 412)
    expect(await _transfer(scratch, method, source, target, "T"), request, 201 if free else 204)
    file = (*target.path, "a") if source.is_folder else target.path
    arrived = await kind_of(scratch.backend, target.path) is kind
    arrived = arrived and await scratch.read("GET", file) == CONTENT
    require(arrived, f"{request} leaves something else there")


async def _made(scratch: Scratch, kind: Kind, content: bytes = CONTENT) -> SamplePath:
    if kind is not Kind.FOLDER:
        path = await scratch.new_file(content) if kind is Kind.FILE else scratch.free_path()
        return SamplePath(path, is_folder=False)
    folder = await scratch.new_folder()
    await scratch.must("PUT", (*folder, "a"), content)
    return SamplePath(folder, is_folder=True)


async def _transfer(
    scratch: Scratch,
    method: str,
    source: SamplePath,
    target: SamplePath,
    overwrite: str,
    depth: str = "infinity",
) -> Reply:
    """With the slashes that the gateway sends. `target.is_folder` is about what is there now."""
    wanted = source.is_folder and scratch.backend.mount.profile.dialect.destination_slash
    headers = f"{scratch.to(target.path, wanted or target.is_folder, overwrite)}Depth: {depth}\r\n"
    return await scratch.send(method, source.path, headers, slash=source.is_folder)


async def _ranges(scratch: Scratch) -> str:
    path = await scratch.new_file(b"0123456789")
    for verb, span, part, whole in (
        ("append", "10-12", b"abc", b"0123456789abc"),
        ("patch in place", "2-3", b"xy", b"01xy456789abc"),
    ):
        reply = await scratch.send("PUT", path, f"Content-Range: bytes {span}/13\r\n", part)
        expect(reply, "PUT with Content-Range", *_WRITTEN)
        require(await scratch.read("GET", path) == whole, f"Content-Range did not {verb}")
    return "PUT with Content-Range appended, and patched in place"


EXPERIMENTS: Mapping[Trait, Callable[[Scratch], Awaitable[str]]] = {
    Trait.IGNORES_CONDITIONS: _conditions,
    Trait.DROPS_PROPERTIES: _properties,
    Trait.SPARSE_PROPFIND: _propfind,
    Trait.OMITS_ETAGS: _etags,
    Trait.COARSE_ETAGS: _fine_etags,
    Trait.MAKES_PARENTS: _parents,
    Trait.LOOSE_COPIES: _copies,
    Trait.IGNORES_RANGES: _ranges,
    Trait.PARTIAL_LOCKS: whole_locks,
}
