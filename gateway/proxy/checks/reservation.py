"""The right to write at one path: `create` if it is free, else `modify`.

Invariant: one who may only create holds the path alone, on every replica, from finding it free
until the write has ended. Conditional requests cannot do this: several servers ignore them.
The same goes for every other name under which the backend may store what is written.
"""

from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

from gateway.dav.names import NEW_NAME, is_plain, may_be_shortened, unsafe_name
from gateway.dav.traits import Trait
from gateway.paths import Segments, fold_path, show
from gateway.policy.permissions import CREATE, DELETE, LIST, MODIFY
from gateway.proxy.authorization.readings import other_paths
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.store.leases import Lease
from gateway.upstream.mount import Mount
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.session import BackendSession


@dataclass(frozen=True, slots=True)
class Reservation:
    kind: Kind | None  # None: nothing depended on it, so the backend was not asked
    verdict: Verdict
    exclusive: bool
    holds: tuple[Lease, ...]
    # The other names that the write may land on, and what is there.
    others: Mapping[Segments, Kind]
    turn: Lease | None = None  # if it came with the hold

    @property
    def must_be_new(self) -> bool:
        return self.exclusive and self.kind is Kind.MISSING

    @property
    def free_others(self) -> list[Segments]:
        return [path for path, kind in self.others.items() if kind is Kind.MISSING]

    @property
    def alone(self) -> bool:
        return any(hold.exclusive for hold in self.holds)

    def check_held(self) -> None:
        if any(hold.lost for hold in self.holds):
            message = "The gateway cannot be sure that this name is still free."
            raise Refusal(
                Reason.STORE_UNAVAILABLE, message, detail="the reservation of the path expired"
            )


async def may_write(
    request: AuthenticatedRequest, path: Segments, as_written: bool = False
) -> Verdict:
    """Refuse, without asking the backend, one who could neither create nor modify."""
    verdict = await request.access.verdict(path, CREATE | MODIFY, as_written)
    if not verdict.allowed & (CREATE | MODIFY):
        request.access.demand(path, CREATE, verdict)
    return verdict


def other_new_names(
    request: AuthenticatedRequest, mount: Mount, path: Segments, use: frozenset[Trait]
) -> list[Segments]:
    """Where else the backend may store what is written to `path`."""
    if may_be_shortened("".join(path[-1:])) and Trait.ALTERS_NEW_NAMES in mount.profile.possible:
        raise unsafe_name("The file server may shorten so long a name.", [Trait.ALTERS_NEW_NAMES])
    if is_plain("/".join(path)):
        return []
    return other_paths(request.services.mounts, mount, path, use)


async def reserve_with_turn(request: RoutedRequest, verdict: Verdict) -> Reservation | None:
    """For an upload that is ready to be sent, in one round trip. The caller must release its hold
    and its turn. None where it matters what is there, or another write is in the way."""
    access, backend, path = request.access, request.backend, request.target.path
    if verdict.own_upload or ~verdict.allowed & (CREATE | MODIFY):
        return None
    await check_ancestors(request, path, MODIFY, backend)
    if other_new_names(request, backend.mount, path, NEW_NAME):
        return None
    if (taken := await request.services.store.leases.take_all(path, access.creator)) is None:
        return None
    access.demand(path, CREATE | MODIFY, verdict)
    return Reservation(None, verdict, False, taken[:1], {}, taken[1])


@asynccontextmanager
async def reserve(
    request: RoutedRequest,
    backend: BackendSession,
    path: Segments,
    *,
    ask: bool,
    replace: bool = True,
    use: frozenset[Trait] = NEW_NAME,
) -> AsyncIterator[Reservation]:
    """With `ask`, `kind` is always known. Without `replace`, a taken path is 412."""
    access, leases = request.access, request.services.store.leases
    verdict = await may_write(request, path)
    exclusive = verdict.own_upload or not verdict.allowed & MODIFY
    await check_ancestors(request, path, MODIFY, backend)
    others = other_new_names(request, backend.mount, path, use)
    # Whether each name is to be held alone. Leases ignore case, so two readings may share one.
    alone = {fold_path(path): exclusive}
    for other in others:
        there = await may_write(request, other)
        limited = there.own_upload or not there.allowed & MODIFY
        alone[fold_path(other)] = limited or alone.get(fold_path(other), False)
    async with AsyncExitStack() as stack:
        holds = [
            await stack.enter_async_context(leases.hold(name, access.creator, exclusive=only))
            for name, only in sorted(alone.items())
        ]
        kind, needs = None, CREATE | MODIFY
        if ask or exclusive or others or not verdict.allowed & CREATE:
            kind = await what_is_at(backend, path)
            needs = CREATE if kind is Kind.MISSING or not replace else MODIFY
            if exclusive:  # another writer may have ended our window while we waited
                verdict = await access.verdict(path, CREATE | MODIFY)
        access.demand(path, needs, verdict)
        if not replace and kind in (Kind.FILE, Kind.FOLDER):
            raise Refusal(Reason.PRECONDITION_FAILED, "Something is already at that path.")
        kinds = {other: await _require_other(request, backend, path, other) for other in others}
        for each in (path, *others):
            await leases.close_window(each, unless=access.creator)
        yield Reservation(kind, verdict, exclusive, tuple(holds), kinds)


async def _require_other(
    request: RoutedRequest, backend: BackendSession, path: Segments, other: Segments
) -> Kind:
    access, kind = request.access, await what_is_at(backend, other)
    try:
        await access.require(other, CREATE if kind is Kind.MISSING else MODIFY)
        if kind is Kind.FOLDER and request.destination is not None:
            await access.require(other, DELETE)
            if not access.proves(other, LIST | CREATE | MODIFY | DELETE):
                message = "The file server may interpret this name as a folder's."
                raise access.refusal(
                    Reason.PROTECTED_CONTENT, message, f"{show(other)} is a folder"
                )
    except Refusal as refusal:
        refusal.detail = f"the backend may store {show(path)} under another name: {refusal.detail}"
        raise
    return kind
