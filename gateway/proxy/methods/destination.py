"""What COPY and MOVE share. Both act on all that a folder holds, whatever Depth says."""

from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from gateway.dav.headers import parse_depth, parse_overwrite
from gateway.dav.locks import Touch
from gateway.dav.names import DESTINATION, NEW_NAME, unsafe_name
from gateway.dav.traits import Trait
from gateway.paths import RESERVED, Segments, Target, fold_path, within
from gateway.policy.permissions import CREATE, DELETE
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.existence import needs_slash
from gateway.proxy.checks.if_header import backend_tokens, if_header
from gateway.proxy.checks.mount_points import check_no_mounts, check_nothing_reserved, reserved_in
from gateway.proxy.checks.parents import check_parents
from gateway.proxy.checks.reservation import Reservation, may_write, other_new_names, reserve
from gateway.proxy.checks.spelling import check_spelling
from gateway.proxy.checks.subtree import (
    TO_REMOVE,
    Need,
    require_below,
    require_carried,
    require_listed,
)
from gateway.proxy.methods.allow import not_allowed
from gateway.proxy.methods.crossing import Crossing
from gateway.proxy.methods.discard import Leaving, is_kept, require_removal
from gateway.proxy.methods.empty_folders import add_empty_folders
from gateway.proxy.methods.placing import Placing
from gateway.proxy.request import RoutedRequest
from gateway.proxy.tracked_write import Intent, track, tracks_files
from gateway.proxy.transfer import relay
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, Kind, is_there
from gateway.upstream.relocation import make_folder, succeeded
from gateway.upstream.session import BackendSession
from gateway.upstream.survey import keep_current

_MAY_MEAN_TAKEN = REDIRECTS | {400, 404}


class Destination(NamedTuple):
    """Where a COPY or MOVE leads, and how, as the client asked."""

    target: Target
    depth: str
    overwrite: bool


class Plan(NamedTuple):
    """A COPY or MOVE whose two ends are allowed. What lies below them is yet to be judged."""

    destination: Destination
    at_destination: BackendSession  # for questions about the destination
    headers: str
    subtree: tuple[Need, ...]
    ask_kind: bool  # the verdict or the handling depends on what the source is


def read_destination(request: RoutedRequest) -> Destination:
    assert request.destination is not None
    depth = parse_depth(request.header("Depth"))
    return Destination(request.destination, depth, parse_overwrite(request.header("Overwrite")))


async def make_plan(request: RoutedRequest, destination: Destination, needs: int) -> Plan:
    """For a caller who holds `needs` on the source."""
    source, path = request.target.path, destination.target.path
    await may_write(request, path, as_written=True)
    at_destination = _check_ends(request, path)
    await keep_current(at_destination)
    if request.spans_backends:
        _check_can_cross(request, at_destination)
    await check_spelling(request, at_destination, path, DESTINATION)
    await may_write(request, path)
    await check_ancestors(request, source, needs)
    headers = request.forwarded_headers() + await if_header(request)
    others = other_new_names(request, at_destination.mount, path, DESTINATION)
    subtree = Need(source, needs), *(Need(each, CREATE) for each in (path, *others))
    proven = all(request.access.proves(*need) for need in subtree)
    mount = at_destination.mount
    own_steps = mount.profile.supplied.copies or mount.settings.trash or request.spans_backends
    shallow = destination.depth != "infinity"
    return Plan(
        destination, at_destination, headers, subtree, bool(own_steps or shallow or not proven)
    )


@asynccontextmanager
async def carry_out(request: RoutedRequest, plan: Plan, kind: Kind | None) -> AsyncIterator[Reply]:
    """Judge all below both ends, then ask the backend. The destination is reserved meanwhile."""
    at_destination, (target, _, overwrite) = plan.at_destination, plan.destination
    mount, shallow = at_destination.mount, _is_shallow(request, plan, kind)
    crossing = await _judge_source(request, plan, kind, shallow)
    # A server that merges writes into a folder even with Overwrite: F.
    ask = mount.profile.supplied.copies or mount.settings.trash or crossing or shallow
    ask = ask or Trait.MERGES in mount.profile.possible
    ask = ask or (overwrite and not await _may_replace_anything(request, target.path))
    async with reserve(
        request, at_destination, target.path, ask=bool(ask), replace=overwrite, use=DESTINATION
    ) as reserved:
        _check_bystanders(at_destination, target.path, reserved)
        placing = Placing(request, await _replaced(request, at_destination, reserved), kind)
        await check_parents(request, at_destination, target.path)
        intent = _intent(request, plan, reserved, shallow)
        touched = (Touch(path, deep=True) for path in (target.path, intent.vacated) if path)
        conditions = Conditions(request, *touched, vacated=intent.vacated)
        write, done = await track(request, intent), False

        def send() -> Awaitable[Reply]:
            if crossing is not None:
                may_replace = overwrite and reserved.kind is not Kind.MISSING
                return crossing.run(placing, conditions, write.ticket, overwrite=may_replace)
            arrive = partial(_arrive, request, plan, kind, reserved, conditions, shallow)
            return placing.place(arrive, write.ticket)

        try:
            async with conditions.met():
                reserved.check_held()
                reply = await write.send(send)
            done = succeeded(reply)
        finally:
            if crossing is not None:
                await crossing.finish(done=done)
        with reply:
            if done:
                await placing.finish()
                if kind is Kind.FOLDER and not (crossing or shallow):
                    await _mend_copy(request, plan)
                if reserved.kind is not None and (crossing or mount.settings.complete.statuses):
                    reply.status = 201 if reserved.kind is Kind.MISSING else 204
            elif not overwrite and reply.status in _MAY_MEAN_TAKEN:
                await _check_free(request, plan)
            yield reply


async def _check_free(request: RoutedRequest, plan: Plan) -> None:
    """Apache answers by the slashes when a file meets a folder, with a redirect to the source."""
    source, target = request.paths
    if await is_there(plan.at_destination, target) and await is_there(request.backend, source):
        raise Refusal(Reason.PRECONDITION_FAILED, "Something is already at that path.")


async def _mend_copy(request: RoutedRequest, plan: Plan) -> None:
    """The files have been copied, so a failure here is only logged."""
    profile = plan.at_destination.mount.profile
    if request.method == "COPY" and profile.supplied.copies and not profile.dialect.known:
        try:
            await add_empty_folders(request, plan.subtree)
        except Refusal as refusal:
            request.record.detail = f"empty folders may be missing from the copy: {refusal.detail}"


def _is_shallow(request: RoutedRequest, plan: Plan, kind: Kind | None) -> bool:
    """Whether the gateway itself makes the copy of a folder without its members."""
    depth, supplied = plan.destination.depth, plan.at_destination.mount.profile.supplied
    if (
        kind is not Kind.FOLDER
        or depth == "infinity"
        or not (supplied.copies or request.spans_backends)
    ):
        return False
    if depth == "1" or request.method == "MOVE":
        message = "A folder is moved with Depth infinity, and copied with that or with 0."
        raise Refusal(Reason.BAD_HEADER, message)
    return True


async def _judge_source(
    request: RoutedRequest, plan: Plan, kind: Kind | None, shallow: bool
) -> Crossing | None:
    """Returns what does the work, if the backend cannot."""
    backend, source = request.backend, request.target.path
    whole = kind is not Kind.FILE and not shallow
    if whole and request.method == "MOVE":
        await check_nothing_reserved(request, backend, source)
    # The backend would copy what is reserved along with the folder that it lies in.
    if request.spans_backends or (
        whole and request.method == "COPY" and await reserved_in(request, backend, source)
    ):
        if whole:
            await require_listed(request, backend, source, *plan.subtree)
        return Crossing(request, kind or Kind.FOLDER, plan.subtree, shallow=shallow)
    if whole and backend.mount.settings.complete.folders:
        await require_carried(request, backend, *plan.subtree)
    elif whole:
        await require_below(request, backend, source, *plan.subtree)
    return None


async def _arrive(
    request: RoutedRequest,
    plan: Plan,
    kind: Kind | None,
    reserved: Reservation,
    conditions: Conditions,
    shallow: bool,
    freed: bool,
) -> Reply:
    at_destination, target = plan.at_destination, plan.destination.target.path
    if shallow:
        tokens = backend_tokens(request, at_destination.mount, target[:-1])
        return await make_folder(at_destination, target, tokens)
    headers = conditions.passed_on(plan.headers)
    if freed:
        reserved = replace(reserved, kind=Kind.MISSING, exclusive=True)
    headers += _instructions(plan, kind, reserved)
    return await relay.ask(request, headers, slash=needs_slash(request.target, kind))


def _intent(request: RoutedRequest, plan: Plan, reserved: Reservation, shallow: bool) -> Intent:
    def expect(kind: Kind) -> bool:
        if kind is not Kind.MISSING and not plan.destination.overwrite:
            raise Refusal(Reason.PRECONDITION_FAILED, "Something is already at that path.")
        return True

    source, target = request.paths
    vacated = source if request.method == "MOVE" else None
    shallow = shallow or (plan.destination.depth == "0" and vacated is None)
    return Intent(target, source, vacated, reserved.free_others, shallow=shallow, expect=expect)


def _check_ends(request: RoutedRequest, destination: Segments) -> BackendSession:
    """Returns the session for questions about the destination."""
    source, mount = request.target.path, request.backend.mount
    other = request.services.mounts.find(destination)
    if other is None or destination[:1] == (RESERVED,):
        raise Refusal(Reason.BAD_DESTINATION, "Nothing can be copied or moved to that path.")
    if request.spans_backends and not all(m.settings.complete.transfers for m in (mount, other)):
        message = "The two folders are on different file servers. Download and upload instead."
        raise Refusal(Reason.CROSS_BACKEND, message, detail="a mount has `transfers: false`")
    check_no_mounts(request, destination)
    if request.method == "MOVE" or request.services.mounts.below(source):
        check_no_mounts(request, source)
    # As the backend names them, since two mounts may overlap. Only a change of case may coincide.
    ends = mount.prefixes.to_backend(source), other.prefixes.to_backend(destination)
    outer, inner = sorted(map(fold_path, ends), key=len)
    overlap = ends[0] == ends[1] or (len(outer) < len(inner) and within(inner, outer))
    if overlap and mount.settings.backend.origin == other.settings.backend.origin:
        raise Refusal(Reason.BAD_DESTINATION, "The source and the destination overlap.")
    return request.backend_at(destination)


def _check_can_cross(request: RoutedRequest, at_destination: BackendSession) -> None:
    if not at_destination.mount.profile.dav:
        message = "The destination's file server does not speak WebDAV."
        raise Refusal(Reason.BAD_DESTINATION, message)
    if request.method == "MOVE" and not request.backend.mount.profile.dav:
        raise not_allowed(
            request.backend.mount, "The file server does not speak WebDAV. Copy instead."
        )


def _check_bystanders(
    at_destination: BackendSession, path: Segments, reserved: Reservation
) -> None:
    """That a name is in use shows how it is looked up, but not how it is read as a Destination."""
    taken = {other for other, kind in reserved.others.items() if kind is not Kind.MISSING}
    if reserved.kind is Kind.MISSING or not taken:
        return
    if taken.difference(at_destination.mount.readings(path, NEW_NAME)):
        message = "The file server may cut this name short, and replace another file."
        raise unsafe_name(message, [Trait.CUTS_DESTINATION])


async def _may_replace_anything(request: RoutedRequest, path: Segments) -> bool:
    access = request.access
    if not access.proves(path, TO_REMOVE):
        return False
    return bool((await access.verdict(path, DELETE)).allowed & DELETE)


async def _replaced(
    request: RoutedRequest, at_destination: BackendSession, reserved: Reservation
) -> Leaving | None:
    """What is in the way, once the caller is known to be allowed to replace it."""
    access, path, profile = request.access, request.paths[1], at_destination.mount.profile
    if reserved.kind is not Kind.FOLDER:
        return Leaving(path, Kind.FILE, "replaced") if reserved.kind is Kind.FILE else None
    await access.require(path, DELETE)
    leaving = Leaving(path, Kind.FOLDER, "replaced", await require_removal(request, path))
    cleared = profile.supplied.copies or is_kept(request, leaving)
    if Trait.MERGES in profile.possible and not cleared:
        # What is in the folder may survive, and a file may land inside it under its own name.
        if (
            tracks_files(request)
            or request.services.store.rules.table.records
            or request.spans_backends
        ):
            raise Refusal(Reason.CONFLICT, "A folder is already there. Delete it first.")
        await access.require((*path, request.target.path[-1]), CREATE)
    return leaving


def _instructions(plan: Plan, kind: Kind | None, reserved: Reservation) -> str:
    """Servers read these differently when they are absent, relative, or in lower case."""
    at_destination, (to, depth, overwrite) = plan.at_destination, plan.destination
    profile = at_destination.mount.profile
    unknown = (
        profile.supplied.copies and not profile.dialect.known
    )  # it may be nginx, which needs one
    wanted = kind is Kind.FOLDER and (profile.dialect.destination_slash or unknown)
    slash = to.slash or wanted or reserved.kind is Kind.FOLDER
    if kind is Kind.FILE and profile.supplied.copies:
        slash = False  # some servers would put the file into a folder of that name
    # Where the path is free, anything in the way is under another name, which nobody meant.
    keeps = reserved.must_be_new or (reserved.others and reserved.kind is Kind.MISSING)
    flag = "T" if overwrite and not keeps else "F"
    url = at_destination.mount.url(to.path, slash)
    return f"Destination: {url}\r\nDepth: {depth}\r\nOverwrite: {flag}\r\n"
