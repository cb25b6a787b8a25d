"""Some servers serve /page.html for /page. The file that was judged must be the one served."""

from gateway.dav.methods import READS
from gateway.dav.names import LOOKUP
from gateway.dav.traits import Trait
from gateway.paths import Segments, decode_name
from gateway.policy.permissions import ALL, DOWNLOAD, LIST, MANAGE
from gateway.proxy.checks.existence import is_listed
from gateway.proxy.request import AuthenticatedRequest
from gateway.upstream.folders import is_dated
from gateway.upstream.pool import Reply
from gateway.upstream.probes import REDIRECTS, describes_alike, head, is_page
from gateway.upstream.session import BackendSession

# Servers add these and no others, so a probe with another kind of file does not rule them out.
_OF_PAGES = (".html", ".htm", ".php")


async def is_served_for_another(
    request: AuthenticatedRequest, backend: BackendSession, path: Segments
) -> bool:
    """Whether the backend would answer `path` with a sibling that may be more closely held."""
    profile, reads = backend.mount.profile, request.method in ("GET", "HEAD")
    adds = Trait.ADDS_SUFFIXES in profile.possible
    if not adds and (profile.dialect.known or not reads):
        return False
    if reads and profile.dialect.names_variants:
        return False
    if request.access.proves(path[:-1], _needs(request), 1):
        return False
    if adds and not profile.observed.suffixes:
        if (await head(backend, path)).status != 200:
            return False
        listed = await is_listed(request, backend, path)
        if listed is not None or Trait.ADDS_SUFFIXES in profile.certain:
            return not listed
    return await is_withheld_page(request, backend, path)


async def is_withheld_page(
    request: AuthenticatedRequest, backend: BackendSession, path: Segments
) -> bool:
    """The same, for the suffixes that are usual or that the backend was seen to add."""
    mount, needs = backend.mount, _needs(request)
    verdict = await request.access.verdict(path, needs)
    held, suffixes = verdict.allowed & needs, (*mount.profile.observed.suffixes, *_OF_PAGES)
    if path and not verdict.own_upload:
        names = (path[-1], *map(path[-1].__add__, suffixes))
        if request.access.are_alike(path[:-1], names):
            return False
    for stem in filter(None, (path, *mount.readings(path, LOOKUP))):
        for suffix in dict.fromkeys(suffixes):
            longer = (*stem[:-1], stem[-1] + suffix)
            if held & ~(await request.access.verdict(longer, needs)).allowed:
                theirs = await head(backend, longer)
                if await _is_served_at(backend, path, theirs):
                    return True
    return False


async def _is_served_at(backend: BackendSession, path: Segments, theirs: Reply) -> bool:
    """With clean URLs, a page has no other address than its name without the suffix."""
    moved = theirs.status in REDIRECTS
    ours = await head(backend, path) if moved or theirs.status == 200 else None
    if ours is None or ours.status != 200:
        return False
    if not moved:
        return describes_alike(ours, theirs)
    named = decode_name(theirs.headers.get("Location", "").rstrip("/").rpartition("/")[2])
    return named == path[-1] and is_page(ours) and is_dated(ours)


def _needs(request: AuthenticatedRequest) -> int:
    return LIST | DOWNLOAD if request.method in READS else ALL & ~MANAGE
