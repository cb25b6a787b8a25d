"""XML request bodies, checked before any backend's parser sees them."""

import secrets
from typing import NoReturn
from xml.parsers import expat

from lxml import etree

from gateway.dav.headers import parse_mark
from gateway.refusals import Reason, Refusal

NAMESPACE = "urn:davgate"
_VISIBILITY = f"{NAMESPACE}\nvisibility"

_NAMES = 10_000  # elements and attributes
# Each name may stand for a namespace, or be written out with all of them: characters of that.
_EXPANDED = 8_000_000
_HARMLESS = 4096  # bytes, too few to reach either
_OWNER_PARTS = 32  # each is written out with every namespace


class _Census:
    """Counts names as they are written, before any is expanded."""

    def __init__(self) -> None:
        self._names = self._declared = 0
        self._seen: set[tuple[str, str]] = set()

    def start(self, name: str, attributes: dict[str, str]) -> None:
        self._names += 1 + len(attributes)
        for key, value in attributes.items():
            if key.startswith("xmlns") and (key, value) not in self._seen:
                self._seen.add((key, value))
                self._declared += len(key) + len(value)
        if self._names > _NAMES:
            message = f"An XML body may have at most {_NAMES:,} elements and attributes."
            raise Refusal(Reason.BAD_BODY, message)
        if self._names * self._declared > _EXPANDED:
            raise Refusal(Reason.BAD_BODY, "The namespaces in the XML body are too long or many.")


class _BodyReader:
    def __init__(self, max_depth: int) -> None:
        self.open: list[str] = []
        self.mark: list[str] | None = None
        self.other_properties = False
        self._max_depth = max_depth

    def start(self, name: str, attributes: object) -> None:
        self.open.append(name)
        if len(self.open) > self._max_depth:
            message = f"An XML body may be nested at most {self._max_depth} deep."
            raise Refusal(Reason.BAD_BODY, message)
        if self._in_property():
            if name != _VISIBILITY:
                self.other_properties = True
            else:
                self.mark = ["unset"] if self.open[1] == "DAV:\nremove" else []

    def end(self, name: str) -> None:
        self.open.pop()

    def text(self, text: str) -> None:
        if self.mark is not None and self.open[1:] == ["DAV:\nset", "DAV:\nprop", _VISIBILITY]:
            self.mark.append(text)

    def _in_property(self) -> bool:
        path = self.open
        return len(path) == 4 and path[0] == "DAV:\npropertyupdate" and path[2] == "DAV:\nprop"


def check_xml(body: bytes, max_depth: int) -> None:
    """Refuse what is malformed, too deep, or could expand to much more than it is."""
    _read(body, max_depth)


def requested_mark(body: bytes, max_depth: int) -> str | None:
    """Check a PROPPATCH body, and return the visibility that it sets, if any."""
    reader = _read(body, max_depth)
    if reader.mark is None:
        return None
    if reader.other_properties:
        # A PROPPATCH is all or nothing, which two stores cannot promise together.
        raise Refusal(Reason.BAD_BODY, "Set the visibility in a PROPPATCH of its own.")
    return parse_mark("".join(reader.mark))


def _read(body: bytes, max_depth: int) -> _BodyReader:
    if len(body) > _HARMLESS:
        parser = expat.ParserCreate()
        parser.StartElementHandler = _Census().start
        _parse(parser, body)
    reader = _BodyReader(max_depth)
    parser = expat.ParserCreate(namespace_separator="\n")
    parser.buffer_text = True
    parser.StartElementHandler = reader.start
    parser.EndElementHandler = reader.end
    parser.CharacterDataHandler = reader.text
    _parse(parser, body)
    return reader


def _parse(parser: expat.XMLParserType, body: bytes) -> None:
    parser.StartDoctypeDeclHandler = _refuse_doctype
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise Refusal(Reason.BAD_BODY, f"The XML body is malformed: {error}.") from None
    except (LookupError, ValueError):
        raise Refusal(Reason.BAD_BODY, "An XML body must be UTF-8 or UTF-16.") from None


def _refuse_doctype(*declaration: object) -> NoReturn:
    raise Refusal(Reason.BAD_BODY, "An XML body may not have a DOCTYPE.")


def with_portable_owner(body: bytes) -> bytes:
    """A checked LOCK body in which the owner's elements declare their own namespaces.

    Go's servers copy the owner's markup into their answer, where its prefixes mean nothing.
    """
    root = _tree(body)
    owner = None if root is None else root.find("{DAV:}owner")
    if root is None or owner is None or not len(owner):
        return body
    if len(owner) > _OWNER_PARTS:
        raise Refusal(Reason.BAD_BODY, f"A lock's owner may have at most {_OWNER_PARTS} elements.")
    markup = "".join(etree.tostring(child, encoding="unicode") for child in owner)
    del owner[:]
    mark = secrets.token_hex(16)  # lxml would drop a declaration that an ancestor repeats
    owner.text = (owner.text or "") + mark
    return _in_encoding_of(root, _document(root).replace(mark, markup))


def _tree(body: bytes) -> etree._Element | None:
    """None for what expat took and libxml2 does not, which is then the backend's to judge."""
    try:
        return etree.fromstring(body, etree.XMLParser(resolve_entities=False, no_network=True))
    except etree.XMLSyntaxError:
        return None


def _in_encoding_of(root: etree._Element, text: str) -> bytes:
    """The client's Content-Type goes with the body, and may name its charset."""
    return text.encode(_encoding(root), "xmlcharrefreplace")


def _document(root: etree._Element) -> str:
    """lxml's own declaration has single quotes, which copyparty cannot read."""
    declaration = f'<?xml version="1.0" encoding="{_encoding(root)}"?>\n'
    return declaration + etree.tostring(root, encoding="unicode")


def _encoding(root: etree._Element) -> str:
    return root.getroottree().docinfo.encoding or "utf-8"
