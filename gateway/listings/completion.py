"""Makes one `response` of a PROPFIND answer whole: ETag, locks, stored and missing properties.

A server writes most entries with the same markup. So each markup is edited once, by the full
parser and with marks in place of its text, which gives a template that the entries are poured into.
"""

import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import repeat
from types import MappingProxyType
from typing import NamedTuple

from gateway.dav.locks import SUPPORTED, Lock, with_prefix
from gateway.dav.properties import (
    DAV,
    ETAG,
    LENGTH,
    LOCK_DISCOVERY,
    MODIFIED,
    RESOURCE_TYPE,
    SUPPORTED_LOCK,
    WIN32_MODIFIED,
    Wanted,
    empty_element,
    propstat,
    status_of,
)
from gateway.dav.validators import SetTime, derived_tags, parse_date, parse_size, write_date
from gateway.listings.elements import (
    HREF,
    PROP,
    PROPSTAT,
    RESPONSE,
    Alike,
    Envelope,
    XmlElement,
    as_alike,
)
from gateway.paths import Segments
from gateway.urls import UNMAPPED, UrlMap

# What completing an entry depends on, and the backend is therefore always asked for.
NEEDED = (RESOURCE_TYPE, LENGTH, MODIFIED)

_MARK = secrets.token_hex(8)
_SLOT = re.compile(f"{_MARK}(-?[0-9]+);")
_TAG, _LOCKS, _STORED = -3, -2, -1  # the slots that follow an entry's gaps
_LONGEST_REMEMBERED = 4096
_WIN32_TIME = (
    '<Z:Win32LastModifiedTime xmlns:Z="urn:schemas-microsoft-com:">{}</Z:Win32LastModifiedTime>'
)


class Supplement(NamedTuple):
    """What the gateway keeps of one resource."""

    properties: Mapping[str, str] = MappingProxyType({})  # markup by name
    set_time: SetTime | None = None
    locks: Sequence[Lock] = ()


class Terms(NamedTuple):
    """How the entries of one answer are completed."""

    wanted: Wanted
    locks: bool  # the gateway keeps them
    repairs: bool  # add ETags, and a status for each property that the backend passes over
    unknown: int = 404  # for a dead property that nobody has


class _Template(NamedTuple):
    parts: tuple[str | int, ...]  # markup, and the numbers of gaps and slots
    prefix: str
    modified: int | None  # the gaps that hold these
    length: int | None
    tagged: bool


class Completer:
    """`date` is the backend's clock. `fresh` gets the size of each file that bears that date."""

    def __init__(
        self, terms: Terms, now: float, date: str | None = None, urls: UrlMap = UNMAPPED
    ) -> None:
        self._terms, self._now, self._date, self._urls = terms, now, date, urls
        self._templates: dict[tuple[object, ...], _Template] = {}
        self.fresh: dict[Segments, int] = {}

    def complete(
        self, envelope: Envelope, entry: str, folder: bool, kept: Supplement | None
    ) -> str:
        return "".join(self.complete_all(envelope, as_alike(entry, (), folder), [kept]))

    def complete_all(
        self, envelope: Envelope, alike: Alike, kept: Sequence[Supplement | None] = ()
    ) -> Iterable[str]:
        """`kept` is for each entry, if there is anything for any."""
        template, columns = self._template(envelope, alike, ()), alike.columns
        tags: Sequence[str] = [""] * len(alike.paths)
        if template.modified is not None and template.length is not None and not alike.folder:
            dates, lengths = columns[template.modified], columns[template.length]
            if template.tagged and self._terms.wanted.has(ETAG):
                tags = derived_tags(dates, lengths)
            if self._date in dates:
                for path, date, length in zip(alike.paths, dates, lengths, strict=True):
                    if date == self._date and (size := parse_size(length)) is not None:
                        self.fresh[path] = size
        slots: list[Iterable[str]] = [*columns, tags, repeat(""), repeat("")]
        poured = [repeat(p) if isinstance(p, str) else slots[p] for p in template.parts]
        plain = map("".join, zip(*poured, repeat("", len(tags)), strict=False))
        if not any(kept):
            return plain
        return [
            self._supplemented(envelope, alike, [*(c[n] for c in columns), tags[n]], own)
            if own
            else text
            for n, (text, own) in enumerate(zip(plain, kept, strict=True))
        ]

    def _supplemented(
        self, envelope: Envelope, alike: Alike, slots: list[str], kept: Supplement
    ) -> str:
        wanted, properties = self._terms.wanted, kept.properties
        names = tuple(filter(wanted.has, properties))
        template = self._template(envelope, alike, names)
        if kept.set_time is not None:
            date = "" if template.modified is None else slots[template.modified]
            size = (
                None
                if template.length is None or alike.folder
                else parse_size(slots[template.length])
            )
            stands = kept.set_time.stands(parse_date(date), size)
            shown = write_date(kept.set_time.seconds) if stands else date
            if template.modified is not None:
                slots[template.modified] = shown
            if shown and WIN32_MODIFIED in names:
                properties = {**properties, WIN32_MODIFIED: _WIN32_TIME.format(shown)}
        locks = (lock.markup(self._now, self._urls, template.prefix) for lock in kept.locks)
        slots.append("".join(locks))
        values = map(properties.__getitem__, names)
        slots.append(_empty(names, template.prefix) if wanted.only_names else "".join(values))
        return "".join([p if isinstance(p, str) else slots[p] for p in template.parts])

    def _template(self, envelope: Envelope, alike: Alike, stored: tuple[str, ...]) -> _Template:
        key = alike.markup, alike.folder, stored
        if (template := self._templates.get(key)) is None:
            texts = (*alike.markup, *stored, *self._terms.wanted.names, envelope.opening)
            make = _remembered if sum(map(len, texts)) <= _LONGEST_REMEMBERED else _edit
            template = make(envelope, *key, self._terms)
            if len(self._templates) < 64:
                self._templates[key] = template
        return template


def _slot(number: int) -> str:
    return f"{_MARK}{number};"


def _empty(names: Sequence[str], prefix: str) -> str:
    return "".join(empty_element(name, prefix) for name in names)


def _edit(
    envelope: Envelope, markup: tuple[str, ...], folder: bool, stored: tuple[str, ...], terms: Terms
) -> _Template:
    gaps = len(markup) - 1
    root = envelope.parse(
        "".join(f"{each}{_slot(n)}" for n, each in enumerate(markup[:-1])) + markup[-1]
    )
    response = root.find(RESPONSE)
    inserts: list[str] = []

    def insert(text: str) -> str:
        """Stands for markup that lxml must not escape."""
        inserts.append(text)
        return _slot(gaps + len(inserts) - 1)

    template = _Template((), "", None, None, False)
    if response is not None and response.find(PROPSTAT) is not None:
        template = _Editor(response, folder, stored, terms, insert).run()

    def parts(text: str) -> Iterator[str | int]:
        for at, part in enumerate(_SLOT.split(text)):
            if at % 2 and int(part) >= gaps:
                yield from parts(inserts[int(part) - gaps])
            elif part:
                yield int(part) if at % 2 else part

    return template._replace(parts=tuple(parts(envelope.content(root))))


_remembered = lru_cache(maxsize=256)(_edit)


class _Editor:
    """Leaves one `propstat` for what was found, first, as some clients read no other."""

    def __init__(
        self,
        response: XmlElement,
        folder: bool,
        stored: tuple[str, ...],
        terms: Terms,
        insert: Callable[[str], str],
    ) -> None:
        self._response, self._folder, self._stored = response, folder, stored
        self._terms, self._insert = terms, insert
        self._prefix = f"{response.prefix}:" if response.prefix else ""
        self._statuses: dict[str, int] = {}
        self._nodes: dict[str, XmlElement] = {}
        for group in response.findall(PROPSTAT):
            for node in group.findall(f"{PROP}/*"):
                if self._statuses.get(node.tag) == 200:
                    _drop(node)
                else:
                    self._statuses[node.tag], self._nodes[node.tag] = status_of(group), node

    def run(self) -> _Template:
        wanted, modified, length = self._terms.wanted, self._gap(MODIFIED), self._gap(LENGTH)
        tagged = self._terms.repairs and not self._folder and self._gap(ETAG) is None
        tagged = tagged and (wanted.only_names or None not in (modified, length))
        own = {name: markup for name, markup in self._own(tagged).items() if wanted.has(name)}
        for name, node in self._nodes.items():
            absent = self._statuses[name] == 404 and self._terms.repairs
            if name in own or name in self._stored or absent or not wanted.has(name):
                _drop(node)
            elif wanted.only_names:
                node.text = None
                del node[:]
        added = _empty([*own], self._prefix) if wanted.only_names else "".join(own.values())
        self._add(added + _slot(_STORED), self._missing([*own, *self._stored]))
        return _Template((), self._prefix, modified, length, tagged)

    def _gap(self, name: str) -> int | None:
        found = self._statuses.get(name) == 200 and _SLOT.fullmatch(self._nodes[name].text or "")
        return int(found[1]) if found else None

    def _own(self, tagged: bool) -> dict[str, str]:
        markups = {ETAG: f"<D:getetag>{_slot(_TAG)}</D:getetag>"} if tagged else {}
        if self._terms.locks:
            markups[SUPPORTED_LOCK] = f"<D:supportedlock>{SUPPORTED}</D:supportedlock>"
            theirs = self._nodes.get(LOCK_DISCOVERY)
            if theirs is not None and len(theirs):  # of the backend's own clients
                if theirs.nsmap.get(self._response.prefix) == "DAV:":
                    theirs[-1].tail = _slot(_LOCKS)
            else:
                markups[LOCK_DISCOVERY] = f"<D:lockdiscovery>{_slot(_LOCKS)}</D:lockdiscovery>"
        return {name: with_prefix(markup, self._prefix) for name, markup in markups.items()}

    def _missing(self, supplied: Sequence[str]) -> str:
        groups: dict[int, list[str]] = {}
        for name in self._terms.wanted.names if self._terms.repairs else ():
            if name not in supplied and self._statuses.get(name, 404) == 404:
                status = 404 if name.startswith(DAV) else self._terms.unknown
                groups.setdefault(status, []).append(name)
        prefix = self._prefix
        return "".join(propstat(n, _empty(names, prefix), prefix) for n, names in groups.items())

    def _add(self, found: str, missing: str) -> None:
        response, first = self._response, None
        for group in response.findall(PROPSTAT):
            prop = group.find(PROP)
            if prop is None or not len(prop):
                response.remove(group)
            elif first is None and status_of(group) == 200:
                first = prop
        href = response.findall(HREF)[-1]
        if first is not None and first.nsmap.get(response.prefix) == "DAV:":
            first[-1].tail = self._insert(found)
            group = next(first.iterancestors())
            href.addnext(group)
        elif found != _slot(_STORED) or self._stored or not (missing or len(response) > 1):
            href.tail = self._insert(propstat(200, found, self._prefix))
        last = response.findall(PROPSTAT)[-1:] or [href]
        last[0].tail = (last[0].tail or "") + self._insert(missing)


def _drop(node: XmlElement) -> None:
    if (parent := node.getparent()) is not None:
        parent.remove(node)
