"""A download's ETag and Last-Modified, where they are the gateway's and not the backend's."""

from contextlib import suppress

from aiohttp import hdrs, web

from gateway.dav.traits import Trait
from gateway.dav.validators import (
    READ_CONDITIONS,
    SetTime,
    Version,
    derived_tag,
    may_be_derived,
    parse_date,
    write_date,
)
from gateway.paths import Segments
from gateway.proxy.request import RoutedRequest
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Refusal
from gateway.upstream.headers import REVALIDATED
from gateway.upstream.pool import Reply
from gateway.upstream.versions import is_fresh, see, size_of

_OMITS_ETAGS = Trait.OMITS_ETAGS  # looking up an enum's member is slow


async def stored_time(request: RoutedRequest, path: Segments) -> SetTime | None:
    """A GET may show it one poll late, which spares most of them a question to the store."""
    if request.backend.mount.settings.complete.properties:
        properties, spelling = request.services.store.properties, request.access.spelling(path)
        with suppress(Refusal):
            return await properties.set_time(path, spelling, remembered=request.method == "GET")
    return None


def own_conditions(request: RoutedRequest, set_time: SetTime | None) -> dict[str, str]:
    """The request's conditions, if they may name a validator that the backend has never seen."""
    mount = request.backend.mount
    if set_time is None and not (
        _OMITS_ETAGS in mount.profile.possible and mount.settings.complete.preconditions
    ):
        return {}
    headers = request.headers
    sent = {name: ", ".join(headers.getall(name)) for name in READ_CONDITIONS if name in headers}
    return sent if set_time or any(map(may_be_derived, sent.values())) else {}


async def amend(
    request: RoutedRequest, path: Segments, reply: Reply, set_time: SetTime | None
) -> Version:
    """Give a 200 or 206 the validators that PROPFIND shows."""
    headers, mount = reply.headers, request.backend.mount
    modified, size, shown = parse_date(headers.get(hdrs.LAST_MODIFIED)), size_of(reply), None
    derives = hdrs.ETAG not in headers and mount.settings.complete.preconditions
    if modified is not None and size is not None:
        if derives:
            headers[hdrs.ETAG] = derived_tag(modified, size)
        if mount.profile.may_repeat_tags and is_fresh(reply):
            await request.services.store.leases.note_shown({path: size})
    if set_time is not None and set_time.stands(modified, size):
        headers[hdrs.LAST_MODIFIED] = write_date(shown := set_time.seconds)
    return Version(tuple(headers.getall(hdrs.ETAG, ())), modified, size, shown)


async def borrow(request: RoutedRequest, path: Segments, reply: Reply) -> None:
    """Give a file that comes with no validators those of PROPFIND, as lighttpd needs for a type
    that it does not know. They are asked for later, so they go with content only if it is older."""
    mount, headers = request.backend.mount, reply.headers
    undated = hdrs.ETAG not in headers and hdrs.LAST_MODIFIED not in headers
    if not (undated and mount.profile.dav and mount.settings.complete.preconditions):
        return
    with suppress(Refusal):
        version = (await see(request.backend, path)).version
        if version is None or version.modified is None or version.size != size_of(reply):
            return
        sent = parse_date(headers.get(hdrs.DATE)) or int(request.record.time)
        if request.method == "HEAD" or version.modified < sent:
            headers.extend([(hdrs.ETAG, tag) for tag in version.tags[:1]])
            in_use = request.services.store.properties.in_use
            stored = await stored_time(request, path) if in_use else None
            stands = stored is not None and stored.stands(version.modified, version.size)
            headers[hdrs.LAST_MODIFIED] = write_date(
                stored.seconds if stored and stands else version.modified
            )


def without_content(request: RoutedRequest, reply: Reply, status: int) -> web.Response:
    """304 or 412."""
    headers = own_headers()
    if not request.is_personal:
        headers[hdrs.CACHE_CONTROL] = REVALIDATED
    headers.update({n: reply.headers[n] for n in ("ETag", "Last-Modified") if n in reply.headers})
    return request.response.whole(status, headers)
