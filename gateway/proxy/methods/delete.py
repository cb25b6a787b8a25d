"""DELETE, which acts on all that a folder holds whatever Depth says."""

from functools import partial

from aiohttp import web

from gateway.dav.headers import parse_depth
from gateway.dav.locks import Touch
from gateway.policy.permissions import DELETE
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.existence import needs_slash, source_kind
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.checks.mount_points import check_no_mounts
from gateway.proxy.checks.subtree import TO_REMOVE
from gateway.proxy.methods.discard import Discard, Leaving, is_kept, require_removal
from gateway.proxy.request import RoutedRequest
from gateway.proxy.tracked_write import Intent, track
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind
from gateway.upstream.relocation import succeeded

# These say the same of a MOVE into the trash as they would of the DELETE.
_ABOUT_THE_SOURCE = (207, 404, 405, 412, 423, 424)


async def delete(request: RoutedRequest) -> web.StreamResponse:
    access, path = request.access, request.target.path
    depth = parse_depth(request.header("Depth"))
    await access.require(path, DELETE)
    check_no_mounts(request, path)
    await check_ancestors(request, path, DELETE)
    conditions, tokens = (
        Conditions(request, Touch(path, deep=True), vacated=path),
        await if_header(request),
    )
    has_trash = bool(request.backend.mount.settings.trash)
    kind = await source_kind(request, ask=has_trash or not access.proves(path, TO_REMOVE))
    doubt = None if kind is Kind.FILE else await require_removal(request, path)
    leaving = Leaving(path, kind or Kind.FOLDER, "deleted", doubt)
    discard = Discard(request, leaving) if is_kept(request, leaving) else None
    if discard and kind is Kind.FOLDER and depth != "infinity":
        raise Refusal(Reason.BAD_HEADER, "A folder can only be deleted with all that is in it.")
    headers = f"{conditions.passed_on(request.forwarded_headers())}Depth: {depth}\r\n{tokens}"
    write = await track(request, Intent(vacated=path))
    send = partial(relay.ask, request, headers, slash=needs_slash(request.target, kind))
    async with conditions.met():
        reply = await write.send((lambda: discard.begin(write.ticket, tokens)) if discard else send)
    with reply:
        if succeeded(reply):
            await request.services.store.leases.close_window(path)
        if discard is None or reply.status in _ABOUT_THE_SOURCE:
            response = await relay.outcome(request, reply)
            if discard and reply.status == 207 and kind is Kind.FOLDER:
                discard.note_part()
            return response
    if not succeeded(reply):
        raise discard.failure(reply)
    await discard.finish()
    return request.response.whole(204, own_headers())
