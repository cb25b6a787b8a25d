"""The one mapping between the URLs that a client sees and canonical paths.

    URL = base + link + seen            canonical path = root + seen

Invariants:
- It is applied once on the way in and once on the way out. Rules, keys, the store and the audit
  log know only canonical paths.
- No URL leads above the root, and no URL that is made here names the root or anything outside it.
"""

from collections.abc import Iterable
from typing import NamedTuple

from gateway.paths import RESERVED, Segments, Target, encode, show, within

# Where a policy has roots, one URL is another file to each caller. So each share link is opened
# below this, under its id, where it can be taken neither for another nor for its holder's files.
SHARED = (RESERVED, "shared")
# The file page of a URL is at FILES and that URL, or for one below SHARED at SHARED_FILES.
FILES = (RESERVED, "files")
SHARED_FILES = (RESERVED, "shared-files")


class UrlMap(NamedTuple):
    base: Segments = ()  # the setting `base_path`
    root: Segments = ()  # the folder that the caller sees as /
    link: Segments = ()  # `SHARED` and a link's id

    def below_base(self, url: Target) -> Target | None:
        if not self.base:
            return url
        return (
            url._replace(path=url.path[len(self.base) :]) if within(url.path, self.base) else None
        )

    def canonical(self, target: Target) -> Target | None:
        """For what `below_base` gave. None if it names no file of this caller's."""
        seen = target.path[len(self.link) :]
        if not within(target.path, self.link) or seen[:1] == (RESERVED,):
            return None
        return target._replace(path=self.root + seen)

    def shows(self, path: Segments) -> bool:
        return within(path, self.root)

    def reachable(self, folders: Iterable[Segments]) -> list[Segments]:
        """What the root leaves of these folders."""
        near = (each for each in folders if self.shows(each) or within(self.root, each))
        return list(dict.fromkeys(self.root + self.seen(each) for each in near))

    def seen(self, path: Segments) -> Segments:
        """The path from the caller's root, which also stands for all that lies outside it."""
        return path[len(self.root) :] if self.shows(path) else ()

    def name(self, path: Segments) -> str:
        """Empty for the caller's root."""
        return "".join(self.seen(path)[-1:])

    def href(self, path: Segments, slash: bool = False) -> str:
        seen = self.seen(path)
        return encode(self.base + self.link + seen, slash or not seen)

    def page(self, path: Segments, slash: bool = False) -> str:
        """The URL of the file page that shows `path`."""
        seen, prefix = self.seen(path), SHARED_FILES + self.link[2:] if self.link else FILES
        return encode(self.base + prefix + seen, slash or not seen)

    def show(self, path: Segments) -> str:
        """The path in a message or a page for this caller."""
        return show(self.seen(path))

    @property
    def top(self) -> str:
        """The URL of the caller's root."""
        return self.href(self.root)

    def own(self, page: str = "") -> str:
        """The URL of one of the gateway's own pages."""
        return encode((*self.base, RESERVED), slash=True) + page


UNMAPPED = UrlMap()


def shown_by(page: Target) -> Target | None:
    """The target that a file page is about, both below `base_path`. None if it is no such page."""
    prefix, rest = page.path[:2], page.path[2:]
    if prefix == SHARED_FILES and rest:
        return page._replace(path=SHARED + rest)
    return page._replace(path=rest) if prefix == FILES and rest[:1] != (RESERVED,) else None
