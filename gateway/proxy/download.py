"""GET and HEAD without a final slash: a file, unless it turns out to be a folder."""

from aiohttp import hdrs, web

from gateway.paths import Segments, encode
from gateway.policy.permissions import DOWNLOAD, LIST
from gateway.proxy import relay
from gateway.proxy.answers import redirect
from gateway.proxy.exchange import Exchange
from gateway.proxy.guards import check_ancestors, if_header
from gateway.proxy.verdict import Verdict
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, Kind, adds_slash, kind_of

_CONTENT = (200, 203, 206, 304)


async def get_file(exchange: Exchange) -> web.StreamResponse:
    access, path = exchange.access, exchange.target.path
    verdict = await access.verdict(path, DOWNLOAD)
    if not verdict.allowed & DOWNLOAD:
        return await _without_download(exchange, verdict)
    access.demand(path, DOWNLOAD, verdict)
    dialect = exchange.dialect
    if dialect.extra_path:
        await check_ancestors(exchange, path, DOWNLOAD)
    # An unknown server may answer a folder's bare name with a listing or an archive.
    sure = dialect.known or sees_whole_mount(exchange)
    if not sure and await kind_of(exchange.errand, path) is Kind.FOLDER:
        return await to_folder(exchange)
    return await fetch(exchange, path)


def sees_whole_mount(exchange: Exchange) -> bool:
    mount = exchange.errand.mount
    return mount.prefixes.same and exchange.access.proves(mount.path, LIST | DOWNLOAD)


async def fetch(exchange: Exchange, path: Segments) -> web.StreamResponse:
    """Serve a file that the caller may download."""
    headers = exchange.forwarded_headers()
    if "If" in exchange.request.headers:
        headers += await if_header(exchange)
    with await exchange.errand.send(exchange.record.method, path, False, headers) as reply:
        if exchange.policy.uses_files and exchange.record.method == "GET":
            await _judge_again(exchange, path)
        found = reply.headers
        dated = hdrs.ETAG in found or hdrs.LAST_MODIFIED in found
        if reply.status in _CONTENT and dated and hdrs.CONTENT_LOCATION not in found:
            return await relay.pass_through(exchange, reply)
        return await _unusual(exchange, reply, path)


async def _judge_again(exchange: Exchange, path: Segments) -> None:
    """A private file may have arrived at the path between the verdict and the backend's answer."""
    verdict = await exchange.access.verdict(path, DOWNLOAD)
    if not verdict.allowed & DOWNLOAD:
        reason, rule = verdict.grounds(DOWNLOAD)
        raise exchange.access.absence(reason, "lacks download on the file that is there now", rule)


async def _unusual(exchange: Exchange, reply: Reply, path: Segments) -> web.StreamResponse:
    access, status = exchange.access, reply.status
    if adds_slash(reply, path):
        return await to_folder(exchange)
    # Content negotiation serves one file under another's name, and says so here.
    actual = relay.public_target(exchange, reply.headers.get("Content-Location", ""))
    if status in _CONTENT and actual is not None and actual.path != exchange.target.path:
        verdict = await access.verdict(actual.path, DOWNLOAD)
        if actual.slash or not verdict.allowed & DOWNLOAD:
            raise access.missing(path)
        return await relay.pass_through(exchange, reply)
    # No generated listing of a known server has validators, and rclone refuses a bare folder.
    doubtful = status in (207, 405) or (status in _CONTENT and exchange.dialect.known)
    if doubtful and await kind_of(exchange.errand, path) is Kind.FOLDER:
        return await to_folder(exchange)
    if status in _CONTENT:
        return await relay.pass_through(exchange, reply)
    location = reply.headers.get("Location", "")
    if status in REDIRECTS and _is_elsewhere(exchange, location):
        return redirect(exchange, status, location)  # to object storage, for the file itself
    if status not in (412, 416) and status < 500 and not (await access.verdict(path, LIST)).visible:
        raise access.missing(path)
    return await relay.outcome(exchange, reply)


def _is_elsewhere(exchange: Exchange, location: str) -> bool:
    scheme, separator, rest = location.partition("://")
    host = exchange.errand.mount.settings.backend.host
    return scheme in ("http", "https") and bool(separator) and host not in rest.partition("/")[0]


async def _without_download(exchange: Exchange, verdict: Verdict) -> web.StreamResponse:
    access, path = exchange.access, exchange.target.path
    seen = await access.verdict(path, LIST)
    if not seen.visible:
        access.note(path, DOWNLOAD, verdict)
        reason, rule = verdict.grounds(DOWNLOAD)
        raise access.absence(reason, "lacks download, and the path is not visible", rule)
    if seen.own_upload and exchange.record.method == "HEAD":
        # Explorer asks this in the middle of an upload. It shows no more than PROPFIND does.
        access.demand_visible(path, seen)
        return await fetch(exchange, path)
    await check_ancestors(exchange, path, LIST)
    kind = await kind_of(exchange.errand, path)
    if kind is Kind.FILE:
        access.demand(path, DOWNLOAD, verdict)
    access.demand_visible(path, seen)
    if kind is Kind.MISSING and not exchange.services.mounts.below(path):
        raise access.missing(path)
    return await to_folder(exchange)


async def to_folder(exchange: Exchange) -> web.StreamResponse:
    """A listing's links are relative, so they work only below the name with its slash."""
    access, path = exchange.access, exchange.target.path
    exchange.record.action = "list"
    access.demand_visible(path, await access.verdict(path, LIST))
    return redirect(exchange, 301, encode(path, slash=True))
