"""GET and HEAD without a final slash: a file, unless it turns out to be a folder."""

from urllib.parse import urlsplit

from aiohttp import hdrs, web

from gateway.dav.headers import without
from gateway.dav.traits import Trait
from gateway.dav.validators import range_applies, status_of_read
from gateway.paths import Segments
from gateway.policy.permissions import DOWNLOAD, LIST
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.checks import served_files
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.checks.suffixes import is_withheld_page
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.proxy.transfer import relay, validators
from gateway.proxy.transfer.own_responses import redirect
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, Kind, adds_slash, is_page, kind_of
from gateway.upstream.session import BackendChanged
from gateway.upstream.type_maps import refuse_type_map

_CONTENT = (200, 203, 206, 304)
_EXTRA_PATH = Trait.EXTRA_PATH  # looking up an enum's member is slow


async def get_file(request: RoutedRequest) -> web.StreamResponse:
    access, path, profile = request.access, request.target.path, request.backend.mount.profile
    if presumed := served_files.was_file(request, path):
        access.file = path  # until `_instead` has held that against the answer
    verdict = await access.verdict(path, DOWNLOAD)
    if presumed and not verdict.allowed & DOWNLOAD:
        presumed, access.file = False, None
        verdict = await access.verdict(path, DOWNLOAD)
    if not verdict.allowed & DOWNLOAD:
        return await _without_download(request, verdict)
    access.demand(path, DOWNLOAD, verdict)
    if _EXTRA_PATH in profile.possible:
        await check_ancestors(request, path, DOWNLOAD)
    if not (presumed or profile.dialect.known) and await _is_folder(request, path):
        return await to_folder(request)
    return await fetch(request, path, presumed=presumed)


async def _is_folder(request: RoutedRequest, path: Segments) -> bool:
    """An unknown server may answer a folder's bare name with a listing or an archive."""
    if request.dialect.known or sees_whole_mount(request):
        return False
    kind = await kind_of(request.backend, path)
    request.access.file = path if kind is Kind.FILE else None
    return kind is Kind.FOLDER


def sees_whole_mount(request: RoutedRequest) -> bool:
    mount = request.backend.mount
    return request.prefixes.same and request.access.proves(mount.path, LIST | DOWNLOAD)


async def fetch(
    request: RoutedRequest,
    path: Segments,
    by_folder: bool = False,
    *,
    whole: bool = False,
    presumed: bool = False,
) -> web.StreamResponse:
    """Serve a file that the caller may download. `by_folder` asks for it as an index file, and
    `whole` without the Range, once that has turned out to be for another version. With
    `presumed`, the verdict has taken the path for the file that it was before."""
    method, headers, backend = request.record.method, request.forwarded_headers(), request.backend
    mount = backend.mount
    if "If" in request.http.headers:
        headers += await if_header(request)
    in_use = request.services.store.properties.in_use
    set_time = await validators.stored_time(request, path) if in_use else None
    if own := validators.own_conditions(request, set_time):
        headers = without(headers, *own, *["Range"] * whole)
    with await backend.send(method, path[:-1] if by_folder else path, by_folder, headers) as reply:
        if backend.doubts != mount.doubts:
            raise BackendChanged
        if "." not in path[-1] or (method == "HEAD" and mount.profile.dialect.names_variants):
            await _refuse_another_file(request, reply, path)
        doubtful = request.access.file is not None or request.policy.uses_files
        if doubtful and (instead := await _instead(request, reply, path, presumed)):
            return instead
        found = reply.headers
        dated = hdrs.ETAG in found or hdrs.LAST_MODIFIED in found
        if reply.status in _CONTENT and dated and hdrs.CONTENT_LOCATION not in found:
            if mount.last_file is None or not mount.profile.literal:
                mount.saw_file(path)
            # Nearly every download has the backend's own tag, and is older than this second.
            old = found.get(hdrs.DATE) not in (None, found.get(hdrs.LAST_MODIFIED))
            if reply.status == 304 or (old and hdrs.ETAG in found and not (own or set_time)):
                return await relay.pass_through(request, reply)
            version = await validators.amend(request, path, reply, set_time)
            if (status := status_of_read(own, version)) != 200:
                return validators.without_content(request, reply, status)
            if reply.status != 206 or whole or range_applies(own.get("If-Range"), version):
                return await relay.pass_through(request, reply)
        elif whole or reply.status not in (206, 416) or "If-Range" not in own:
            return await _unusual(request, reply, path)
    return await fetch(request, path, by_folder, whole=True, presumed=presumed)


async def _instead(
    request: RoutedRequest, reply: Reply, path: Segments, presumed: bool
) -> web.StreamResponse | None:
    """Another answer, if the verdict has rested on something that is no longer true. A private
    file may have arrived at the path meanwhile, and a folder has no owner."""
    access = request.access
    same = presumed and served_files.is_same(request, path, reply)
    was_told = not presumed and access.file == path
    access.file = path if same else None
    if request.policy.uses_files and (request.record.method == "GET" or (presumed and not same)):
        verdict = await access.verdict(path, DOWNLOAD)
        if not verdict.allowed & DOWNLOAD:
            if same or not presumed:
                detail = "lacks download on the file that is there now"
                raise access.hidden(verdict, DOWNLOAD, detail)
            request.record.checks, request.record.decision = None, "deny"
            return await _without_download(request, verdict)
    if same:
        return None
    if presumed and await _is_folder(request, path):
        return await to_folder(request)
    if was_told or access.file == path:
        served_files.remember(request, path, reply)
    return None


async def _refuse_another_file(request: RoutedRequest, reply: Reply, path: Segments) -> None:
    """A known server may be set to add .html, which shows only once it holds such a file."""
    # The session has checked a GET. It spares HEAD, which probes need.
    if request.method == "HEAD" and request.dialect.names_variants:
        refuse_type_map(path, request.target.slash, reply)
    if "." in path[-1]:
        return
    may_be_page = reply.status not in (200, 206) or is_page(reply)
    unchecked = may_be_page and reply.status != 404 and request.dialect.known
    if unchecked and await is_withheld_page(request, request.backend, path):
        request.record.detail = "the backend adds a suffix to this name"
        raise request.access.missing(path)


async def _unusual(request: RoutedRequest, reply: Reply, path: Segments) -> web.StreamResponse:
    access, status = request.access, reply.status
    if adds_slash(reply, path):
        return await to_folder(request)
    # Content negotiation serves one file under another's name, and says so here.
    named = reply.headers.get("Content-Location") if status in _CONTENT else None
    actual = relay.public_target(request, named) if named else None
    if actual is not None and actual.path != request.target.path:
        verdict = await access.verdict(actual.path, DOWNLOAD)
        if actual.slash or not verdict.allowed & DOWNLOAD:
            raise access.missing(path)
        return await relay.pass_through(request, reply)
    # No generated listing of a known server has validators, and rclone refuses a bare folder.
    doubtful = status in (207, 405) or (status in _CONTENT and request.dialect.known)
    if doubtful and await kind_of(request.backend, path) is Kind.FOLDER:
        return await to_folder(request)
    if status in _CONTENT:
        await validators.borrow(request, path, reply)
        return await relay.pass_through(request, reply)
    location = reply.headers.get("Location", "")
    if status in REDIRECTS and _is_elsewhere(request, location):
        return redirect(request, status, location)  # to object storage, for the file itself
    if status not in (412, 416) and status < 500 and not (await access.verdict(path, LIST)).visible:
        raise access.missing(path)
    return await relay.outcome(request, reply)


def _is_elsewhere(request: RoutedRequest, location: str) -> bool:
    mount = request.backend.mount
    try:
        url = urlsplit(location)
        port = url.port or {"http": 80, "https": 443}.get(url.scheme)
    except ValueError:
        return False
    ours = mount.settings.backend
    is_own = url.hostname == ours.host and port in (ours.port, mount.profile.observed.own_port)
    return url.scheme in ("http", "https") and bool(url.hostname) and not is_own


async def _without_download(request: RoutedRequest, verdict: Verdict) -> web.StreamResponse:
    access, path = request.access, request.target.path
    seen = await access.verdict(path, LIST)
    if not seen.visible:
        access.note(path, DOWNLOAD, verdict)
        raise access.hidden(verdict, DOWNLOAD, "lacks download, and the path is not visible")
    if seen.own_upload and request.method == "HEAD":
        # Explorer asks this in the middle of an upload. It shows no more than PROPFIND does.
        access.demand_visible(path, seen)
        return await fetch(request, path)
    await check_ancestors(request, path, LIST)
    kind = await kind_of(request.backend, path)
    if kind is Kind.FILE:
        access.demand(path, DOWNLOAD, verdict)
    access.demand_visible(path, seen)
    if kind is Kind.MISSING and not request.services.mounts.below(path):
        raise access.missing(path)
    return await to_folder(request)


async def to_folder(request: AuthenticatedRequest) -> web.StreamResponse:
    """A listing's links are relative, so they work only below the name with its slash."""
    access, path = request.access, request.target.path
    request.record.action = "list"
    access.demand_visible(path, await access.verdict(path, LIST))
    return redirect(request, 301, request.urls.href(path, slash=True))
