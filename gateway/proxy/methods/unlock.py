"""UNLOCK."""

from aiohttp import web

from gateway.dav.locks import parse_token
from gateway.policy.permissions import MODIFY
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.conditions import someone_elses
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.methods.backend_lock import locks_here
from gateway.proxy.request import RoutedRequest
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal
from gateway.upstream.relocation import succeeded


async def unlock(request: RoutedRequest) -> web.StreamResponse:
    path, table = request.target.path, request.services.store.locks
    await request.access.require(path, MODIFY)
    await check_ancestors(request, path, MODIFY)
    token, ours = (
        parse_token(request.header("Lock-Token")),
        request.backend.mount.profile.supplied.locks,
    )
    await (table.refresh() if ours else table.catch_up())
    lock = table.get(token)
    if lock is not None and not lock.at_backend and not lock.covers(path):
        lock = None
    # A backend may take another spelling of a token, or a token for another path.
    meant = [lock] if lock else locks_here(request)
    foreign = [each for each in meant if each.holder != request.lock_holder]
    if foreign and not request.access.admin:
        raise someone_elses(foreign[0])
    if lock is not None and not lock.at_backend:
        await table.remove(lock)
        request.record.change = {"lock": lock.id}
        return request.response.whole(204, own_headers())
    if lock is None and ours:
        condition = "<D:lock-token-matches-request-uri/>"
        raise Refusal(Reason.CONFLICT, "There is no such lock here.", condition=condition)
    headers = request.forwarded_headers() + await if_header(request)
    with await relay.ask(request, headers) as reply:
        forgotten = reply.status in (400, 404, 409, 412) and lock is not None and lock.covers(path)
        if lock is not None and (succeeded(reply) or forgotten):
            await table.end([lock])
        return await relay.outcome(request, reply)
