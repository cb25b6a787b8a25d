"""The fast scan: cuts entries out of the original text instead of parsing each one.

A server writes most entries of a listing with the very same markup, their *shape*; only the
text inside the innermost elements differs. The full parser is shown each shape once. If it
finds one href and nothing to change, the shape becomes a regular expression that matches that
markup literally, with plain text in the gaps. So the scan knows no XML and no DAV of its own,
and whatever it does not match goes to the full parser.
"""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

from gateway.listings.elements import Entry, Envelope
from gateway.listings.links import resolve
from gateway.listings.prefixes import Prefixes
from gateway.listings.xmltext import ILLEGAL, repair
from gateway.paths import Segments, decode_name, encode
from gateway.refusals import Refusal

# Compiling a shape costs as much as parsing some fifty entries, and clients can vary shapes at
# will through their own properties. rclone, which shuffles properties, needs about twenty.
_MAX_SHAPES = 32
_MAX_LENGTH = 4096

_GAP = re.compile(r"(?<=>)(?<!status>)(\s*+[^<>]++)(?=</)")
_PLAIN = f"[^<>&{ILLEGAL}]*+"
_TEXT = f"{_PLAIN}(?:&(?:amp|lt|gt|quot|apos|#3[49]);{_PLAIN})*+"
_SAFE = r"[\w.~!$'()*+,;=:@|\[\]-]"
_NAME = rf"(?:{_SAFE}++|%(?!2[Ff])[0-9A-Fa-f]{{2}}|&amp;)++"


class _Shape(NamedTuple):
    match: Callable[[str, int, int], re.Match[str] | None]  # groups: folder, name, the rest
    opening: str  # all that comes before the href
    folder: bool


class Run:
    """Consecutive entries that the scan has cut out."""

    unmapped = 0

    def __init__(self) -> None:
        self.paths: list[Segments] = []
        self.folders: list[bool] = []
        self.texts: list[str] = []

    def write(self, keep: Sequence[bool]) -> str:
        return "".join(compress(self.texts, keep))


class Scanner:
    def __init__(self, envelope: Envelope, prefixes: Prefixes, limit: int) -> None:
        self._envelope, self._prefixes, self._limit = envelope, prefixes, limit
        self._seen: set[tuple[tuple[str, ...], bool]] = set()
        self._shapes: list[_Shape] = []

    def scan(self, text: str, position: int) -> tuple[Run, int]:
        """The entries of known shapes that start at `position`, and where they end."""
        run = Run()
        while True:
            for shape in self._shapes:
                end = self._cut(shape, text, position, run)
                if end > position:
                    position = end
                    break
            else:
                return run, position

    def learn(self, entry: str) -> Run | None:
        """Scan one whole entry, whose shape may be new. None if it is for the full parser."""
        run, _ = self.scan(entry, 0)
        if run.paths or len(self._seen) == _MAX_SHAPES or len(entry) > _MAX_LENGTH:
            return run if run.paths else None
        pieces = _GAP.split(entry)
        key = tuple(pieces[::2]), "".join(pieces[1:2]).endswith("/")
        if key not in self._seen:
            self._seen.add(key)
            if shape := _compile(self._envelope, *key):
                self._shapes.append(shape)
                self._cut(shape, entry, 0, run)
        return run if run.paths else None

    def _cut(self, shape: _Shape, text: str, position: int, run: Run) -> int:
        match, opening, is_folder = shape
        paths, folders, texts, limit = run.paths, run.folders, run.texts, self._limit
        while found := match(text, position, position + limit):
            folder, spelling, rest = found.groups()
            parent = _parent(folder, self._prefixes.public, self._prefixes.backend)
            name = decode_name(spelling.replace("&amp;", "&"))
            if parent is None or name in (".", ".."):
                break
            paths.append((*parent[0], name))
            folders.append(is_folder)
            texts.append(f"{opening}{parent[1]}{spelling}{rest}")
            position = found.end()
        return position


@lru_cache(maxsize=64)
def _parent(href: str, public: Segments, backend: Segments) -> tuple[Segments, str] | None:
    """The public path and href of a folder. A mount's root has none, so it is never scanned."""
    target = resolve(href.replace("&amp;", "&"), public, Prefixes(public, backend))
    return None if target is None else (target.path, encode(target.path, slash=True))


@lru_cache(maxsize=256)
def _compile(envelope: Envelope, markup: tuple[str, ...], slash: bool) -> _Shape | None:
    """A shape from the markup around its gaps, if the full parser would leave it as it is."""
    if len(markup) < 2 or any("<!" in piece or "<?" in piece for piece in markup):
        return None
    opening, *rest = markup
    ending = "/" if slash else ""
    sample = f"{opening}/sample{ending}{'text'.join(rest)}"
    if repair(sample) != sample:
        return None
    try:
        root = envelope.parse(sample)
        before = envelope.content(root)
        entry = Entry(root, envelope, (), Prefixes((), ()))
    except Refusal:
        return None
    if entry.paths != [("sample",)] or entry.write([True]) != before:
        return None
    href = f"(/(?:{_NAME}/(?!<))*+)({_NAME})"
    pattern = rf"\s*+{re.escape(opening)}{href}({ending}{_TEXT.join(map(re.escape, rest))})"
    return _Shape(re.compile(pattern, re.ASCII).match, opening, entry.folders[0])
