"""A backend's bytes as text, and our text as UTF-8.

A byte that does not fit the encoding becomes a surrogate, as in `gateway.paths`, so that an
awkward name is judged as itself and does not spoil the listing around it.
"""

import codecs
import re
from functools import lru_cache

from gateway.listings.errors import unfilterable

_SNIFF = 128  # bytes; room for any XML declaration seen in practice
_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"""<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)["']""")
# Python also has codecs such as utf-7 and unicode_escape, in which markup can be disguised.
_SUPPORTED = re.compile(
    r"utf-8|utf-16-[bl]e|iso8859-\d+|cp125\d|koi8-[ru]|gb(k|2312|18030)|big5|shift_jis|euc_(jp|kr)"
)
_SURROGATE = re.compile(r"[\ud800-\udfff]")


class Decoder:
    """Decodes by byte order mark, else `charset`, else the XML declaration (RFC 7303 3.2)."""

    def __init__(self, charset: str | None) -> None:
        self._charset = charset
        self._start = b""
        self._decoder: codecs.IncrementalDecoder | None = None

    def decode(self, data: bytes, *, final: bool = False) -> str:
        if self._decoder is None:
            data = self._start = self._start + data
            if len(data) < _SNIFF and not final:
                return ""
            codec = _choose(data[:_SNIFF], self._charset)
            if final and codec == "utf-8":
                return data.decode(errors="surrogateescape")
            self._decoder, self._start = codecs.getincrementaldecoder(codec)("surrogateescape"), b""
        try:
            return self._decoder.decode(data, final)
        except UnicodeError:
            raise unfilterable("the body is not in the encoding that it claims") from None


def _choose(start: bytes, charset: str | None) -> str:
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return codec
    declared = _DECLARED.match(start)
    codec = _codec(charset or "") or _codec(declared[1].decode() if declared else "")
    if codec in ("", "ascii"):
        return "utf-8"
    if not _SUPPORTED.fullmatch(codec):
        raise unfilterable(f"the charset {codec!r} is not supported")
    return codec


@lru_cache(maxsize=16)
def _codec(label: str) -> str:
    """A label that names no charset counts as none, as in a browser."""
    try:
        return codecs.lookup(label).name
    except (LookupError, ValueError):
        return ""


def to_utf8(text: str) -> bytes:
    """Valid UTF-8, with U+FFFD for each byte of a name that was not."""
    try:
        return text.encode()
    except UnicodeEncodeError:
        return _SURROGATE.sub("\ufffd", text).encode()
