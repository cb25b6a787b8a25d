"""Filters a DAV XML body as it streams: a multistatus, a reply to LOCK, or an error.

    bytes -> charsets -> framing -> scan, or else elements -> Batch -> verdicts -> UTF-8

The output does not depend on how the input was split. The closing tag comes from `finish`
alone, so a document that was cut short or went wrong never looks complete.
"""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import repeat

from gateway.listings.charsets import Decoder
from gateway.listings.elements import MULTISTATUS, Edit, Entry, Envelope, read_envelope
from gateway.listings.errors import unfilterable
from gateway.listings.framing import Framer
from gateway.listings.model import Child
from gateway.listings.page import date_in_words, size_in_words
from gateway.listings.prefixes import Prefixes
from gateway.listings.properties import NOTHING, Disclosure
from gateway.listings.scan import Run, Scanner
from gateway.listings.xmltext import DECLARATION
from gateway.paths import Segments

_LENGTH = re.compile(r"[<:]getcontentlength[^<>]*>\s*([0-9]{1,19})\s*<").search
_MODIFIED = re.compile(r"[<:]getlastmodified[^<>]*>([^<]{1,80})<").search
_FAILURE = re.compile(r"status>\s*HTTP/[0-9.]+ +([45][0-9][0-9])").findall
_usual_envelope = lru_cache(maxsize=64)(read_envelope)


class Batch:
    """The entries that one chunk completed.

    `paths` holds each response's href, followed by any other resource that the response names,
    such as a lock's root. `unmapped` counts entries that were dropped without a verdict,
    because their href is unreadable or outside the mount. `undescribed` holds the paths about
    which every status is 404.
    """

    def __init__(self, before: str, parts: list[Entry | Run], after: bytes = b"") -> None:
        self._before, self._parts, self._after = before, parts, after
        self.paths: list[Segments] = []
        self.undescribed: set[Segments] = set()
        self.unmapped = 0
        for part in parts:
            self.paths += part.paths
            self.undescribed.update(part.undescribed)
            self.unmapped += part.unmapped

    @cached_property
    def folders(self) -> list[bool]:
        """For each of `paths`, whether it is a collection."""
        return [folder for part in self._parts for folder in part.folders]

    @property
    def failures(self) -> list[int]:
        """The error statuses in its entries. Ask before `emit`, which drops some."""
        texts = "".join(text for part in self._parts for text in part.texts)
        return [*map(int, _FAILURE(texts))]

    def children(self, depth: int, *, details: bool) -> list[Child]:
        """The entries whose paths have `depth` names. `details` adds their sizes and dates."""
        texts = (text for part in self._parts for text in part.texts) if details else repeat("")
        return [
            _described(path[-1], is_folder, text) if details else Child(path[-1], is_folder)
            for path, is_folder, text in zip(self.paths, self.folders, texts, strict=False)
            if len(path) == depth
        ]

    def emit(self, keep: Sequence[bool], edit: Edit | None = None) -> bytes:
        """The next piece of the answer, given a verdict for each of `paths`. Call it once."""
        if len(keep) != len(self.paths):
            raise ValueError("each path needs one verdict")
        texts, start = [self._before], 0
        for part in self._parts:
            end = start + len(part.paths)
            texts.append(part.write(keep[start:end], edit))
            start = end
        return "".join(texts).encode() + self._after


def _described(name: str, is_folder: bool, markup: str) -> Child:
    size, date = _LENGTH(markup), _MODIFIED(markup)
    length, modified = int(size[1]) if size and not is_folder else None, date[1] if date else ""
    size_text = "" if length is None else size_in_words(length)
    return Child(name, is_folder, size_text, modified and date_in_words(modified), length, modified)


class MultistatusFilter:
    """`base` is the request's public path, and `entry_limit` the most characters in one entry.

    With `full`, every entry goes through the full parser. `alone` says that the request was a
    PROPFIND with Depth 0.
    """

    def __init__(
        self,
        prefixes: Prefixes,
        base: Segments,
        *,
        charset: str | None = None,
        entry_limit: int,
        shown: Disclosure = NOTHING,
        full: bool = False,
        alone: bool = False,
    ) -> None:
        self._alone = alone  # until the first entry has come
        self._shown = shown
        self._prefixes, self._base, self._limit, self._full = prefixes, base, entry_limit, full
        self._decoder = Decoder(charset)
        self._framer = Framer(entry_limit)
        self._envelope: Envelope | None = None
        self._scanner: Scanner | None = None
        self._usable = True

    @property
    def envelope(self) -> Envelope:
        """Known once there is an entry."""
        assert self._envelope is not None
        return self._envelope

    def feed(self, chunk: bytes) -> Batch:
        return Batch(*self._read(chunk, final=False))

    def finish(self, extra: bytes = b"", last: bytes = b"") -> Batch:
        """The end of the answer, with its `last` chunk. `extra` holds responses to add to a
        multistatus."""
        before, parts = self._read(last, final=True)
        self._framer.finish()
        assert self._envelope is not None  # or the framer would have refused
        added = extra if self._envelope.kind == MULTISTATUS else b""
        return Batch(before, parts, added + self._envelope.closing.encode())

    def _read(self, chunk: bytes, *, final: bool) -> tuple[str, list[Entry | Run]]:
        if not self._usable:
            raise unfilterable("the XML document has already ended or failed")
        self._usable = False
        self._framer.add(self._decoder.decode(chunk, final=final))
        before = "" if self._envelope else self._open()
        parts = list(self._children(self._envelope)) if self._envelope else []
        self._usable = not final
        return before, parts

    def _open(self) -> str:
        root = self._framer.root()
        if root is None:
            return ""
        self._envelope = (_usual_envelope if len(root) <= 1024 else read_envelope)(root)
        if self._envelope.kind == MULTISTATUS and not self._full:
            self._scanner = Scanner(self._envelope, self._prefixes, self._limit)
        return DECLARATION + self._envelope.opening

    def _children(self, envelope: Envelope) -> Iterator[Entry | Run]:
        framer, scanner = self._framer, self._scanner
        while True:
            if scanner and framer.between:
                run, framer.position = scanner.scan(framer.text, framer.position)
                if run:
                    self._alone = False
                    yield run
            child = framer.child()
            if child is None:
                return
            scanned = scanner.learn(child) if scanner else None
            alone, self._alone = self._alone, False
            yield scanned or Entry(
                envelope.parse(child), envelope, self._base, self._prefixes, self._shown, alone
            )
