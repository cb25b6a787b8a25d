"""MOVE, which within one folder is a rename."""

from aiohttp import web

from gateway.dav.names import LOOKUP
from gateway.paths import Segments
from gateway.policy.permissions import DOWNLOAD, MOVE, RENAME
from gateway.proxy.checks.existence import source_kind
from gateway.proxy.checks.upload_window import open_window
from gateway.proxy.methods.destination import carry_out, make_plan, read_destination
from gateway.proxy.request import RoutedRequest
from gateway.proxy.transfer import relay
from gateway.refusals import Reason
from gateway.upstream.probes import Kind
from gateway.upstream.relocation import succeeded


async def move(request: RoutedRequest) -> web.StreamResponse:
    access, source = request.access, request.target.path
    destination = read_destination(request)
    needs, own_upload = await _require_source(request, destination.target.path)
    plan = await make_plan(request, destination, needs)
    sources = () if access.admin else (source, *request.backend.mount.readings(source, LOOKUP))
    shed = next(filter(None, map(access.view.sheds, sources)), None)
    # To overwrite, rclone removes the destination before it looks for the source.
    ask = shed is not None or plan.ask_kind or destination.overwrite
    kind = await source_kind(request, ask=ask)
    if kind is Kind.FOLDER and shed is not None:
        message = "Only an admin may move this folder."
        raise access.refusal(Reason.SHEDS_RULE, message, "a rule would no longer cover it", shed)
    async with carry_out(request, plan, kind) as reply:
        if succeeded(reply):
            await request.services.store.leases.close_window(source)
            if own_upload:
                await open_window(request, destination.target.path)
        return await relay.outcome(request, reply)


async def _require_source(request: RoutedRequest, destination: Segments) -> tuple[int, bool]:
    """What is needed on the source, and whether it is the caller's own fresh upload."""
    access, source = request.access, request.target.path
    needs = DOWNLOAD | (RENAME if source[:-1] == destination[:-1] else MOVE)
    verdict = await access.verdict(source, needs)
    if needs & RENAME and not verdict.allowed & DOWNLOAD:
        verdict = await access.with_own_upload(source, verdict)
        # Renaming what one has just sent discloses nothing. A folder may hold others' files.
        if verdict.own_upload:
            access.demand(source, RENAME, verdict)
            return needs, True
    access.demand(source, needs, verdict)
    return needs, verdict.own_upload
