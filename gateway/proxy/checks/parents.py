"""Some servers make the missing folders of a path. None may be one that MKCOL would not make."""

from gateway.dav.traits import Trait
from gateway.paths import Segments, show
from gateway.policy.permissions import CREATE
from gateway.proxy.authorization.readings import is_ordinary
from gateway.proxy.request import RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.session import BackendSession

_MADE_AT_ONCE = 8  # each level takes a decision, so this bounds the work for a deep path


async def check_parents(
    request: RoutedRequest, backend: BackendSession, path: Segments, *, ask: bool = False
) -> None:
    """For a path that is about to get content. If one folder is there, all above it are."""
    mount = backend.mount
    if mount.profile.dav and mount.settings.complete.statuses:  # RFC 4918 9.3.1, 9.7.1
        ask = ask or Trait.MAKES_PARENTS in mount.profile.possible
    for length in range(len(path) - 1, len(backend.mount.path), -1):
        folder = path[:length]
        if request.destination is not None and request.target.path[:length] == folder:
            return  # the source is in it
        # Servers answer COPY and MOVE into a missing folder in all sorts of ways, 500 among them.
        asks = ask or request.destination is not None or len(path) - length > _MADE_AT_ONCE
        if asks or not await _may_make(request, folder):
            if await what_is_at(backend, folder) is Kind.FOLDER:
                return
            message = "The folder that this would go into does not exist."
            raise Refusal(Reason.CONFLICT, message, detail=f"{show(folder)} is not a folder")


async def explain_failure(request: RoutedRequest, reply: Reply) -> None:
    """Servers that make no parents report a missing one in all sorts of ways."""
    mount = request.backend.mount
    if reply.status in (403, 404, 500) and mount.profile.dav and mount.settings.complete.statuses:
        await check_parents(request, request.backend, request.target.path, ask=True)


async def _may_make(request: RoutedRequest, folder: Segments) -> bool:
    access, view = request.access, request.access.view
    if "method" in request.policy.condition_keys:
        context = request.context._replace(method="MKCOL")
        view = request.policy.view(access.identity.caller, context)
    decision = view.decide(folder)
    held = decision.allowed & ~decision.varies
    if access.scope is not None or not is_ordinary(folder):
        held &= (await access.verdict(folder, CREATE)).allowed
    return bool(held & CREATE)
