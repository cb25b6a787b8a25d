"""What holds for any input at all, shared by the property tests and the fuzzers.

Answers are read back with other parsers than the ones that the filters use.
"""

import json
from html.parser import HTMLParser
from itertools import pairwise
from typing import NamedTuple
from urllib.parse import unquote
from xml.etree import ElementTree

from gateway.listings.escaping import StreamEscaper
from gateway.listings.index import parse_index
from gateway.listings.multistatus import MultistatusFilter
from gateway.listings.xmltext import legal
from gateway.refusals import Reason, Refusal
from tests.listings.samples import FOLDER, PREFIXES


class Filtered(NamedTuple):
    body: bytes
    paths: list
    folders: list
    unmapped: int

    @property
    def text(self):
        return self.body.decode()

    @property
    def hrefs(self):
        root = ElementTree.fromstring(self.body)
        return [href.text for href in root.iterfind("{DAV:}response/{DAV:}href")]


def is_shown(name):
    return "secret" not in name


def decode(text):
    return unquote(text, errors="surrogateescape")


def pieces(body, cuts):
    points = [0, *sorted(cut % (len(body) + 1) for cut in cuts), len(body)]
    return [body[start:end] for start, end in pairwise(points)]


def filter_xml(body, cuts=(), *, prefixes=PREFIXES, base=FOLDER, entry_limit=1 << 20, **options):
    """Hides each path that holds `secret`."""
    xml = MultistatusFilter(prefixes, base, entry_limit=entry_limit, **options)
    batches = [*map(xml.feed, pieces(body, cuts)), xml.finish()]
    return Filtered(
        b"".join(each.emit([all(map(is_shown, path)) for path in each.paths]) for each in batches),
        [path for each in batches for path in each.paths],
        [folder for each in batches for folder in each.folders],
        sum(each.unmapped for each in batches),
    )


def filter_index(body, media_type="text/html", *, inlined=False, prefixes=PREFIXES, extra=()):
    body = body.encode(errors="surrogateescape") if isinstance(body, str) else body
    index = parse_index(body, media_type, FOLDER, prefixes)
    page, _ = index.render(list(map(is_shown, index.names)), inlined=inlined, extra=extra)
    return index, page.decode()


def unless_refused(work, *arguments, **options):
    try:
        return work(*arguments, **options)
    except Refusal as refusal:
        if refusal.reason is not Reason.UNFILTERABLE:
            raise
        return None


def meaning(body):
    """The XML, whatever its prefixes and escapes."""
    root = ElementTree.fromstring(body)
    for href in root.iterfind("{DAV:}response/{DAV:}href"):
        href.text = decode(href.text)
    return [(node.tag, node.attrib, node.text, node.tail, len(node)) for node in root.iter()]


def check_multistatus(body, cuts, **options):
    """Returns the answer, or None if it was refused."""
    whole = unless_refused(filter_xml, body, **options)
    assert unless_refused(filter_xml, body, cuts, **options) == whole
    full = unless_refused(filter_xml, body, full=True, **options)
    assert unless_refused(filter_xml, body, cuts, full=True, **options) == full
    assert (whole is None) == (full is None)
    if whole is not None:
        assert whole[1:] == full[1:]
        assert meaning(whole.body) == meaning(full.body)
        for href in whole.hrefs:
            path = tuple(decode(name) for name in href.split("/") if name)
            assert path in whole.paths
            assert all(map(is_shown, path))
    return whole


def check_mender(body, cuts):
    escaper = StreamEscaper()
    mended = b"".join([*map(escaper.feed, pieces(body, cuts)), escaper.feed(b"", final=True)])
    assert mended == legal(body.decode(errors="surrogateescape")).encode()


class _Links(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.hrefs = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        if tag == "a":
            self.hrefs += [href or "" for name, href in attributes if name == "href"][:1]


def listed(page, media_type):
    """The names that a client finds in a filtered index of FOLDER."""
    if media_type == "application/json":
        return [item.get("name", "").removesuffix("/") for item in json.loads(page)]
    if media_type == "text/xml":
        return [node.text for node in ElementTree.fromstring(page)]
    links = (href.removeprefix("/pub/d/").removeprefix("./") for href in _Links(page).hrefs)
    return [
        decode(link.partition("/?")[0].removesuffix("/"))
        for link in links
        if link not in ("", "../") and link[0] not in "/?#"
    ]


def check_index(body, media_type):
    """The answer is readable and has at most one entry for each name that was let through."""
    result = unless_refused(filter_index, body, media_type)
    if result is not None:
        index, page = result
        assert all(name not in ("", ".", "..") and "/" not in name for name in index.names)
        assert len(listed(page, media_type)) <= sum(map(is_shown, index.names))
        nothing, _ = index.render([False] * len(index.names), inlined=False)
        assert listed(nothing.decode(), media_type) == []
