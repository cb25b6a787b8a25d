"""COPY."""

from aiohttp import web

from gateway.policy.permissions import COPY, DOWNLOAD
from gateway.proxy.checks.existence import source_kind
from gateway.proxy.methods.destination import carry_out, make_plan, read_destination
from gateway.proxy.request import RoutedRequest
from gateway.proxy.transfer import relay


async def copy(request: RoutedRequest) -> web.StreamResponse:
    destination = read_destination(request)
    await request.access.require(request.target.path, COPY | DOWNLOAD)
    plan = await make_plan(request, destination, COPY | DOWNLOAD)
    kind = await source_kind(request, ask=plan.ask_kind)
    async with carry_out(request, plan, kind) as reply:
        return await relay.outcome(request, reply)
