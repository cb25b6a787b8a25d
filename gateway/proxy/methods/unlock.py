"""UNLOCK."""

from aiohttp import web

from gateway.policy.permissions import MODIFY
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.request import RoutedRequest
from gateway.proxy.transfer import relay


async def unlock(request: RoutedRequest) -> web.StreamResponse:
    await request.access.require(request.target.path, MODIFY)
    await check_ancestors(request, request.target.path, MODIFY)
    headers = request.forwarded_headers() + await if_header(request)
    with await relay.ask(request, headers) as reply:
        return await relay.outcome(request, reply)
