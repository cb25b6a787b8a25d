"""The page of a folder."""

import asyncio
import math
from collections.abc import Sequence
from functools import partial
from itertools import starmap
from typing import NamedTuple

from aiohttp import web

from gateway.console.files import frame
from gateway.console.files.offers import Offers
from gateway.console.files.order import PER_PAGE, Order
from gateway.console.files.preview import kind_by_name, versioned
from gateway.console.inputs import Fields, count_of
from gateway.console.request import ConsoleRequest
from gateway.dav.traits import Trait
from gateway.listings.model import Child
from gateway.listings.page import size_in_words
from gateway.paths import Segments, encode
from gateway.policy.permissions import CREATE, DOWNLOAD, LIST
from gateway.proxy import subrequests
from gateway.proxy.browsers import INDEX_QUERY
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Refusal
from gateway.telemetry.lines import as_json
from gateway.upstream.plain_http import needs_asking

_MOST_IN_LOOP = 2000  # entries
# Files whose size and date are asked for one by one, so that a whole folder can be sorted by them.
_MOST_ASKED = 2 * PER_PAGE


class Row(NamedTuple):
    name: str
    kind: str  # "folder", or what `kind_by_name` says
    segment: str  # the name as it is in a URL
    page: str
    href: str
    download: str
    size: str
    modified: str
    offers: list[str]
    hiding_backend: str  # of a folder whose dot-files are not listed


async def show(request: ConsoleRequest, children: list[Child], query: Fields) -> web.StreamResponse:
    path, order = request.target.path, Order.of(query)
    matching = order.matching(children) if order.filter else children
    sortable = sum(map(needs_asking, matching)) <= _MOST_ASKED
    order = order if sortable else order._replace(sort="name")
    if order.sort != "name":
        matching = await subrequests.describe(request, matching)
    ordered = await _arranged(order, matching)
    pages = max(1, math.ceil(len(ordered) / PER_PAGE))
    number = min(count_of(query, "page", default=1, most=10**6), pages)
    shown = ordered[(number - 1) * PER_PAGE : number * PER_PAGE]
    if order.sort == "name":
        shown = await subrequests.describe(request, shown)

    offers, verdict = (
        Offers(request, path),
        await request.access.verdict(path, LIST | DOWNLOAD | CREATE),
    )
    rows = list(map(partial(_row, request), shown, await offers.of_entries(shown)))
    url, mount = partial(frame.page_url, request, path, True), request.services.mounts.find(path)
    values = {
        "href": request.urls.href(path, slash=True),
        "offers": offers,
        "own": offers.of_itself(verdict) + ["download"] * any("download" in r.offers for r in rows),
        "drop_box": offers.is_drop_box(verdict),
        "keeps_deleted": bool(mount and mount.settings.trash),
        "hides_dotfiles": _hides_dotfiles(request, path),
        "rows": rows,
        "total": len(children),
        "matching": len(ordered),
        "order": order,
        "sortable": sortable,
        "number": number,
        "pages": pages,
        "here": url,
    }
    return await frame.show(request, "folder", values)


async def _arranged(order: Order, children: Sequence[Child]) -> list[Child]:
    if len(children) <= _MOST_IN_LOOP:
        return order.arranged(children)
    return await asyncio.to_thread(order.arranged, children)


def _row(request: ConsoleRequest, child: Child, offers: list[str]) -> Row:
    path, urls = (*request.target.path, child.name), request.urls
    page, href = urls.page(path, child.is_folder), urls.href(path, child.is_folder)
    return Row(
        child.name,
        "folder" if child.is_folder else kind_by_name(child.name),
        encode((child.name,))[1:],
        page,
        href,
        f"{page}?view=zip" if child.is_folder else versioned(href, child.modified, child.length),
        "" if child.length is None else size_in_words(child.length),
        frame.instant(child.modified),
        offers,
        _backend(request, path) if child.is_folder and _hides_dotfiles(request, path) else "",
    )


def _hides_dotfiles(request: ConsoleRequest, path: Segments) -> bool:
    mount = request.services.mounts.find(path)
    return mount is not None and Trait.HIDES_DOTFILES in mount.profile.certain


def _backend(request: ConsoleRequest, path: Segments) -> str:
    """A label that is equal for paths on the same backend, and says nothing else about it."""
    mounts = request.services.mounts
    own = mounts.find(path)
    return next((str(n) for n, each in enumerate(mounts) if own and own.shares_backend(each)), "")


async def unlistable(request: ConsoleRequest, refusal: Refusal) -> web.StreamResponse:
    """The server may have a page of its own for the folder, such as index.html."""
    path, urls = request.target.path, request.urls
    if Offers(request, path).is_drop_box(await request.access.verdict(path, LIST)):
        return await show(request, [], {})
    values = {
        "index": f"{urls.href(path, slash=True)}?{INDEX_QUERY}",
        # Not looked up, so the link tells nothing of a file that may be hidden.
        "guess": urls.page((*path, "index.html")),
    }
    return await frame.show(request, "unlistable", values, refusal=refusal)


async def subfolders(request: ConsoleRequest, _: Fields) -> web.StreamResponse:
    """For the dialog that asks where to move or copy."""
    path, urls = request.target.path, request.urls
    children = await subrequests.list_folder(request) or []
    folders = await _arranged(Order(), [child for child in children if child.is_folder])
    inside = ((each.name, urls.page((*path, each.name), True)) for each in folders)
    answer = {
        "href": urls.href(path, slash=True),
        "writable": Offers(request, path).upload,
        "backend": _backend(request, path),
        "crumbs": [crumb._asdict() for crumb in frame.crumbs(request)],
        "folders": [crumb._asdict() for crumb in starmap(frame.Crumb, inside)],
    }
    return await request.response.send(200, own_headers("application/json"), as_json(answer))
