"""nginx's XML index.

nginx writes names byte for byte, so an XML parser would reject some and alter others (a
carriage return becomes a line feed). The format is small enough to be matched whole instead.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from gateway.listings.errors import unfilterable
from gateway.listings.exact import http_date
from gateway.listings.links import is_entry_name, unescape
from gateway.listings.model import Child, Index
from gateway.listings.xmltext import DECLARATION, as_text, repair

_OPENING = re.compile(r"(?:<\?xml[^<>]*>)?\s*<list>")
_ROW = re.compile(r'\s*(<(file|directory|other) mtime="[\w:-]*"(?: size="\d+")?>([^<]*)</\2>)')
_DETAILS = re.compile(r'<(?:file|directory) mtime="([^"]*)"(?: size="([0-9]{1,19})")?>')
_CLOSING = re.compile(r"\s*</list>\s*")


@dataclass(frozen=True, slots=True)
class _XmlIndex(Index):
    rows: list[str]

    def described(self) -> list[Child]:
        return list(map(_described, self.children, self.rows))

    def _write(
        self, keep: Sequence[bool], inlined: bool, extra: Sequence[str]
    ) -> tuple[bytes, str]:
        added = (
            f'<directory mtime="1970-01-01T00:00:00Z">{as_text(name)}</directory>' for name in extra
        )
        text = repair("\n".join(("<list>", *added, *compress(self.rows, keep), "</list>\n")))
        return (DECLARATION + text).encode(), "text/xml; charset=utf-8"


def _described(child: Child, row: str) -> Child:
    if (found := _DETAILS.match(row)) is None:
        return child
    length = None if found[2] is None or child.is_folder else int(found[2])
    return child._replace(length=length, modified=http_date(found[1]))


def parse_xml(text: str) -> Index:
    opening = _OPENING.match(text)
    if opening is None:
        raise unfilterable("the XML index is not in nginx's format")
    found, position = [], opening.end()
    while row := _ROW.match(text, position):
        found.append(row)
        position = row.end()
    names = [unescape(row[3]) for row in found]
    if not _CLOSING.fullmatch(text, position) or not all(map(is_entry_name, names)):
        raise unfilterable("nginx's XML index is cut short or has an entry that is not understood")
    folders = [row[2] == "directory" for row in found]
    return _XmlIndex("nginx-xml", names, folders, [row[1] for row in found])
