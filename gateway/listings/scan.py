"""The fast scan: cuts entries out of the original text instead of parsing each one.

A server writes most entries of a listing with the very same markup, their *shape*; only the
text inside the innermost elements differs. The full parser is shown each shape once. If it
finds one href and nothing to change, the shape becomes a regular expression that matches that
markup literally, with plain text in the gaps. So the scan knows no XML and no DAV of its own,
and whatever it does not match goes to the full parser.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import compress, repeat
from operator import add, and_, is_

from gateway.listings.elements import GAP, Alike, Edit, Entry, Envelope
from gateway.listings.links import decode_names, resolve
from gateway.listings.prefixes import Prefixes
from gateway.listings.xmltext import ILLEGAL, repair
from gateway.paths import Segments
from gateway.refusals import Refusal

# Compiling a shape costs as much as parsing some fifty entries, and clients can vary shapes at
# will through their own properties. rclone, which shuffles properties, needs about twenty.
_MAX_SHAPES = 32
_MAX_LENGTH = 4096

_PLAIN = f"[^<>&{ILLEGAL}]*+"
_TEXT = f"{_PLAIN}(?:&(?:amp|lt|gt|quot|apos|#3[49]);{_PLAIN})*+"
_SAFE = r"[\w.~!$'()*+,;=:@|\[\]-]"
# Servers leave these raw, though no URI's path may hold them.
_NOT_IN_URIS = str.maketrans({"[": "%5B", "]": "%5D", "|": "%7C"})
_ESCAPE = "%(?!2[Ff])[0-9A-Fa-f][0-9A-Fa-f]|&amp;"
_NAME = rf"(?!(?:\.|%2[Ee]){{0,2}}[/<]){_SAFE}*+(?:(?:{_ESCAPE}){_SAFE}*+)*+"  # not empty, . or ..
_FOLDER = re.compile(rf"/(?:{_NAME}/)*+", re.ASCII)


@dataclass(frozen=True, slots=True, eq=False)
class _Shape:
    # Its groups are the href's folder and name, all the rest, and then each gap in that.
    match: Callable[[str, int, int], re.Match[str] | None]
    markup: tuple[str, ...]
    slash: str  # that ends the href
    folder: bool


class Run:
    """Consecutive entries that the scan has cut out. `hrefs` are public, and lack their slash."""

    unmapped = 0
    undescribed = ()

    def __init__(
        self,
        paths: list[Segments],
        shapes: list[_Shape],
        hrefs: list[str],
        found: list[re.Match[str]],
    ) -> None:
        self.paths, self._shapes, self._hrefs, self._found = paths, shapes, hrefs, found

    @property
    def folders(self) -> list[bool]:
        return [shape.folder for shape in self._shapes]

    @property
    def texts(self) -> list[str]:
        entries = zip(self._shapes, self._hrefs, self._found, strict=True)
        return [f"{shape.markup[0]}{href}{found[3]}" for shape, href, found in entries]

    def write(self, keep: Sequence[bool], edit: Edit | None = None) -> str:
        if edit is None:
            return "".join(compress(self.texts, keep))
        shapes = list(compress(self._shapes, keep))
        kinds = dict.fromkeys(shapes)
        if len(kinds) == 1:
            return "".join(edit(self._alike(shapes[0], keep)))
        edited = {}
        for shape in kinds:
            chosen = list(map(and_, keep, map(is_, self._shapes, repeat(shape))))
            edited[shape] = iter(edit(self._alike(shape, chosen)))
        return "".join([next(edited[shape]) for shape in shapes])

    def _alike(self, shape: _Shape, chosen: Sequence[bool]) -> Alike:
        _, _, _, *gaps = zip(*map(re.Match.groups, compress(self._found, chosen)), strict=True)
        hrefs = list(compress(self._hrefs, chosen))
        columns = [[f"{href}/" for href in hrefs] if shape.slash else hrefs, *gaps]
        return Alike(shape.markup, shape.folder, list(compress(self.paths, chosen)), columns)


class Scanner:
    def __init__(self, envelope: Envelope, prefixes: Prefixes, limit: int) -> None:
        self._envelope, self._prefixes, self._limit = envelope, prefixes, limit
        self._seen: set[tuple[tuple[str, ...], bool]] = set()
        self._shapes: list[_Shape] = []

    def scan(self, text: str, position: int) -> tuple[Run, int]:
        """The entries of known shapes that start at `position`, and where they end."""
        parents, spellings, shapes, hrefs, matches = [], [], [], [], []
        limit, previous, parent = self._limit, None, None
        while True:
            for shape in self._shapes:
                if found := shape.match(text, position, position + limit):
                    break
            else:
                break
            folder, spelling = found[1], found[2]
            if folder != previous:
                previous, parent = folder, _parent(folder, self._prefixes)
            if parent is None:
                break
            parents.append(parent[0])
            spellings.append(spelling.replace("&amp;", "&"))
            shapes.append(shape)
            matches.append(found)
            if "[" in spelling or "]" in spelling or "|" in spelling:
                spelling = spelling.translate(_NOT_IN_URIS)
            hrefs.append(parent[1] + spelling)
            position = found.end()
        paths = list(map(add, parents, zip(decode_names(spellings))))
        return Run(paths, shapes, hrefs, matches), position

    def learn(self, entry: str) -> Run | None:
        """Scan one whole entry, whose shape may be new. None if it is for the full parser."""
        run, _ = self.scan(entry, 0)
        if not run.paths and len(self._seen) < _MAX_SHAPES and len(entry) <= _MAX_LENGTH:
            pieces = GAP.split(entry)
            key = tuple(pieces[::2]), "".join(pieces[1:2]).endswith("/")
            if key not in self._seen:
                self._seen.add(key)
                if shape := _compile(self._envelope, *key):
                    # The first entry is the folder itself, so later shapes are the common ones.
                    self._shapes.insert(0, shape)
                    run, _ = self.scan(entry, 0)
        return run if run.paths else None


@lru_cache(maxsize=64)
def _parent(href: str, prefixes: Prefixes) -> tuple[Segments, str] | None:
    """The public path and href of a folder. A mount's root has none, so it is never scanned."""
    if not _FOLDER.fullmatch(href):
        return None
    target = resolve(href.replace("&amp;", "&"), prefixes.public, prefixes)
    return None if target is None else (target.path, prefixes.urls.href(target.path, slash=True))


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
    if entry.paths != [("sample",)] or entry.undescribed or entry.write([True]) != before:
        return None
    href = f"([^<]*/)({_NAME})"
    gaps = f"({_TEXT})".join(map(re.escape, rest))
    pattern = rf"\s*+{re.escape(opening)}{href}({ending}{gaps})"
    return _Shape(re.compile(pattern, re.ASCII).match, markup, ending, entry.folders[0])
