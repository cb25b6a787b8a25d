"""PROPFIND."""

from functools import lru_cache
from itertools import compress

from aiohttp import web

from gateway.dav.bodies import check_xml
from gateway.dav.headers import parse_depth, without
from gateway.dav.properties import RESOURCE_TYPE, Wanted, parse_propfind, write_propfind
from gateway.dav.traits import Trait
from gateway.listings import synthetic
from gateway.listings.completion import NEEDED
from gateway.listings.errors import unfilterable
from gateway.policy.permissions import LIST
from gateway.proxy.authorization.entry_filter import EntryFilter
from gateway.proxy.browsers import PAGE_CALLER
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.existence import refuse_if_missing
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.methods.propfind_index import propfind_from_index
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.transfer import relay, unfiltered
from gateway.proxy.transfer.own_responses import XML, own_headers
from gateway.proxy.transfer.request_body import labelled_as_xml, read_body
from gateway.proxy.transfer.supplements import Supplements
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import XML_BODY

_LONGEST_REMEMBERED = 4096


async def propfind(request: RoutedRequest) -> web.StreamResponse:
    depth, body, wanted = await _authorise(request)
    path = request.target.path
    above_mounts = bool(request.services.mounts.below(path))
    profile = request.backend.mount.profile
    if above_mounts and (depth == "infinity" or not (profile.dav or profile.supplied.propfind)):
        return await _mount_points(request, depth)
    await check_ancestors(request, path, LIST)
    if profile.supplied.propfind:
        return await propfind_from_index(request, depth, wanted)
    headers = request.listing_headers() + await if_header(request)
    if "Depth" in request.headers:  # servers that refuse `infinity` still answer without one
        headers += f"Depth: {depth}\r\n"
    supplements = await Supplements.fetch(request, wanted, depth)
    if not wanted.everything and (supplements or request.backend_may(Trait.COMPUTES_PROPERTIES)):
        # Which of a resource's properties may be shown depends on whether it is a folder.
        more = NEEDED if supplements else (RESOURCE_TYPE,)
        short = sum(map(len, wanted.names)) <= _LONGEST_REMEMBERED
        body = (_question_once if short else _question)(wanted.names, more)
        headers = without(headers, "Content-Type") + XML_BODY
    elif body is not None:
        headers = labelled_as_xml(request, headers)
    with await relay.ask(request, headers, body) as reply:
        if reply.status == 207:
            if above_mounts or supplements or not _nothing_to_hide(request, depth):
                return await relay.filtered(request, reply, depth, supplements)
            if unfiltered.can_escape(reply):
                return await unfiltered.escaped(request, reply)
            return await relay.pass_through(request, reply)
        if reply.status == 404 and above_mounts:
            return await _mount_points(request, depth)
        if reply.status < 300:
            raise unfilterable(f"the backend answered PROPFIND with {reply.status}")
        return await relay.outcome(request, reply)


async def propfind_above_mounts(request: AuthenticatedRequest) -> web.StreamResponse:
    depth, *_ = await _authorise(request)
    return await _mount_points(request, depth)


async def _authorise(request: AuthenticatedRequest) -> tuple[str, bytes | None, Wanted]:
    access, path = request.access, request.target.path
    depth = parse_depth(request.header("Depth"))
    # A bad body gets the same answer on a hidden path as on a missing one, if it is on its way
    # or its length alone refuses it.
    limit = request.services.settings.limits.xml_body
    waits = "Expect" in request.headers and (request.http.content_length or 0) <= limit
    body, wanted = (None, Wanted()) if waits else await _read_question(request)
    access.demand_visible(path, await access.verdict(path, LIST))
    if _should_log_in(request):
        raise Refusal(Reason.LOGIN_REQUIRED, detail="see the setting anonymous_propfind")
    if waits:
        if isinstance(request, RoutedRequest):
            await refuse_if_missing(request)  # a hidden path gets no 100 Continue either
        body, wanted = await _read_question(request)
    return depth, body, wanted


async def _read_question(request: AuthenticatedRequest) -> tuple[bytes | None, Wanted]:
    """A client asks the same each time, so each body is parsed once."""
    limits = request.services.settings.limits
    if not (body := await read_body(request, limits.xml_body)):
        return None, Wanted()
    parse = _parse_once if len(body) <= _LONGEST_REMEMBERED else _parse
    return body, parse(body, limits.xml_depth)


def _parse(body: bytes, depth: int) -> Wanted:
    check_xml(body, depth)
    return parse_propfind(body)


def _question(names: tuple[str, ...], more: tuple[str, ...]) -> bytes:
    return write_propfind(dict.fromkeys((*names, *more)))


_parse_once, _question_once = lru_cache(256)(_parse), lru_cache(256)(_question)


def _should_log_in(request: AuthenticatedRequest) -> bool:
    """davfs2 and others never send their password if the first request works without it."""
    identity = request.access.identity
    if identity.name is not None or identity.folder_passwords or PAGE_CALLER in request.headers:
        return False
    answered = request.services.settings.anonymous_propfind
    if answered is None:
        answered = request.access.shows_all(request.target.path, None)
    return not answered


def _nothing_to_hide(request: RoutedRequest, depth: str) -> bool:
    """Even Depth 0 needs all below shown: a folder's properties may count it."""
    mount, path, deep = request.backend.mount, request.target.path, depth == "infinity"
    return (
        request.dialect.known
        and request.prefixes.same
        and not request.backend_may(Trait.MISSING_AS_207)
        and not request.backend_may(Trait.COMPUTES_PROPERTIES)
        and request.access.shows_all(path, None)
        and (depth == "0" or not request.services.mounts.may_list_reserved(mount, path, deep=deep))
    )


async def _mount_points(request: AuthenticatedRequest, depth: str) -> web.StreamResponse:
    if depth == "infinity":  # no single backend could answer it (RFC 4918 9.1)
        return request.response.whole(403, own_headers(XML), synthetic.FINITE_DEPTH)
    path = request.target.path
    names = request.services.mounts.children(path) if depth == "1" else []
    keep = await EntryFilter(request.access, path).names(path, names)
    request.record.hidden = keep.count(False)
    folders = [path, *((*path, name) for name in compress(names, keep))]
    body = synthetic.multistatus(synthetic.collection(each, request.urls) for each in folders)
    return await request.response.send(207, own_headers(XML), body)
