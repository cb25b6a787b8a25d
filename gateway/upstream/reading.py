"""Backend bodies that the gateway has to understand."""

import asyncio
import zlib
from collections.abc import AsyncGenerator
from email.message import Message
from functools import lru_cache

from gateway.listings.errors import unfilterable
from gateway.listings.multistatus import Batch, MultistatusFilter
from gateway.listings.prefixes import Prefixes
from gateway.listings.properties import NOTHING, Disclosure
from gateway.paths import Segments
from gateway.upstream.pool import Reply

# About 130 entries: a third of a millisecond for the fast scan, and ten for the full parser.
_BLOCK = 64 * 1024


async def decoded(reply: Reply) -> AsyncGenerator[bytes, None]:
    """The body in bounded blocks, between which other requests have the loop."""
    async for data in _inflated(reply):
        for start in range(0, len(data), _BLOCK):
            yield data[start : start + _BLOCK]
            if len(data) >= _BLOCK:
                await asyncio.sleep(0)


async def _inflated(reply: Reply) -> AsyncGenerator[bytes, None]:
    """Some servers compress a body though we ask them not to."""
    coding = reply.headers.get("Content-Encoding", "identity").lower()
    if coding == "identity":
        while block := await reply.read():
            yield block
        return
    if coding not in ("gzip", "x-gzip", "deflate"):
        raise unfilterable(f"the answer has Content-Encoding {coding}")
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)
    try:
        while block := await reply.read():
            while plain := inflater.decompress(block, _BLOCK):
                yield plain
                block = inflater.unconsumed_tail
    except zlib.error as error:
        raise unfilterable(f"the compressed answer is damaged: {error}") from None
    if not inflater.eof:
        raise unfilterable("the compressed answer is cut short")


async def read_whole(reply: Reply, limit: int) -> bytes:
    blocks, size = [], 0
    async for block in decoded(reply):
        size += len(block)
        if size > limit:
            raise unfilterable(f"the index is larger than limits.index_size ({limit:,} bytes)")
        blocks.append(block)
    return b"".join(blocks)


def xml_filter(
    reply: Reply,
    prefixes: Prefixes,
    base: Segments,
    entry_limit: int,
    shown: Disclosure = NOTHING,
    *,
    alone: bool = False,
) -> MultistatusFilter:
    charset = _charset(reply.headers.get("Content-Type", ""))
    return MultistatusFilter(
        prefixes, base, charset=charset, entry_limit=entry_limit, shown=shown, alone=alone
    )


@lru_cache(maxsize=16)
def _charset(content_type: str) -> str | None:
    header = Message()
    header["Content-Type"] = content_type
    return header.get_content_charset()


def at_hand(reply: Reply) -> bytes | None:
    """Takes the body if it is all here, and no more than one block."""
    return None if "Content-Encoding" in reply.headers else reply.whole(_BLOCK)


async def batches(reply: Reply, xml: MultistatusFilter) -> AsyncGenerator[Batch, None]:
    if (whole := at_hand(reply)) is not None:
        yield xml.finish(last=whole)
        return
    async for block in decoded(reply):
        yield xml.feed(block)
    yield xml.finish()
