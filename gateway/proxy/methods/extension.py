"""The further methods that a mount's `methods` setting lets through."""

from aiohttp import web

from gateway.dav.headers import parse_depth
from gateway.dav.locks import Touch
from gateway.policy import permissions
from gateway.policy.permissions import DOWNLOAD, LIST, WRITE
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.checks.subtree import Need, require_below
from gateway.proxy.request import RoutedRequest
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.request_body import upload
from gateway.upstream.probes import Kind, kind_of


async def extension(request: RoutedRequest) -> web.StreamResponse:
    """We do not know what such a method touches, so it needs its permissions on all below."""
    access, backend, (path, slash, *_) = request.access, request.backend, request.target
    method, settings = request.method, backend.mount.settings
    needs = permissions.parse(settings.methods[method])
    verdict = await access.verdict(path, needs | DOWNLOAD)
    access.demand(path, needs, verdict)
    await check_ancestors(request, path, needs | DOWNLOAD)
    proven = access.proves(path, needs | LIST | DOWNLOAD)
    is_folder = proven or await kind_of(backend, path) is Kind.FOLDER
    if is_folder and not access.proves(path, needs):
        await require_below(request, backend, path, Need(path, needs))
    headers = request.listing_headers() + await if_header(request)
    if (depth := request.header("Depth")) is not None:
        headers += f"Depth: {parse_depth(depth)}\r\n"
    if needs & WRITE and request.services.store.locks.around(path):
        await Conditions(request, Touch(path, deep=True), vacated=path).check()
    body = await upload(request, settings.max_upload)
    with await backend.send(method, path, slash, headers, body) as reply:
        # Several servers answer POST as GET.
        readable = verdict.allowed & DOWNLOAD and (proven or not is_folder)
        if reply.status == 200 and readable:
            return await relay.pass_through(request, reply)
        return await relay.outcome(request, reply)
