"""What the stored owners and marks say about a path. No I/O.

The backend and the store cannot change together, so the store holds *entries*: each says that
one change gave one path an owner, or a mark. Several entries at a path mean doubt.

- A change adds its entries before the backend is asked, unsettled. They only add possibilities.
- After success it settles them, and removes those of changes that had ended before it began.
  Of changes that overlapped, nobody knows which the backend did last, so all of theirs stay.
- A copy or move gives its destination one *deep* owner entry, which covers every file below.
- Entries are filed under the folded path. One under another spelling may or may not be about
  the same file, so it too only adds a possibility.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import orjson

from gateway.paths import Segments, fold_path, within
from gateway.policy import FileFacts
from gateway.store.files.names import escape, escape_path, unescape_path

Value = str | None

_STRICTNESS = {"protected": 1, "private": 2}


class FactEntry(NamedTuple):
    path: Segments
    value: Value
    change: int  # the store's revision when the change began
    settled: bool = False
    deep: bool = False
    after: tuple[int, ...] = ()  # deep entries above that are known to be older

    def encode(self) -> bytes:
        head, tail = self.halves()
        return b"%b%d%b" % (head, self.change, tail)

    def halves(self) -> tuple[bytes, bytes]:
        """The text before and after the change's number."""
        path = escape_path(self.path)
        rest = orjson.dumps([path, self.value, self.settled, self.deep, self.after])
        return sort_key(self.path) + b"\0", b"\0" + rest

    @classmethod
    def decode(cls, member: bytes) -> "FactEntry":
        _, change, rest = member.split(b"\0")
        path, value, settled, deep, after = orjson.loads(rest)
        return cls(unescape_path(path), value, int(change), settled, deep, tuple(after))


def sort_key(path: Segments) -> bytes:
    """Everything below a folder sorts between its key plus `/` and its key plus `0`."""
    return escape("/".join(("", *fold_path(path)))).encode()


def strictness(mark: Value) -> int:
    return _STRICTNESS.get(mark or "", 0)


def by_place(entries: Iterable[FactEntry]) -> list[list[FactEntry]]:
    """Entries in the store's order, grouped by folded path."""
    return [list(group) for _, group in groupby(entries, lambda entry: fold_path(entry.path))]


def _certain(entry: FactEntry, path: Segments, owners: Iterable[FactEntry]) -> bool:
    """Whether `entry` surely describes `path` or its ancestor, and was not copied over."""
    return (
        entry.settled
        and within(path, entry.path)
        and all(
            other.change == entry.change or other.change in entry.after
            for other in owners
            if other.deep
            and len(other.path) <= len(entry.path)
            and not (other.settled and within(path, other.path))
        )
    )


def stated(path: Segments, level: Sequence[FactEntry], owners: Sequence[FactEntry]) -> set[Value]:
    """The marks that one level may hold; None if it may hold none."""
    values = {entry.value for entry in level}
    return values if any(_certain(entry, path, owners) for entry in level) else values | {None}


def _upwards(entries: Sequence[FactEntry]) -> Iterable[list[FactEntry]]:
    for depth in sorted({len(entry.path) for entry in entries}, reverse=True):
        yield [entry for entry in entries if len(entry.path) == depth]


def nearest_marks(
    path: Segments, owners: Sequence[FactEntry], marks: Sequence[FactEntry]
) -> set[Value]:
    found: set[Value] = set()
    for level in _upwards(marks):
        values = stated(path, level, owners)
        found |= values - {None}
        if None not in values:
            return found
    return found | {None}


def _possible_owners(path: Segments, owners: Sequence[FactEntry]) -> set[Value]:
    found: set[Value] = set()
    for level in _upwards([each for each in owners if each.deep or len(each.path) == len(path)]):
        found.update(entry.value for entry in level)
        if any(_certain(entry, path, owners) for entry in level):
            return found
    return found | {None}


def possible_facts(
    path: Segments, owners: Sequence[FactEntry], marks: Sequence[FactEntry]
) -> tuple[FileFacts, ...]:
    """All that may be true of `path`, given the entries at it and at its ancestors."""
    visibilities = sorted(mark or "unset" for mark in nearest_marks(path, owners, marks))
    names = sorted(_possible_owners(path, owners), key=lambda name: name or "")
    return tuple(FileFacts(name, visibility) for name in names for visibility in visibilities)


def carried(own: set[Value], inherited: set[Value], awaiting: set[Value]) -> set[Value]:
    """The marks that a copy gets at its top. It keeps a restriction that it merely inherited,
    unless the one `awaiting` it at the destination is as strict."""
    if None not in own or max(map(strictness, inherited)) <= min(map(strictness, awaiting)):
        return own
    return own - {None} | {mark if strictness(mark) else None for mark in inherited}


@dataclass(slots=True)
class EntryEdit:
    remove: list[FactEntry] = field(default_factory=list)
    add: list[FactEntry] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class ChangeOrder:
    """A change's place in history: its number, and the changes in flight when it began."""

    change: int
    concurrent: frozenset[int]

    def outdates(self, entry: FactEntry) -> bool:
        return entry.change < self.change and entry.change not in self.concurrent

    def covers(self, entry: FactEntry) -> bool:
        return entry.change == self.change or self.outdates(entry)

    def settle(
        self,
        edit: EntryEdit,
        place: Sequence[FactEntry],
        blank: FactEntry,
        values: Collection[Value] = (),
        *,
        keep_restrictions: bool = False,
        implied: bool = True,
    ) -> None:
        """Make this change's word the last at `blank.path`, among the entries of that `place`.

        `blank` is what the change says where it has no entry and gives no `values`. If that is
        `implied` by the levels above, it is only written down to stand beside another's entry.
        """
        here = [entry for entry in place if entry.path == blank.path]
        gone = [entry for entry in here if self.covers(entry)]
        said = {*values, *(each.value for each in here if each.change == self.change)}
        said = said or {blank.value}
        if keep_restrictions and None in said:
            kept = [each for each in gone if self.outdates(each) and strictness(each.value)]
            said |= {entry.value for entry in kept}
            if any(entry.settled and entry.value == "private" for entry in kept):
                said = {"private"}
        edit.remove += gone
        if said != {blank.value} or not implied or len(gone) < len(place):
            deep = blank.deep or any(
                entry.deep and entry.change != self.change and not self.outdates(entry)
                for entry in here
            )
            edit.add += [blank._replace(value=value, deep=deep) for value in said]
