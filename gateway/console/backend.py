"""What the file servers really hold. Nothing here is filtered: the caller must judge it."""

from contextlib import aclosing

from gateway.dav.names import check_names
from gateway.listings.index import parse_index
from gateway.paths import Segments
from gateway.policy.permissions import LIST
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors
from gateway.refusals import Reason, Refusal
from gateway.upstream.errand import READABLE, Errand
from gateway.upstream.probes import Kind, children_of, kind_of
from gateway.upstream.reading import read_whole


async def kind(exchange: Exchange, path: Segments) -> Kind:
    """A name that the backend would take for another one is missing."""
    if not path or exchange.services.mounts.below(path):
        return Kind.FOLDER
    errand = await _errand(exchange, path)
    if errand is None:
        return Kind.MISSING
    try:
        check_names(path[len(errand.mount.path) :], exchange.dialect)
        await check_ancestors(exchange, path, LIST)
    except Refusal as refusal:
        if refusal.reason in (Reason.UNSAFE_NAME, Reason.NOT_FOUND):
            return Kind.MISSING
        raise
    return await kind_of(errand, path)


async def entries(exchange: Exchange, folder: Segments) -> dict[str, bool]:
    """Each name in a folder, and whether it is a folder. Stops soon after `limits.walk_entries`."""
    mounted = dict.fromkeys(exchange.services.mounts.children(folder), True)
    errand, limits = await _errand(exchange, folder), exchange.services.settings.limits
    if errand is None or (mounted and await kind_of(errand, folder) is not Kind.FOLDER):
        return mounted
    if not errand.mount.profile.dav:
        return await _from_index(errand, folder, limits.index_size) | mounted
    found: dict[str, bool] = {}
    async with aclosing(children_of(errand, folder)) as batches:
        async for batch in batches:
            found.update(batch)
            if len(found) > limits.walk_entries:
                break
    return found | mounted


async def _from_index(errand: Errand, folder: Segments, limit: int) -> dict[str, bool]:
    with await errand.send("GET", folder, True, READABLE) as reply:
        if reply.status != 200:
            message = f"The file server answered {reply.status} when asked to list this folder."
            raise Refusal(Reason.BACKEND_BROKEN, message)
        body = await read_whole(reply, limit)
    index = parse_index(body, reply.headers.get("Content-Type", ""), folder, errand.mount.prefixes)
    return dict(zip(index.names, index.folders, strict=True))


async def _errand(exchange: Exchange, path: Segments) -> Errand | None:
    mount, record = exchange.services.mounts.find(path), exchange.record
    if mount is None:
        return None
    if not mount.profile.detected:
        await mount.detect()
    exchange.errand = Errand(mount, f"X-Request-Id: {record.request_id}\r\n", record.user)
    return exchange.errand
