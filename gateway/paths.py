"""One canonical path for request targets, Destination, If and hrefs.

Invariants:
- A path is a tuple of decoded names. It is decoded once, and only `encode` writes it back.
- A name in a request is never empty, `.` or `..`, and holds no slash or NUL. A byte that is not
  UTF-8 is a surrogate. What else a backend may make of a name is the matter of `dav.names`.
- The client's spelling is kept. Comparing by Unicode form or letter case is `fold`'s job.
"""

import re
import unicodedata
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

from gateway.refusals import Reason, Refusal

Segments = tuple[str, ...]

RESERVED = ".davgate"
MAX_DEPTH = 256
# In characters, and beyond what any file system or object store takes.
MAX_NAME = 1024
MAX_PATH = 8192

_ORIGIN = re.compile(r"(https?)://([^/?#]*)", re.IGNORECASE)
_PLAIN = re.compile(r"[A-Za-z0-9._~/-]*").fullmatch
_WORDS = re.compile(rf"(?:/[\w~-][\w.~-]*+){{1,{MAX_DEPTH}}}+", re.ASCII).fullmatch
_SIMPLE_CASE = re.compile(r"[\x00-\xb4\xb6-\xde\xe0-\xff]*").fullmatch  # Latin-1 but for µ and ß
_EXTENSION = re.compile(r"\.[0-9]*[A-Za-z][A-Za-z0-9]*\Z").search
_BAD_ESCAPE = re.compile(r"%(?![0-9A-Fa-f]{2})").search
_NOT_TEXT = re.compile(r"[\x00-\x1f\x7f/\\\ud800-\udfff]").search
_IN_NO_NAME = re.compile(r"[\x00/\ud800-\udc7f\udd00-\udfff]").search


class Target(NamedTuple):
    """A parsed URL. `query` is still encoded; `authority` is empty unless it was absolute."""

    path: Segments
    slash: bool = False
    query: str = ""
    authority: str = ""


def is_name(name: str) -> bool:
    """Whether `name` is one segment of plain text, as a user's name or a setting must be."""
    return name not in ("", ".", "..") and not _NOT_TEXT(name)


def is_segment(name: str) -> bool:
    """Whether a file can have this name, and so a request may use it."""
    return name not in ("", ".", "..") and not _IN_NO_NAME(name)


def has_extension(name: str) -> bool:
    """Whether it looks like a file's name, as a.pdf and a.7z do, and .config and v1.2 do not."""
    return _EXTENSION(name, 1) is not None


def parse_target(raw: str, reason: Reason = Reason.BAD_TARGET) -> Target:
    """Read an absolute path or URL from a client. Whatever is ambiguous is refused."""
    # Nearly every request, in which there is nothing to decode or refuse.
    if len(raw) <= MAX_NAME and _WORDS(raw):
        return Target(tuple(raw[1:].split("/")))
    authority = ""
    if not raw.startswith("/"):
        origin = _ORIGIN.match(raw)
        if origin is None or not origin[2]:
            raise Refusal(reason, "A URL must start with /, http:// or https://.")
        authority, raw = origin[2], "/" + raw[origin.end() :].removeprefix("/")
    if "#" in raw:
        raise Refusal(reason, "A # in a name must be sent as %23.")
    text, _, query = raw.partition("?")
    names = tuple(filter(None, text.split("/")))
    if not _PLAIN(text):
        names = tuple([_decode(name, reason) for name in names])
    if "." in names or ".." in names:
        raise Refusal(reason, "A path may not contain . or .. segments.")
    if len(names) > MAX_DEPTH:
        raise Refusal(reason, f"A path may be at most {MAX_DEPTH} levels deep.")
    if len(text) > MAX_NAME and (
        max(map(len, names), default=0) > MAX_NAME or len(show(names)) > MAX_PATH
    ):
        message = f"A name may have at most {MAX_NAME} characters, and a path {MAX_PATH}."
        raise Refusal(reason, message, status=414 if reason is Reason.BAD_TARGET else None)
    return Target(names, text.endswith("/"), query, authority)


def _decode(raw: str, reason: Reason) -> str:
    if _BAD_ESCAPE(raw):
        raise Refusal(reason, "A % in a name must be sent as %25.")
    name = decode_name(raw)
    if _IN_NO_NAME(name):
        raise Refusal(reason, "A name may not contain a slash or a NUL character.")
    return name


def parse_href(href: str) -> Target | None:
    """Read an absolute path or URL from a backend; None if it has no single meaning.

    Backends leave spaces, `#`, `?` and `%` raw, so all of the text is taken as the path. A byte
    that is not UTF-8 becomes a surrogate, which `encode` turns back.
    """
    authority = ""
    if not href.startswith("/"):
        origin = _ORIGIN.match(href)
        if origin is None:
            return None
        authority, href = origin[2], href[origin.end() :] or "/"
    names = [decode_name(name) for name in href.split("/") if name]
    if any(name in (".", "..") or "/" in name for name in names):
        return None
    return Target(tuple(names), href.endswith("/"), "", authority)


def decode_name(raw: str) -> str:
    """Undo a backend's percent-encoding of one name, leniently."""
    if "%" not in raw:
        return raw
    data = unquote_to_bytes(raw.encode("utf-8", "surrogateescape"))
    return data.decode("utf-8", "surrogateescape")


def parse_path(text: str) -> Segments:
    """Read a path that a person typed, which is not percent-encoded. Raises ValueError."""
    names = tuple(name for name in text.split("/") if name)
    if not text.startswith("/"):
        raise ValueError(f"the path {text!r} does not start with /")
    if not all(is_segment(name) and is_name(name.replace("\\", "-")) for name in names):
        raise ValueError(f"the path {text!r} contains ., .. or a control character")
    return names


def encode(path: Segments, slash: bool = False) -> str:
    """The path for a URL, with all but unreserved characters escaped."""
    text = "/" + "/".join(path)
    if not _PLAIN(text):
        text = quote(text, errors="surrogateescape")
    return text + "/" if slash and path else text


def show(path: Segments) -> str:
    """The path for people and logs."""
    return "/" + "/".join(path)


def has_simple_case(text: str) -> bool:
    """Whether `text` is composed, and `fold` is `str.lower` on it, letter for letter."""
    return text.isascii() or _SIMPLE_CASE(text) is not None


def fold(name: str) -> str:
    """A form shared by all names that some file system takes for the same one."""
    if name.isascii() or _SIMPLE_CASE(name):
        return name.lower()
    # NTFS compares upper case, which joins a few letters that case folding keeps apart.
    return unicodedata.normalize("NFC", unicodedata.normalize("NFD", name).upper().casefold())


def fold_path(path: Segments) -> Segments:
    return tuple(map(fold, path))


def within(path: Segments, folder: Segments) -> bool:
    """Whether `path` is `folder` or lies below it."""
    return path[: len(folder)] == folder


def composed(path: Segments) -> Segments:
    """The path in Unicode's form NFC."""
    if "".join(path).isascii():
        return path
    return tuple(unicodedata.normalize("NFC", name) for name in path)
