"""The full parser: one child of a DAV document, reduced to what is understood.

The structure of RFC 4918 section 14 is an allow-list: other elements, attributes, comments and
free text go. Inside properties it is the other way round, since they belong to the clients:
only hrefs are touched, and what `properties` withholds of a folder.
"""

import re
from collections.abc import Callable, Container, Iterable, Sequence
from http.client import responses
from typing import NamedTuple

from lxml import etree

from gateway.listings.errors import unfilterable
from gateway.listings.links import resolve
from gateway.listings.prefixes import Prefixes
from gateway.listings.properties import NOTHING, Disclosure
from gateway.listings.xmltext import legal, repair
from gateway.paths import Segments, Target, within

XmlElement = etree._Element
# The text inside an entry's innermost elements. Entries of one shape differ in nothing else.
GAP = re.compile(r"(?<=>)(?<!status>)(\s*+[^<>]++)(?=</)")

DAV = "{DAV:}"
MULTISTATUS, RESPONSE, HREF = DAV + "multistatus", DAV + "response", DAV + "href"
PROPSTAT, PROP, STATUS = DAV + "propstat", DAV + "prop", DAV + "status"
ERROR, LOCATION, LOCKROOT = DAV + "error", DAV + "location", DAV + "lockroot"

_NAMES = (DAV + "displayname", DAV + "name")
_LANGUAGE = "{http://www.w3.org/XML/1998/namespace}lang"
_STATUS = re.compile(r"\s*HTTP/[\d.]+ +([1-5][0-9][0-9])\b")
_SPACE = " \t\r\n"
_MOST_FAULTS_LOGGED = 100  # by libxml2, which is silent about further ones


class Alike(NamedTuple):
    """Entries of one shape: the markup around their gaps, and for each gap its text in each."""

    markup: tuple[str, ...]
    folder: bool
    paths: Sequence[Segments]
    columns: list[Sequence[str]]


Edit = Callable[[Alike], Iterable[str]]  # gives other markup for each entry


class Envelope(NamedTuple):
    """A document's root element, with no attributes but its namespace declarations."""

    kind: str
    opening: str
    closing: str

    def parse(self, child: str) -> XmlElement:
        """The root, holding only `child`."""
        return _parse(self.opening + child + self.closing)

    def content(self, root: XmlElement) -> str:
        text = etree.tostring(root, encoding="unicode")
        return text[len(self.opening) : -len(self.closing)] if len(root) else ""


def read_envelope(empty_root: str) -> Envelope:
    root = _parse(empty_root)
    if root.tag not in (MULTISTATUS, PROP, ERROR):
        raise unfilterable("the XML is not a DAV multistatus, prop or error")
    root.attrib.clear()
    root.text = ""
    opening, mark, rest = etree.tostring(root, encoding="unicode").rpartition("</")
    return Envelope(root.tag, opening, mark + rest)


def _parse(markup: str) -> XmlElement:
    # Nothing malformed is accepted. `recover` only gets us past lesser complaints: a client may
    # store a property whose namespace is no valid URI, which must not spoil the whole folder.
    parser = etree.XMLParser(
        resolve_entities=False, no_network=True, remove_comments=True, remove_pis=True, recover=True
    )
    try:
        root = etree.fromstring(repair(markup).encode(), parser)
    except etree.XMLSyntaxError:
        root = None
    faults = [
        fault.type_name
        for fault in parser.error_log
        if fault.level_name == "FATAL" or fault.type_name.startswith("NS_ERR")
    ]
    if faults or root is None or len(parser.error_log) >= _MOST_FAULTS_LOGGED:
        raise unfilterable(f"the XML is malformed ({faults[0] if faults else 'no cause given'})")
    return root


class Entry:
    """A child of the root, with its hrefs made public, waiting for a verdict on `paths`.

    If it is `asked_for`, as the answer to Depth 0 is, an empty href means `base` (RFC 3986 4.4).
    In a listing it could be any entry whose name the server failed to write.
    """

    def __init__(
        self,
        root: XmlElement,
        envelope: Envelope,
        base: Segments,
        prefixes: Prefixes,
        shown: Disclosure = NOTHING,
        asked_for: bool = False,
    ) -> None:
        self._asked_for = asked_for
        self.paths: list[Segments] = []
        self.folders: list[bool] = []
        self.unmapped = 0
        self.undescribed: list[Segments] = []  # every status about them is 404
        self._shown = shown
        self._root, self._envelope = root, envelope
        self._base, self._prefixes = base, prefixes
        self._hangs_on: list[XmlElement] = []  # for each path, what goes if it is hidden
        # The resource that is being described. Naming it once more tells the caller nothing.
        self._subject = base
        if envelope.kind == MULTISTATUS:
            for response in _only(root, (RESPONSE,)):
                self._response(response)
        elif envelope.kind == PROP:
            self._properties(root, folder=False)
        else:
            self._error(root)

    @property
    def texts(self) -> list[str]:
        """For each of `paths`, the markup that describes it."""
        return [self._envelope.content(self._root), *[""] * len(self.paths)][: len(self.paths)]

    def write(self, keep: Sequence[bool], edit: Edit | None = None) -> str:
        for node, kept in zip(self._hangs_on, keep, strict=True):
            if not kept:
                _remove(node)
        for response in self._root.findall(RESPONSE):
            if response.find(HREF) is None:
                _remove(response)
        text = self._envelope.content(self._root)
        described = text and self.paths and keep[0] and not self.undescribed
        if edit is None or not described:
            return text
        return "".join(edit(as_alike(text, self.paths[0], self.folders[0])))

    def _response(self, response: XmlElement) -> None:
        parts = _only(response, (HREF, STATUS, PROPSTAT, ERROR, LOCATION))
        hrefs = [part for part in parts if part.tag == HREF]
        # Several hrefs may share a status. Anything more could be about any one of them.
        separable = all(part.tag in (HREF, STATUS) for part in parts)
        found = [(href, target) for href in hrefs if (target := self._map(href))]
        if not found or (len(found) < len(hrefs) and not separable):
            self.unmapped += len(hrefs) or 1
            _remove(response)
            return
        self.unmapped += len(hrefs) - len(found)
        for href in set(hrefs).difference(href for href, _ in found):
            _remove(href)
        collection = _is_collection(response)
        for href, target in found:
            folder = target.slash if collection is None else collection
            self._ask(target.path, folder, href if separable else response)
        statuses = (*response.iterfind(STATUS), *response.iterfind(f"{PROPSTAT}/{STATUS}"))
        if set(map(_code, statuses)) == {404}:
            self.undescribed += [target.path for _, target in found]
        self._subject = found[0][1].path
        self._details(parts, folder=self.folders[0])

    def _details(self, parts: list[XmlElement], *, folder: bool) -> None:
        for part in parts:
            if part.tag == PROPSTAT:
                self._details(_only(part, (PROP, STATUS, ERROR)), folder=folder)
            elif part.tag == PROP:
                self._properties(part, folder=folder)
            elif part.tag == STATUS:
                code = _code(part)
                _set_text(part, f"HTTP/1.1 {code} {responses.get(code, 'Unknown')}")
            elif part.tag == ERROR:
                self._error(part)
            elif part.tag == LOCATION:
                for href in _only(part, (HREF,)):
                    self._refer(href, part)

    def _error(self, error: XmlElement) -> None:
        """Keep the names of DAV conditions and their hrefs; servers' own messages go."""
        for condition in _only(error, {child.tag for child in error if _is_dav(child)}):
            hrefs = [condition] if condition.tag == HREF else _only(condition, (HREF,))
            for href in hrefs:
                self._refer(href, href)

    def _properties(self, prop: XmlElement, *, folder: bool) -> None:
        for node in _only(prop, None):
            if not node.text and not len(node) and not node.attrib:
                continue  # only a property's name, as in a 404 or a reply to PROPPATCH
            if not self._shown.shows(node.tag, self._subject, folder=folder):
                _remove(node)
            elif node.tag in _NAMES and self._subject == self._prefixes.public:
                _set_text(node, legal(self._prefixes.urls.name(self._subject)))
            elif node.tag == DAV + "lockdiscovery":
                self._locks(node)
            elif _is_dav(node):
                for href in list(node.iter(HREF)):
                    self._refer(href, node)

    def _locks(self, discovery: XmlElement) -> None:
        """An owner is the client's own text and a token is not a path, so both stay."""
        for lock in _only(discovery, (DAV + "activelock",)):
            for part in list(lock):
                if part.tag == LOCKROOT and not _only(part, (HREF,)):
                    _remove(part)
                elif part.tag not in (DAV + "owner", DAV + "locktoken"):
                    for href in list(part.iter(HREF)):
                        self._refer(href, part)

    def _refer(self, href: XmlElement, holder: XmlElement) -> None:
        """Let `holder` stay only if the resource that `href` names is visible."""
        target = self._map(href)
        if target is None:
            _remove(holder)
        elif target.path != self._subject:
            self._ask(target.path, target.slash or within(self._subject, target.path), holder)

    def _ask(self, path: Segments, folder: bool, holder: XmlElement) -> None:
        self.paths.append(path)
        self.folders.append(folder)
        self._hangs_on.append(holder)

    def _map(self, href: XmlElement) -> Target | None:
        text = href.text or ""
        # White space is layout, except for a final space, which a name can have.
        if text != text.lstrip(_SPACE) or "\n" in text[len(text.rstrip(_SPACE)) :]:
            text = text.strip(_SPACE)
        target = None if len(href) else resolve(text, self._base, self._prefixes)
        if self._asked_for and not (text or len(href) or self.paths):
            target = Target(self._base)
        if target is not None:
            _set_text(href, self._prefixes.urls.href(target.path, target.slash))
        return target


def as_alike(entry: str, path: Segments, folder: bool) -> Alike:
    pieces = GAP.split(entry)
    return Alike(tuple(pieces[::2]), folder, [path], [[gap] for gap in pieces[1::2]])


def _only(parent: XmlElement, tags: Container[str] | None) -> list[XmlElement]:
    """Strip `parent` of attributes, free text and children other than `tags` (None: any)."""
    for name in parent.attrib:
        if name != _LANGUAGE:
            del parent.attrib[name]
    if parent.text and parent.text.strip(_SPACE):
        parent.text = None
    for child in list(parent):
        if tags is not None and child.tag not in tags:
            parent.remove(child)
        elif child.tail and child.tail.strip(_SPACE):
            child.tail = None
    return list(parent)


def _is_dav(node: XmlElement) -> bool:
    return node.tag.startswith(DAV)


def _is_collection(response: XmlElement) -> bool | None:
    """None if the response does not say. nginx echoes a slash that was put after a file."""
    for propstat in response.iterchildren(PROPSTAT):
        if all(_code(status) == 200 for status in propstat.iterchildren(STATUS)):
            for kind in propstat.iterfind(f"{PROP}/{DAV}resourcetype"):
                return kind.find(DAV + "collection") is not None
    return None


def _code(status: XmlElement) -> int:
    found = _STATUS.match(status.text or "")
    if found is None:
        raise unfilterable("a DAV status is unreadable")
    return int(found[1])


def _set_text(node: XmlElement, text: str) -> None:
    node.attrib.clear()
    del node[:]
    node.text = text


def _remove(node: XmlElement) -> None:
    parent = node.getparent()
    if parent is not None:
        parent.remove(node)
