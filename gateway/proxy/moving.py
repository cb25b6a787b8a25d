"""DELETE, COPY and MOVE, which act on all that a folder holds whatever Depth says."""

from functools import partial

from aiohttp import web

from gateway.dav.headers import parse_depth, parse_overwrite
from gateway.dav.names import check_destination
from gateway.paths import RESERVED, Segments, Target, fold_path, show, within
from gateway.policy.permissions import COPY, CREATE, DELETE, DOWNLOAD, MOVE, RENAME
from gateway.proxy import relay
from gateway.proxy.claims import Claim, claim, may_write, open_window
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors, if_header
from gateway.proxy.ledger import Begin, recorded, rule_changes, succeeded, tracks_files
from gateway.proxy.walk import Need, require_below
from gateway.refusals import Reason, Refusal
from gateway.upstream.errand import Errand
from gateway.upstream.probes import Kind, kind_of


async def delete(exchange: Exchange) -> web.StreamResponse:
    access, errand, path = exchange.access, exchange.errand, exchange.target.path
    store = exchange.services.store
    depth = parse_depth(exchange.header("Depth"))
    await access.require(path, DELETE)
    _check_no_mounts(exchange, path)
    await check_ancestors(exchange, path, DELETE)
    headers = f"{exchange.forwarded_headers()}Depth: {depth}\r\n{await if_header(exchange)}"
    kind = await _source_kind(exchange, ask=not access.proves(path, DELETE))
    if kind is not Kind.FILE:
        await require_below(exchange, errand, path, Need(path, DELETE))
    begins: list[Begin] = [partial(store.rules.begin_delete, path)]
    if tracks_files(exchange):
        begins.append(partial(store.files.begin_delete, path))
    send = partial(relay.ask, exchange, headers, slash=_slash(exchange.target, kind))
    with await recorded(exchange, begins, send) as reply:
        if succeeded(reply):
            await store.leases.close_window(path)
        return await relay.outcome(exchange, reply)


async def copy_or_move(exchange: Exchange) -> web.StreamResponse:
    access, source, destination = exchange.access, exchange.target.path, exchange.destination
    assert destination is not None
    moving = exchange.record.method == "MOVE"
    depth = parse_depth(exchange.header("Depth"))
    overwrite = parse_overwrite(exchange.header("Overwrite"))
    needs, own_upload = await _require_source(exchange, destination.path)
    await may_write(exchange, destination.path)
    arrival = _check_ends(exchange, destination.path)
    await check_ancestors(exchange, source, needs)
    headers = exchange.forwarded_headers() + await if_header(exchange)

    subtree = Need(source, needs), Need(destination.path, CREATE)
    shed = access.view.sheds(source) if moving and not access.admin else None
    proven = all(access.proves(*need) for need in subtree)
    clears = moving and overwrite  # rclone removes the destination before it looks for the source
    kind = await _source_kind(exchange, ask=shed is not None or not proven or clears)
    if kind is Kind.FOLDER and shed is not None:
        message = "Only an admin may move this folder."
        raise access.refusal(Reason.SHEDS_RULE, message, "a rule would no longer cover it", shed)
    if kind is not Kind.FILE:
        await require_below(exchange, exchange.errand, source, *subtree)

    # A server that merges writes into a folder even with Overwrite: F.
    ask = exchange.dialect.merges or (
        overwrite and not await _may_replace_anything(exchange, destination.path)
    )
    async with claim(exchange, arrival, destination.path, ask=ask, replace=overwrite) as claimed:
        if claimed.kind is Kind.FOLDER:
            await _require_replacing(exchange, arrival, destination.path)
        headers += _instructions(arrival, destination, kind, depth, overwrite, claimed)
        send = partial(relay.ask, exchange, headers, slash=_slash(exchange.target, kind))
        begins = await rule_changes(exchange, arrival) + _file_changes(exchange, claimed)
        claimed.check_held()
        with await recorded(exchange, begins, send) as reply:
            if moving and succeeded(reply):
                await exchange.services.store.leases.close_window(source)
                if own_upload:
                    await open_window(exchange, destination.path)
            return await relay.outcome(exchange, reply)


async def _require_source(exchange: Exchange, destination: Segments) -> tuple[int, bool]:
    """What is needed on the source, and whether it is the caller's own fresh upload."""
    access, source = exchange.access, exchange.target.path
    if exchange.record.method == "COPY":
        await access.require(source, COPY | DOWNLOAD)
        return COPY | DOWNLOAD, False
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


def _check_ends(exchange: Exchange, destination: Segments) -> Errand:
    """Returns the errand for questions about the destination."""
    source, mount = exchange.target.path, exchange.errand.mount
    other = exchange.services.mounts.find(destination)
    if other is None or destination[:1] == (RESERVED,):
        raise Refusal(Reason.BAD_DESTINATION, "Nothing can be copied or moved to that path.")
    if not other.shares_backend(mount):
        message = "The two folders are on different file servers. Download and upload instead."
        raise Refusal(Reason.CROSS_BACKEND, message)
    check_destination(destination[len(other.path) :], other.profile.dialect)
    _check_no_mounts(exchange, destination)
    if exchange.record.method == "MOVE" or exchange.services.mounts.below(source):
        _check_no_mounts(exchange, source)
    # As the backend names them, since two mounts may overlap. Only a change of case may coincide.
    ends = mount.prefixes.to_backend(source), other.prefixes.to_backend(destination)
    outer, inner = sorted(map(fold_path, ends), key=len)
    if ends[0] == ends[1] or (len(outer) < len(inner) and within(inner, outer)):
        raise Refusal(Reason.BAD_DESTINATION, "The source and the destination overlap.")
    return exchange.errand if other is mount else exchange.errand.to(other)


def _check_no_mounts(exchange: Exchange, path: Segments) -> None:
    if any(within(mount.path, path) for mount in exchange.services.mounts):
        message = (
            "This folder is part of the gateway's layout, which only its configuration changes."
        )
        raise Refusal(
            Reason.NOT_PERMITTED, message, detail=f"a mount lies at or below {show(path)}"
        )


async def _source_kind(exchange: Exchange, ask: bool) -> Kind | None:
    """None if neither the verdict nor the handling depends on it."""
    if not ask and not exchange.dialect.folder_slash:
        return None
    kind = await kind_of(exchange.errand, exchange.target.path)
    if kind is Kind.MISSING:
        raise Refusal(Reason.NOT_FOUND)
    return kind


def _slash(target: Target, kind: Kind | None) -> bool:
    return target.slash if kind is None else kind is Kind.FOLDER


async def _may_replace_anything(exchange: Exchange, path: Segments) -> bool:
    access = exchange.access
    if not access.proves(path, DELETE):
        return False
    return bool((await access.verdict(path, DELETE)).allowed & DELETE)


async def _require_replacing(exchange: Exchange, arrival: Errand, folder: Segments) -> None:
    access, store = exchange.access, exchange.services.store
    await access.require(folder, DELETE)
    await require_below(exchange, arrival, folder, Need(folder, DELETE))
    if exchange.dialect.merges:
        # What is in the folder may survive, and a file may land inside it under its own name.
        if tracks_files(exchange) or store.rules.snapshot.rules:
            raise Refusal(Reason.CONFLICT, "A folder is already there. Delete it first.")
        await access.require((*folder, exchange.target.path[-1]), CREATE)


def _instructions(
    arrival: Errand, to: Target, kind: Kind | None, depth: str, overwrite: bool, claimed: Claim
) -> str:
    """Servers read these differently when they are absent, relative, or in lower case."""
    wanted = kind is Kind.FOLDER and arrival.mount.profile.dialect.destination_slash
    slash = to.slash or wanted or claimed.kind is Kind.FOLDER
    flag = "T" if overwrite and not claimed.must_be_new else "F"
    url = arrival.mount.url(to.path, slash)
    return f"Destination: {url}\r\nDepth: {depth}\r\nOverwrite: {flag}\r\n"


def _file_changes(exchange: Exchange, claimed: Claim) -> list[Begin]:
    if not tracks_files(exchange):
        return []
    files, owner = exchange.services.store.files, exchange.access.identity.name
    source, destination = exchange.paths
    begin = files.begin_move if exchange.record.method == "MOVE" else files.begin_copy
    return [partial(begin, source, destination, owner, new=claimed.kind is Kind.MISSING)]
