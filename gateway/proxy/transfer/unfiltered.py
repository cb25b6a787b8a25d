"""XML and JSON listings for callers who may see all of them."""

import re

from aiohttp import web

from gateway.listings.escaping import StreamEscaper
from gateway.proxy.request import RoutedRequest
from gateway.proxy.response import SMALL
from gateway.proxy.transfer import relay
from gateway.upstream.pool import Reply

_UTF8_DATA = re.compile(
    r'application/json|(?:text|application)/(?:xml|json); *charset="?utf-8"?', re.IGNORECASE
)


def can_escape(reply: Reply) -> bool:
    is_data = _UTF8_DATA.fullmatch(reply.headers.get("Content-Type", "")) is not None
    return is_data and "Content-Encoding" not in reply.headers


async def escaped(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    """The whole listing, unparsed. Escaping may lengthen it, so a long one is sent in chunks."""
    headers = relay.filtered_headers(reply, reply.headers["Content-Type"])
    escaper, start = StreamEscaper(), b""
    while len(start) <= SMALL:
        block = await reply.read()
        start += escaper.feed(block, final=not block)
        if not block:
            return await request.response.send(reply.status, headers, start)
    response = await request.response.begin(reply.status, headers)
    await request.response.write(start)
    while block := await reply.read():
        await request.response.write(escaper.feed(block))
    await request.response.write(escaper.feed(b"", final=True))
    return response
