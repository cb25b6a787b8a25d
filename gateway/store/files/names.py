"""The stored spelling of file names, which may hold any byte. No I/O.

Entries are separated by NUL and newline, and JSON has no place for a byte that is not UTF-8. So a
control character or a surrogate is stored as DEL and four hex digits. A name of plain text holds
no DEL, and is stored as it is.
"""

import re
from collections.abc import Iterable

from gateway.paths import Segments

_UNSTORABLE = re.compile(r"[\x00-\x1f\x7f\ud800-\udfff]")
_ESCAPE = re.compile(r"\x7f([0-9a-f]{4})")


def escape(text: str) -> str:
    if text.isprintable():  # nearly every name of a listing
        return text
    return _UNSTORABLE.sub(lambda found: f"\x7f{ord(found[0]):04x}", text)


def escape_path(path: Segments) -> Segments:
    return tuple(map(escape, path))


def unescape_path(names: Iterable[str]) -> Segments:
    return tuple([_ESCAPE.sub(_character, name) if "\x7f" in name else name for name in names])


def _character(escaped: re.Match[str]) -> str:
    return chr(int(escaped[1], 16))
