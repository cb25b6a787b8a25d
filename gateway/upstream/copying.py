"""One file, streamed from one backend to another, and then read back."""

from collections.abc import AsyncIterator, Awaitable, Callable
from hashlib import sha256
from typing import NamedTuple

from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply, Stream
from gateway.upstream.relocation import succeeded
from gateway.upstream.session import READABLE, BackendSession
from gateway.upstream.versions import is_fresh, outlast_second, size_of


class Place(NamedTuple):
    backend: BackendSession
    path: Segments


def failure(what: str, reply: Reply | None = None) -> Refusal:
    """`what` is shown to the client. A full disk stays 507, which clients understand."""
    full = reply is not None and reply.status in (413, 507)
    message = what if reply is None else f"{what} (status {reply.status})"
    return Refusal(Reason.TRANSFER_FAILED, message, status=507 if full else None)


async def copy_file(
    source: Place,
    target: Place,
    length: int | None,
    *,
    settled: bool,
    confirm: Callable[[], Awaitable[None]],
) -> None:
    """`length` is what a listing gave: a server may run a script, not serve it.

    If it must be `settled`, any later change to the source shows in that one's date. `confirm` may
    refuse, once it is certain which file is being read.
    """
    reply = await source.backend.send("GET", source.path, False, READABLE)
    if settled and is_fresh(reply):
        reply.close()
        await outlast_second(*source)
        reply = await source.backend.send("GET", source.path, False, READABLE)
    digest, size = sha256(), 0
    limit = target.backend.mount.settings.max_upload

    async def blocks() -> AsyncIterator[bytes]:
        nonlocal size
        while block := await reply.read():
            digest.update(block)
            _check_size(size := size + len(block), limit)
            yield block

    with reply:
        if reply.status != 200:
            raise failure("the source's server did not give it", reply)
        await confirm()
        served = size_of(reply)
        if None not in (served, length) and served != length:
            raise failure("the source's server gives another size than it lists")
        length = served if length is None else length
        _check_size(length or 0, limit)
        headers = READABLE + "Content-Type: application/octet-stream\r\n"
        body = Stream(blocks(), length)
        with await target.backend.send("PUT", target.path, False, headers, body) as stored:
            if not succeeded(stored):
                raise failure("the destination's server did not take it", stored)
    if await _digest_of(target) != digest.digest():
        raise failure("the destination's server stored different bytes than it was sent")


def _check_size(size: int, limit: int | None) -> None:
    if limit is not None and size > limit:
        raise Refusal(Reason.TOO_LARGE, f"it is larger than the limit of {limit:,} bytes")


async def _digest_of(place: Place) -> bytes:
    digest = sha256()
    with await place.backend.send("GET", place.path, False, READABLE) as reply:
        if reply.status != 200:
            raise failure("the copy could not be read back", reply)
        while block := await reply.read():
            digest.update(block)
    return digest.digest()
