"""MKCOL."""

from functools import partial

from aiohttp import web

from gateway.dav.bodies import check_xml
from gateway.dav.locks import Touch
from gateway.dav.names import NEW_NAME
from gateway.dav.traits import Trait
from gateway.policy.permissions import CREATE, LIST
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.checks.parents import check_parents, explain_failure
from gateway.proxy.checks.reservation import other_new_names
from gateway.proxy.checks.upload_window import open_window, wants_window
from gateway.proxy.methods.allow import not_allowed
from gateway.proxy.request import RoutedRequest
from gateway.proxy.tracked_write import Intent, track
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.request_body import read_body
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind, kind_of
from gateway.upstream.relocation import succeeded


async def mkcol(request: RoutedRequest) -> web.StreamResponse:
    access, backend, path = request.access, request.backend, request.target.path
    verdict = await access.verdict(path, CREATE)
    if not verdict.allowed & CREATE:
        # rclone makes every parent before an upload, and takes only 405 for "it is there".
        seen = await access.verdict(path, LIST)
        if seen.visible and await _is_folder(request):
            access.demand_visible(path, seen)
            raise _exists(request)
    access.demand(path, CREATE, verdict)
    for other in other_new_names(request, backend.mount, path, NEW_NAME):
        await access.require(other, CREATE)
    await check_ancestors(request, path, CREATE)
    await check_parents(request, backend, path)
    window = wants_window(request, verdict)

    def expect_nothing(kind: Kind) -> bool:
        if kind is not Kind.MISSING:
            raise _exists(request)
        return True

    write = await track(request, Intent(path, makes_folder=True, expect=expect_nothing))
    # Clients make folders that exist all the time, which must not hold up the writes in them.
    ask = window or write.needed or path == backend.mount.path
    ask = ask or request.backend_may(Trait.REPEATS_MKCOL)
    ask = ask or bool(request.services.store.locks.covering(path))  # 405 comes before 423
    if request.services.mounts.below(path) or (
        ask and await kind_of(backend, path) is not Kind.MISSING
    ):
        raise _exists(request)
    body = await _mkcol_body(request)
    conditions = Conditions(request, Touch(path))
    headers = conditions.passed_on(request.forwarded_headers()) + await if_header(request)
    async with conditions.met():
        reply = await write.send(partial(relay.ask, request, headers, body, slash=True))
    with reply:
        if window and succeeded(reply):
            await open_window(request, path)
        if reply.status in (400, 404) and not ask and await kind_of(backend, path) is Kind.FILE:
            raise _exists(request)  # Apache stumbles over the slash after a file's name
        await explain_failure(request, reply)
        return await relay.outcome(request, reply)


async def _is_folder(request: RoutedRequest) -> bool:
    path = request.target.path
    if request.services.mounts.below(path):
        return True
    return await kind_of(request.backend, path) is Kind.FOLDER


def _exists(request: RoutedRequest) -> Refusal:
    return not_allowed(request.backend.mount, "Something is already at this path.")


async def _mkcol_body(request: RoutedRequest) -> bytes | None:
    limits = request.services.settings.limits
    body = await read_body(request, limits.xml_body)
    if body and "xml" not in request.http.content_type:
        raise Refusal(Reason.BAD_BODY, "The body of MKCOL can only be XML.", status=415)
    if body:
        check_xml(body, limits.xml_depth)
    return body or None
