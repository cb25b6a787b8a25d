"""A backend's reply, turned into the client's.

Invariant: a body passes unread only through `pass_through`, whose callers have shown that the
caller may have all of it. XML is filtered, and any other body is replaced by our own.
"""

import re
from functools import lru_cache, partial
from itertools import compress
from urllib.parse import urljoin, urlsplit

from aiohttp import hdrs, web
from multidict import CIMultiDict, istr

from gateway.dav.methods import READS
from gateway.dav.traits import Trait
from gateway.listings import synthetic
from gateway.listings.errors import outside_the_mount, unfilterable
from gateway.listings.multistatus import Batch
from gateway.listings.properties import Disclosure
from gateway.paths import Target, parse_href
from gateway.policy.permissions import DOWNLOAD, LIST
from gateway.proxy.authorization.entry_filter import EntryFilter
from gateway.proxy.request import RoutedRequest
from gateway.proxy.response import SMALL, GrowingResponse
from gateway.proxy.transfer.error_pages import error_response
from gateway.proxy.transfer.own_responses import NOT_STORED, XML, own_headers, redirect
from gateway.proxy.transfer.supplements import Supplements
from gateway.refusals import Reason, Refusal
from gateway.upstream.headers import REVALIDATED, response_headers
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, adds_slash, is_missing
from gateway.upstream.reading import at_hand, decoded, xml_filter

# Without allow-same-origin a page has no origin, and without allow-scripts it cannot act.
SANDBOX = "sandbox allow-downloads allow-popups"

_TYPE_OPTIONS, _SECURITY_POLICY = istr("X-Content-Type-Options"), istr("Content-Security-Policy")
_ABOUT_THE_BODY = frozenset(
    {"content-length", "content-type", "content-encoding", "content-range", "accept-ranges"}
    | {"content-md5", "digest", "content-digest", "repr-digest", "content-disposition"}
)
_NOT_OF_FILTERED = _ABOUT_THE_BODY | {"etag", "last-modified", "age"}
_KEPT_ON_ERRORS = ("Allow", "Retry-After", "Content-Range", "DAV", "X-MSDAVEXT_Error")
_IS_XML = re.compile(r"(text|application)/xml\b", re.IGNORECASE).match


async def ask(
    request: RoutedRequest, headers: str, body: bytes | None = None, slash: bool | None = None
) -> Reply:
    """Send a WebDAV request, following the redirect to a folder's slash, as clients will not."""
    method, (path, own_slash, *_) = request.method, request.target
    slash = own_slash if slash is None else slash
    reply = await request.backend.send(method, path, slash, headers, body)
    if not slash and adds_slash(reply, path):
        reply.close()
        reply = await request.backend.send(method, path, True, headers, body)
    return reply


async def pass_through(
    request: RoutedRequest, reply: Reply, sandbox: str = SANDBOX
) -> web.StreamResponse:
    headers = response_headers(reply.headers)
    if request.is_personal:
        headers[hdrs.CACHE_CONTROL] = headers[hdrs.CACHE_CONTROL].replace(REVALIDATED, NOT_STORED)
    if request.backend.mount.settings.sandbox:
        headers[_TYPE_OPTIONS] = "nosniff"
        if reply.status == 304:
            _sandbox_kept_copy(request, headers)
        # Browsers do not show a sandboxed PDF, and give its scripts no origin anyway.
        elif headers.getall(hdrs.CONTENT_TYPE, ()) != ["application/pdf"]:
            headers.add(_SECURITY_POLICY, sandbox)
    block = reply.whole()
    if block is not None and len(block) <= SMALL:
        return request.response.whole(reply.status, headers, block)
    response = await request.response.begin(reply.status, headers)
    block = block or await reply.read()
    while block:
        await request.response.write(block)
        block = await reply.read()
    return response


def _sandbox_kept_copy(request: RoutedRequest, headers: CIMultiDict[str]) -> None:
    """A 304 does not say what the browser's copy is, yet its policy replaces the copy's."""
    if "/".join(request.target.path).lower().endswith(".pdf"):
        headers.popall(_SECURITY_POLICY, None)
    else:
        headers.add(_SECURITY_POLICY, SANDBOX)


async def outcome(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    """For any reply whose body the caller has no right to as it is."""
    status = reply.status
    is_xml = _IS_XML(reply.headers.get(hdrs.CONTENT_TYPE, "")) is not None
    if status == 207 or (request.method == "LOCK" and status in (200, 201) and is_xml):
        return await filtered(request, reply)
    if status in REDIRECTS:
        return await _redirected(request, reply)
    if status < 300 or status == 304:
        headers = _without(response_headers(reply.headers), _ABOUT_THE_BODY)
        if "Location" in reply.headers:
            made = request.destination or request.target
            headers["Location"] = request.urls.href(made.path, made.slash)
        return request.response.whole(status, headers)
    await _refuse_if_missing(request, status)
    if is_xml and request.method != "HEAD":
        try:
            return await filtered(request, reply)
        except Refusal as refusal:
            if refusal.reason is not Reason.UNFILTERABLE or request.response.streaming:
                raise
    response = error_response(request, status, "That is the file server's answer.")
    for name in _KEPT_ON_ERRORS:
        for value in reply.headers.getall(name, ()):
            response.headers.add(name, value)
    return response


async def _refuse_if_missing(request: RoutedRequest, status: int) -> None:
    """A hidden path always gets the same 404, so a missing one must too."""
    backend, path = request.backend, request.target.path
    if request.method not in READS:
        if status == 404:
            raise Refusal(Reason.NOT_FOUND)
    elif status in (300, 404, 406, 410) or (status < 500 and await is_missing(backend, path)):
        raise request.access.missing(path)


async def filtered(
    request: RoutedRequest, reply: Reply, depth: str = "0", supplements: Supplements | None = None
) -> web.StreamResponse:
    """DAV XML without the entries that the caller may not see, as it streams."""
    base, services = request.target.path, request.services
    limit = services.settings.limits.listing_entry
    listing = request.method == "PROPFIND" and reply.status == 207
    xml = xml_filter(
        reply, request.prefixes, base, limit, _shown(request), alone=listing and depth == "0"
    )
    reports_failures = reply.status == 207 and request.method in ("DELETE", "COPY", "MOVE")
    failures: list[int] = []
    entry_filter = EntryFilter(request.access, *request.paths)
    mounted = services.mounts.children(base) if depth == "1" else []
    covered = {(*base, name) for name in mounted}

    mapped = unmapped = told = False

    async def sift(batch: Batch) -> bytes:
        nonlocal mapped, unmapped, told
        mapped, unmapped = mapped or bool(batch.paths), unmapped or bool(batch.unmapped)
        if listing:
            await _heed(request, batch)
        keep = await entry_filter.paths(batch.paths)
        request.record.hidden += keep.count(False) + batch.unmapped
        if reports_failures:
            told = told or any(keep)
            failures.extend(batch.failures[:1])
        if covered:
            keep = [ok and path not in covered for ok, path in zip(keep, batch.paths, strict=True)]
        if supplements is None:
            return batch.emit(keep)
        text = batch.emit(keep, await supplements.editor(reply, xml, batch.paths, keep))
        await supplements.before_sending()
        return text

    answer = GrowingResponse(request.response, reply.status, filtered_headers(reply, XML))
    if (whole := at_hand(reply)) is None:
        async for block in decoded(reply):
            await answer.add(await sift(xml.feed(block)))
    added = b""
    if mounted:
        shown = compress(mounted, await entry_filter.names(base, mounted))
        added = b"".join(synthetic.collection((*base, name), request.urls) for name in shown)
    last = await sift(xml.finish(added, whole or b""))
    if listing and unmapped and not mapped:  # a sync client would take its files for deleted
        raise outside_the_mount()
    if reports_failures and not told and (mapped or unmapped):  # an empty 207 reads as success
        status = 423 if 423 in failures else 424
        request.record.detail = (
            f"the backend reported a failure ({', '.join(map(str, failures[:5])) or 207}) "
            "at a path that the caller cannot see, such as the trash"
        )
        return error_response(request, status, "The file server did not do all of this.")
    return await answer.end(last)


def _shown(request: RoutedRequest) -> Disclosure:
    all_of = partial(request.access.proves, permissions=LIST | DOWNLOAD)
    return Disclosure(all_of, stored=not request.backend_may(Trait.COMPUTES_PROPERTIES))


async def _heed(request: RoutedRequest, batch: Batch) -> None:
    """Take from a part of a PROPFIND's answer what it shows of the backend."""
    backend, base = request.backend, request.target.path
    doubtful = base in batch.undescribed and request.backend_may(Trait.MISSING_AS_207)
    if doubtful and await is_missing(backend, base):
        raise request.access.missing(base)
    if request.backend_may(Trait.HIDES_DOTFILES):
        dotted = [path for path in batch.paths if path and path[-1][0] == "."]
        backend.mount.saw_listed(path for path in dotted if path[:-1] == base)


def filtered_headers(reply: Reply, content_type: str) -> CIMultiDict[str]:
    """Nothing that describes the backend's body holds for ours."""
    headers = _without(response_headers(reply.headers), _NOT_OF_FILTERED)
    headers.update(own_headers(content_type))
    return headers


def _without(headers: CIMultiDict[str], names: frozenset[str]) -> CIMultiDict[str]:
    for name in _among(names, *headers):
        del headers[name]
    return headers


@lru_cache(maxsize=256)
def _among(names: frozenset[str], *sent: str) -> tuple[str, ...]:
    """A server sends the same few sets of names over and over."""
    return tuple(map(istr, names.intersection(map(str.lower, sent))))


async def _redirected(request: RoutedRequest, reply: Reply) -> web.StreamResponse:
    location = reply.headers.get("Location", "")
    target = public_target(request, location)
    if target is None:
        raise unfilterable("the backend redirects to a place outside the mount")
    urls = request.urls
    if not (urls.shows(target.path) and (await request.access.verdict(target.path, LIST)).visible):
        raise request.access.missing(request.target.path)
    return redirect(request, reply.status, urls.href(target.path, target.slash))


def public_target(request: RoutedRequest, reference: str) -> Target | None:
    """The public path for a URL in a backend's header; None if it lies outside the mount."""
    mount, (path, slash, *_) = request.backend.mount, request.target
    try:
        url = urlsplit(urljoin(mount.url(path, slash), reference))
    except ValueError:
        return None
    # The port says nothing: nginx puts in its own, whatever we connected to.
    found = parse_href(url.path or "/") if url.hostname == mount.settings.backend.host else None
    public = None if found is None else mount.prefixes.to_public(found.path)
    return None if found is None or public is None else Target(public, found.slash)
