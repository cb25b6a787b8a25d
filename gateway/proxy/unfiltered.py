"""XML and JSON listings for callers who may see all of them."""

import re

from aiohttp import web

from gateway.listings.mending import Mender
from gateway.proxy import relay, sending
from gateway.proxy.exchange import Exchange
from gateway.upstream.pool import Reply

_UTF8_DATA = re.compile(
    r'application/json|(?:text|application)/(?:xml|json); *charset="?utf-8"?', re.IGNORECASE
)


def can_mend(reply: Reply) -> bool:
    is_data = _UTF8_DATA.fullmatch(reply.headers.get("Content-Type", "")) is not None
    return is_data and "Content-Encoding" not in reply.headers


async def mended(exchange: Exchange, reply: Reply) -> web.StreamResponse:
    """The whole listing, unparsed. Mending may lengthen it, so a long one is sent in chunks."""
    headers = relay.filtered_headers(reply, reply.headers["Content-Type"])
    mender, start = Mender(), b""
    while len(start) <= sending.SMALL:
        block = await reply.read()
        start += mender.feed(block, final=not block)
        if not block:
            return await sending.send(exchange, reply.status, headers, start)
    response = await sending.begin(exchange, reply.status, headers)
    await sending.write(exchange, start)
    while block := await reply.read():
        await sending.write(exchange, mender.feed(block))
    await sending.write(exchange, mender.feed(b"", final=True))
    return response
