"""What every file page has around its content."""

from collections.abc import Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

from aiohttp import web

from gateway.console.render import render
from gateway.console.request import ConsoleRequest
from gateway.dates import write_instant
from gateway.dav.validators import parse_date
from gateway.paths import Segments, composed, within
from gateway.proxy.browsers import caller_of_page
from gateway.refusals import Refusal


class Crumb(NamedTuple):
    name: str
    page: str


def page_url(request: ConsoleRequest, path: Segments, is_folder: bool, **query: object) -> str:
    text = urlencode({name: value for name, value in query.items() if value})
    return request.urls.page(path, is_folder) + (f"?{text}" if text else "")


def instant(http_date: str) -> str:
    """Empty if it is no date."""
    seconds = parse_date(http_date)
    return "" if seconds is None or seconds < 0 else write_instant(seconds)


def crumbs(request: ConsoleRequest, is_folder: bool = True) -> list[Crumb]:
    """Down to the page's own path. A link's begin at what was shared."""
    path, urls, key = request.target.path, request.urls, request.me.key
    top = len(urls.root)
    if key is not None and key.kind == "link":
        shared = (len(each) for each in key.paths if within(composed(path), composed(each)))
        top = max(top, min(shared, default=0))
    return [
        Crumb(urls.name(path[:n]) or "Files", urls.page(path[:n], is_folder or n < len(path)))
        for n in range(top, len(path) + 1)
    ]


async def show(
    request: ConsoleRequest,
    template: str,
    values: Mapping[str, Any],
    *,
    is_folder: bool = True,
    refusal: Refusal | None = None,
) -> web.StreamResponse:
    me, auth = request.me, request.services.settings.auth
    link = me.key if me.key is not None and me.key.kind == "link" else None
    here = quote(request.urls.page(request.target.path, is_folder))
    way = "with=form&" if auth.has_passwords else ""
    frame = {
        "crumbs": crumbs(request, is_folder),
        "caller": caller_of_page(me),
        "by_link": link is not None,
        "link_ends": link and link.expires and write_instant(link.expires),
        "login": (auth.has_passwords or auth.oidc) and request.urls.own(f"login?{way}next={here}"),
        "refusal": refusal,
        "request_id": request.record.request_id,
        "query": {},
        "form": {},
    }
    if refusal is not None:
        request.record.note_refusal(refusal)
    status = refusal.status if refusal else 200
    return await render(request, f"files/{template}", {**frame, **values}, status)
