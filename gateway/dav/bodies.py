"""XML request bodies, checked before any backend's parser sees them."""

from typing import NoReturn
from xml.parsers import expat

from gateway.dav.headers import parse_mark
from gateway.refusals import Reason, Refusal

NAMESPACE = "urn:davgate"
_VISIBILITY = f"{NAMESPACE}\nvisibility"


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
    """Refuse what is malformed, too deep, or could expand entities."""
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
    reader = _BodyReader(max_depth)
    parser = expat.ParserCreate(namespace_separator="\n")
    parser.StartDoctypeDeclHandler = _refuse_doctype
    parser.StartElementHandler = reader.start
    parser.EndElementHandler = reader.end
    parser.CharacterDataHandler = reader.text
    try:
        parser.Parse(body, True)
    except expat.ExpatError as error:
        raise Refusal(Reason.BAD_BODY, f"The XML body is malformed: {error}.") from None
    except (LookupError, ValueError):
        raise Refusal(Reason.BAD_BODY, "An XML body must be UTF-8 or UTF-16.") from None
    return reader


def _refuse_doctype(*declaration: object) -> NoReturn:
    raise Refusal(Reason.BAD_BODY, "An XML body may not have a DOCTYPE.")
