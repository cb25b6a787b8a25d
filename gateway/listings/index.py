"""The answer to GET on a folder: HTML, JSON or XML. Anything else is refused."""

import re

from gateway.listings.charsets import Decoder
from gateway.listings.errors import unfilterable
from gateway.listings.html_index import parse_html
from gateway.listings.json_index import parse_json
from gateway.listings.model import Index
from gateway.listings.prefixes import Prefixes
from gateway.listings.xml_index import parse_xml
from gateway.paths import Segments

__all__ = ["Index", "media_type", "parse_index"]

_CHARSET = re.compile(r';\s*charset="?([^\s";]+)', re.IGNORECASE)


def media_type(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def parse_index(body: bytes, content_type: str, folder: Segments, prefixes: Prefixes) -> Index:
    """Read the whole index of `folder`, a public path."""
    kind = media_type(content_type)
    charset = _CHARSET.search(content_type)
    text = Decoder(charset[1] if charset else None).decode(body, final=True)
    match kind:
        case "text/html" | "application/xhtml+xml":
            return parse_html(text, folder, prefixes)
        case "application/json":
            return parse_json(text, folder, prefixes)
        case "text/xml" | "application/xml":
            return parse_xml(text)
    raise unfilterable(f"a folder was answered with {kind[:80]!r}, not HTML, JSON or XML")
