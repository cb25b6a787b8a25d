"""What a link written by a backend means in the public name space."""

import html
import re
from binascii import a2b_qp
from collections.abc import Sequence
from dataclasses import dataclass

from gateway.listings.prefixes import Prefixes
from gateway.paths import Segments, Target, decode_name, parse_href

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_REFERENCE = re.compile(r"&(?:amp|lt|gt|quot|apos|#[0-9]{1,7}|#[xX][0-9A-Fa-f]{1,6});")
_ODD_ESCAPE = re.compile(r"%(?!(?!2[Ff])[0-9A-Fa-f]{2})")  # malformed, or a slash
_NO_NAMES = frozenset({"", ".", ".."})


def resolve(href: str, base: Segments, prefixes: Prefixes) -> Target | None:
    """The public target of `href`; None if it is outside the mount or has no single meaning.

    A relative href starts at `base`, a public folder.
    """
    if not href.startswith("/") and not _SCHEME.match(href):
        return _relative(href, base, prefixes)
    target = parse_href(href)
    if target is None or (path := prefixes.to_public(target.path)) is None:
        return None
    return target._replace(path=path)


def _relative(href: str, base: Segments, prefixes: Prefixes) -> Target | None:
    target = parse_href("/" if href == "." else "/" + href.removeprefix("./"))
    if not href or target is None:
        return None
    # In a listing of /a/b, `b/x` and `a/b/x` may both be meant as /a/b/x. Judged as /a/b/b/x,
    # a hidden x would be let through.
    if len(target.path) > 1 and target.path[0] in prefixes.to_backend(base):
        return None
    return target._replace(path=base + target.path)


@dataclass(frozen=True, slots=True)
class Children:
    """Reads the links in the index of one public folder."""

    folder: Segments
    prefixes: Prefixes

    def read(self, href: str) -> tuple[str, bool] | None:
        """The name of the direct child that `href` leads to, and whether it is a folder.

        A full URL leads to none, since we cannot tell the backend's address from another site's.
        """
        spelling = href.removesuffix("/")
        if "/" not in spelling and ":" not in spelling:
            name = decode_name(spelling)
            return (name, spelling != href) if is_entry_name(name) else None
        target = resolve(href, self.folder, self.prefixes)
        if target is None or target.authority or href.startswith("//") or not target.path:
            return None
        return (target.path[-1], target.slash) if target.path[:-1] == self.folder else None

    def read_all(self, hrefs: Sequence[str]) -> tuple[list[str], list[bool]] | None:
        """The names and folder flags that `read` gives for each; None if it fails for any."""
        spellings = [href.removesuffix("/") for href in hrefs]
        joined = "".join(spellings)
        if "/" not in joined and ":" not in joined and "%2F" not in joined and "%2f" not in joined:
            names = decode_names(spellings)
            folders = list(map(str.__ne__, spellings, hrefs))
            return (names, folders) if _NO_NAMES.isdisjoint(names) else None
        entries = list(filter(None, map(self.read, hrefs)))
        if len(entries) < len(hrefs):
            return None
        return [name for name, _ in entries], [is_folder for _, is_folder in entries]


def decode_names(spellings: list[str]) -> list[str]:
    """`decode_name` for many names without a slash, in a few calls rather than a few for each."""
    text = "/".join(spellings)
    if "%" not in text:
        return spellings
    if not text.isascii() or _ODD_ESCAPE.search(text):
        return list(map(decode_name, spellings))
    # Quoted-printable is percent-encoding with another mark, and its decoder is written in C.
    data = a2b_qp(text.replace("=", "=3D").replace("%", "="))
    return data.decode("utf-8", "surrogateescape").split("/")


def is_entry_name(name: str) -> bool:
    """Whether a folder can hold `name`. It may still be one that no request can use."""
    return name not in _NO_NAMES and "/" not in name


def unescape(text: str) -> str:
    """Undo the escapes that servers write. In `R&D&copy.txt`, a bare & is part of the name."""
    return _REFERENCE.sub(lambda found: html.unescape(found[0]), text) if "&" in text else text
