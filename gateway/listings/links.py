"""What a link written by a backend means in the public name space."""

import re

from gateway.listings.prefixes import Prefixes
from gateway.paths import Segments, Target, parse_href

_SCHEME = re.compile(r"[A-Za-z][A-Za-z0-9+.-]*:")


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
