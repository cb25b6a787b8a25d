"""The right to write at one path: `create` if it is free, else `modify`.

Invariant: one who may only create holds the path alone, on every replica, from finding it free
until the write has ended. Conditional requests cannot do this: several servers ignore them.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from gateway.paths import Segments
from gateway.policy.permissions import CREATE, MODIFY
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.store.leases import Lease
from gateway.upstream.probes import Kind, kind_of
from gateway.upstream.session import BackendSession


@dataclass(frozen=True, slots=True)
class Reservation:
    kind: Kind | None  # None: nothing depended on it, so the backend was not asked
    verdict: Verdict
    exclusive: bool
    hold: Lease

    @property
    def must_be_new(self) -> bool:
        return self.exclusive and self.kind is Kind.MISSING

    def check_held(self) -> None:
        if self.exclusive and self.hold.lost:
            message = "The gateway cannot be sure that this name is still free."
            raise Refusal(Reason.STORE_UNAVAILABLE, message, detail="the path's lease ran out")


async def may_write(request: AuthenticatedRequest, path: Segments) -> Verdict:
    """Refuse, without asking the backend, one who could neither create nor modify."""
    verdict = await request.access.verdict(path, CREATE | MODIFY)
    if not verdict.allowed & (CREATE | MODIFY):
        request.access.demand(path, CREATE, verdict)
    return verdict


@asynccontextmanager
async def reserve(
    request: RoutedRequest,
    backend: BackendSession,
    path: Segments,
    *,
    ask: bool,
    replace: bool = True,
) -> AsyncIterator[Reservation]:
    """With `ask`, `kind` is always known. Without `replace`, a taken path is 412."""
    access, leases = request.access, request.services.store.leases
    verdict = await may_write(request, path)
    exclusive = verdict.own_upload or not verdict.allowed & MODIFY
    await check_ancestors(request, path, MODIFY, backend)
    async with leases.hold(path, access.creator, exclusive=exclusive) as hold:
        kind, needs = None, CREATE | MODIFY
        if ask or exclusive or not verdict.allowed & CREATE:
            kind = await kind_of(backend, path)
            needs = CREATE if kind is Kind.MISSING or not replace else MODIFY
            if exclusive:  # another writer may have ended our window while we waited
                verdict = await access.verdict(path, CREATE | MODIFY)
        access.demand(path, needs, verdict)
        if not replace and kind in (Kind.FILE, Kind.FOLDER):
            raise Refusal(Reason.PRECONDITION_FAILED, "Something is already at that path.")
        await leases.close_window(path, unless=access.creator)
        yield Reservation(kind, verdict, exclusive, hold)
