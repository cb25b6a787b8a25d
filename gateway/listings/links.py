"""What a link written by a backend means in the public name space."""

import html
import re
from dataclasses import dataclass

from gateway.listings.prefixes import Prefixes
from gateway.paths import Segments, Target, decode_name, parse_href

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")
_REFERENCE = re.compile(r"&(?:amp|lt|gt|quot|apos|#[0-9]{1,7}|#[xX][0-9A-Fa-f]{1,6});")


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
        if "/" not in spelling and ":" not in spelling:  # nearly all, so worth a short cut
            name = decode_name(spelling)
            return (name, spelling != href) if is_entry_name(name) else None
        target = resolve(href, self.folder, self.prefixes)
        if target is None or target.authority or href.startswith("//") or not target.path:
            return None
        return (target.path[-1], target.slash) if target.path[:-1] == self.folder else None


def is_entry_name(name: str) -> bool:
    """Whether a folder can hold `name`. It may still be one that no request can use."""
    return name not in ("", ".", "..") and "/" not in name


def unescape(text: str) -> str:
    """Undo the escapes that servers write. In `R&D&copy.txt`, a bare & is part of the name."""
    return _REFERENCE.sub(lambda found: html.unescape(found[0]), text) if "&" in text else text
