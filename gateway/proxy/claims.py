"""The right to write at one path: `create` if it is free, else `modify`.

Invariant: one who may only create holds the path alone, on every replica, from finding it free
until the write has ended. Conditional requests cannot do this: several servers ignore them.
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

from gateway.paths import Segments
from gateway.policy.permissions import CREATE, MODIFY
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors
from gateway.proxy.verdict import Verdict
from gateway.refusals import Reason, Refusal
from gateway.store.leases import Hold
from gateway.upstream.errand import Errand
from gateway.upstream.probes import Kind, kind_of


@dataclass(frozen=True, slots=True)
class Claim:
    kind: Kind | None  # None: nothing depended on it, so the backend was not asked
    verdict: Verdict
    exclusive: bool
    hold: Hold

    @property
    def must_be_new(self) -> bool:
        return self.exclusive and self.kind is Kind.MISSING

    def check_held(self) -> None:
        if self.exclusive and self.hold.lost:
            message = "The gateway cannot be sure that this name is still free."
            raise Refusal(Reason.STORE_UNAVAILABLE, message, detail="the path's lease ran out")


async def may_write(exchange: Exchange, path: Segments) -> Verdict:
    """Refuse, without asking the backend, one who could neither create nor modify."""
    verdict = await exchange.access.verdict(path, CREATE | MODIFY)
    if not verdict.allowed & (CREATE | MODIFY):
        exchange.access.demand(path, CREATE, verdict)
    return verdict


@asynccontextmanager
async def claim(
    exchange: Exchange, errand: Errand, path: Segments, *, ask: bool, replace: bool = True
) -> AsyncIterator[Claim]:
    """With `ask`, the claim's `kind` is always known. Without `replace`, a taken path is 412."""
    access, leases = exchange.access, exchange.services.store.leases
    verdict = await may_write(exchange, path)
    exclusive = verdict.own_upload or not verdict.allowed & MODIFY
    await check_ancestors(exchange, path, MODIFY, errand)
    async with leases.hold(path, access.creator, exclusive=exclusive) as hold:
        kind, needs = None, CREATE | MODIFY
        if ask or exclusive or not verdict.allowed & CREATE:
            kind = await kind_of(errand, path)
            needs = CREATE if kind is Kind.MISSING or not replace else MODIFY
            if exclusive:  # another writer may have ended our window while we waited
                verdict = await access.verdict(path, CREATE | MODIFY)
        access.demand(path, needs, verdict)
        if not replace and kind in (Kind.FILE, Kind.FOLDER):
            raise Refusal(Reason.PRECONDITION_FAILED, "Something is already at that path.")
        await leases.close_window(path, unless=access.creator)
        yield Claim(kind, verdict, exclusive, hold)


def wants_window(exchange: Exchange, verdict: Verdict) -> bool:
    """Whether the creator of this path would need a window to finish the job."""
    open_to_them = verdict.own_upload or verdict.window_would_add
    return bool(open_to_them and exchange.services.settings.upload_window)


async def open_window(exchange: Exchange, path: Segments) -> None:
    services = exchange.services
    seconds = services.settings.upload_window
    await services.store.leases.open_window(path, exchange.access.creator, seconds)
