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
from operator import and_, is_, itemgetter

from gateway.listings.elements import GAP, Alike, Edit, Entry, Envelope
from gateway.listings.links import decode_names, resolve
from gateway.listings.prefixes import Prefixes
from gateway.listings.xmltext import ILLEGAL, repair
from gateway.memo import Memo
from gateway.paths import Segments
from gateway.refusals import Refusal

# Compiling a shape costs as much as parsing some fifty entries, and clients can vary shapes at
# will through their own properties. rclone, which shuffles properties, needs about twenty.
_MAX_SHAPES = 32
_KEPT_SHAPES = 4
_MAX_LENGTH = 4096

_PLAIN = f"[^<>&{ILLEGAL}]*+"
_TEXT = f"{_PLAIN}(?:&(?:amp|lt|gt|quot|apos|#3[49]);{_PLAIN})*+"
_SAFE = r"[\w.~!$'()*+,;=:@|\[\]-]"
# Servers leave these raw, though no URI's path may hold them.
_NOT_IN_URIS = str.maketrans({"[": "%5B", "]": "%5D", "|": "%7C"})
_ESCAPE = "%(?!2[Ff])[0-9A-Fa-f][0-9A-Fa-f]|&amp;"
_NAME = rf"(?!(?:\.|%2[Ee]){{0,2}}[/<]){_SAFE}*+(?:(?:{_ESCAPE}){_SAFE}*+)*+"  # not empty, . or ..
_FOLDER = re.compile(rf"/(?:{_NAME}/)*+", re.ASCII)
_SPELLING = itemgetter(1)

_Parent = tuple[Segments, str]


@dataclass(frozen=True, slots=True, eq=False)
class _Shape:
    # It stops before the last piece of markup, which is long and quicker to compare as a string.
    # Its groups are the href's folder and name, all the rest, and then each gap in that.
    match: Callable[[str, int, int], re.Match[str] | None]
    markup: tuple[str, ...]
    slash: str  # that ends the href
    folder: bool


# A server writes its next answer as it did its last, so a small one needs no learning.
_last_shapes: Memo[Envelope, list[_Shape]] = Memo(64)


class Run:
    """Consecutive entries that the scan has cut out. `hrefs` are public, and lack their slash."""

    __slots__ = ("_groups", "_hrefs", "_shapes", "paths")

    unmapped = 0
    undescribed = ()

    def __init__(
        self,
        paths: list[Segments],
        shapes: list[_Shape],
        hrefs: list[str],
        groups: list[tuple[str, ...]],
    ) -> None:
        self.paths, self._shapes, self._hrefs, self._groups = paths, shapes, hrefs, groups

    @property
    def folders(self) -> list[bool]:
        return [shape.folder for shape in self._shapes]

    @property
    def texts(self) -> list[str]:
        entries = zip(self._shapes, self._hrefs, self._groups, strict=True)
        return [
            f"{shape.markup[0]}{href}{groups[2]}{shape.markup[-1]}"
            for shape, href, groups in entries
        ]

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
        return "".join(map(next, map(edited.__getitem__, shapes)))

    def _alike(self, shape: _Shape, chosen: Sequence[bool]) -> Alike:
        _, _, _, *gaps = zip(*compress(self._groups, chosen), strict=True)
        hrefs = list(compress(self._hrefs, chosen))
        columns = [[f"{href}/" for href in hrefs] if shape.slash else hrefs, *gaps]
        return Alike(shape.markup, shape.folder, list(compress(self.paths, chosen)), columns)


class Scanner:
    def __init__(self, envelope: Envelope, prefixes: Prefixes, limit: int) -> None:
        self._envelope, self._prefixes, self._limit = envelope, prefixes, limit
        self._shapes = _last_shapes.get(envelope, [])
        self._seen = {(shape.markup, bool(shape.slash)) for shape in self._shapes}

    def scan(self, text: str, position: int) -> tuple[Run | None, int]:
        """The entries of known shapes that start at `position`, and where they end."""
        shapes: list[_Shape] = []
        entries: list[tuple[str, ...]] = []
        folders = []  # each, and the entry with which it begins
        known, limit, folder = self._shapes, self._limit, None
        if not known:
            return None, position
        match, ending = (shape := known[0]).match, shape.markup[-1]  # the last entry's comes first
        while True:
            found = match(text, position, stop := position + limit)
            if not (found and text.startswith(ending, end := found.end(), stop)):
                for shape in known:
                    found, ending = (match := shape.match)(text, position, stop), shape.markup[-1]
                    if found and text.startswith(ending, end := found.end(), stop):
                        break
                else:
                    break
            groups = found.groups()
            if groups[0] != folder:
                if (parent := _parent(folder := groups[0], self._prefixes)) is None:
                    break
                folders.append((parent, len(entries)))
            shapes.append(shape)
            entries.append(groups)
            position = end + len(ending)
        return (_run(shapes, entries, folders) if entries else None), position

    def learn(self, entry: str) -> Run | None:
        """Scan one whole entry, whose shape may be new. None if it is for the full parser."""
        run, _ = self.scan(entry, 0)
        if run is None and len(self._seen) < _MAX_SHAPES and len(entry) <= _MAX_LENGTH:
            pieces = GAP.split(entry)
            key = tuple(pieces[::2]), "".join(pieces[1:2]).endswith("/")
            if key not in self._seen:
                self._seen.add(key)
                if shape := _compile(self._envelope, *key):
                    # The first entry is the folder itself, so later shapes are the common ones.
                    self._shapes = [shape, *self._shapes]
                    _last_shapes.keep(self._envelope, self._shapes[:_KEPT_SHAPES])
                    run, _ = self.scan(entry, 0)
        return run


def _run(
    shapes: list[_Shape], entries: list[tuple[str, ...]], folders: list[tuple[_Parent, int]]
) -> Run:
    """All names are treated as one text, since no spelling holds a slash."""
    spellings = written = [*map(_SPELLING, entries)]
    joined = "/".join(spellings)
    if "&" in joined:
        spellings = joined.replace("&amp;", "&").split("/")
    if "[" in joined or "]" in joined or "|" in joined:
        written = joined.translate(_NOT_IN_URIS).split("/")
    names = decode_names(spellings)
    paths: list[Segments] = []
    hrefs: list[str] = []
    end = len(entries)
    for number, ((path, href), start) in enumerate(folders, 1):
        stop = folders[number][1] if number < len(folders) else end
        paths += map(path.__add__, zip(names[start:stop]))
        hrefs += map(href.__add__, written[start:stop])
    return Run(paths, shapes, hrefs, entries)


@lru_cache(maxsize=1024)
def _parent(href: str, prefixes: Prefixes) -> _Parent | None:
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
    gaps = "".join(f"{re.escape(piece)}({_TEXT})" for piece in rest[:-1])
    pattern = rf"\s*+{re.escape(opening)}{href}({ending}{gaps})"
    return _Shape(re.compile(pattern, re.ASCII).match, markup, ending, entry.folders[0])
