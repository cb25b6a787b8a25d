"""Owners and visibility marks: two sorted sets, in the order of their paths.

The store does not know what the backend holds. An owner is that of the *file* at a path, if there
is one: for a folder or a free path, the caller must disregard it.

No script here handles more than a page of entries, so a huge folder never blocks Redis.
"""

import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence

from gateway.memo import Memo
from gateway.paths import Segments, fold
from gateway.policy import FileFacts
from gateway.store.files.entries import (
    ANY_SPELLING,
    Aspect,
    FactEntry,
    Recorded,
    Spelling,
    sort_key,
)
from gateway.store.files.names import escape
from gateway.store.redis.client import NOW, unavailable
from gateway.store.redis.durable_state import DurableState, guarded
from gateway.store.rule_records import MEMORY

PAGE = 500
NAMES = 2000
_REMEMBERED = 10_000
_LONGEST_REMEMBERED = 512  # characters of a path

# `departed` sorts the marks of files that are gone by path, and `departures` scores them by time.
_LOOK_UP = guarded(
    NOW
    + r"""
local keys, seen = {}, {}
for key in ARGV[3]:gmatch('([^\n]*)\n') do
  for at in (key .. '/'):gmatch('()/') do
    local above = key:sub(1, at - 1)
    if not seen[above] then seen[above], keys[#keys + 1] = true, above end
  end
end
for key in ARGV[1]:gmatch('([^\n]*)\n') do keys[#keys + 1] = key end
local function look_up(set)
  local found = {}
  if redis.call('EXISTS', set) == 1 then
    for _, key in ipairs(keys) do
      local members = redis.call('ZRANGEBYLEX', set, '[' .. key .. '\0', '(' .. key .. '\1')
      for _, member in ipairs(members) do found[#found + 1] = member end
    end
  end
  return found
end
local gone = {}
if ARGV[2] ~= '' and redis.call('ZCOUNT', departures, now - ARGV[2], '+inf') > 0 then
  for _, member in ipairs(look_up(departed)) do
    local age = now - (redis.call('ZSCORE', departures, member) or 0)
    if age <= tonumber(ARGV[2]) then gone[#gone + 1] = {member, age} end
  end
end
return {table.concat(look_up(owners), '\n'), table.concat(look_up(marks), '\n'), gone}
""",
    ["departed", "departures"],
)
# A page ends with a whole path, however many entries that has.
_PAGE = guarded(r"""
local set = ARGV[1] == 'marks' and marks or owners
local page = redis.call('ZRANGEBYLEX', set, '[' .. ARGV[2], '(' .. ARGV[3], 'LIMIT', 0, ARGV[4])
if #page < tonumber(ARGV[4]) then return {table.concat(page, '\n'), ''} end
local last = page[#page]
local next = last:match('^[^%z]*') .. '\1'
for _, member in ipairs(redis.call('ZRANGEBYLEX', set, '(' .. last, '(' .. next)) do
  page[#page + 1] = member
end
return {table.concat(page, '\n'), next}
""")

# The mark of a file that is gone, and the time at which it went.
DepartedMark = tuple[FactEntry, float]


def _entries(text: bytes, aspect: Aspect) -> list[FactEntry]:
    return [FactEntry.decode(member, aspect) for member in text.split(b"\n") if member]


def _split(
    entries: Sequence[FactEntry], depth: int
) -> tuple[list[FactEntry], dict[str, list[FactEntry]]]:
    """The entries of a folder and its ancestors, and those of its children by folded name."""
    above, children = [], defaultdict(list)
    for entry in entries:
        if len(entry.path) > depth:
            children[fold(entry.path[-1])].append(entry)
        else:
            above.append(entry)
    return above, children


class FileFactStore:
    """Several `FileFacts` mean doubt: a caller gets only what all of them allow."""

    def __init__(self, durable: DurableState) -> None:
        self._durable = durable
        self._known: Memo[tuple[Segments, Spelling], tuple[FileFacts, ...]] = Memo(_REMEMBERED)
        self._known_at = durable.witness

    @property
    def in_use(self) -> bool:
        """Whether owners or marks have ever been stored, by the last known state."""
        return self._durable.snapshot.files_in_use

    async def facts(
        self, path: Segments, spelling: Spelling = ANY_SPELLING
    ) -> tuple[FileFacts, ...]:
        """What is remembered counts only once the store has said that nothing was written since.
        It is kept only for a revision that no failover can undo and then give out again."""
        durable, key, at = self._durable, (path, spelling), self._known_at
        known = self._known.get(key) if at is durable.witness else None
        if known is not None and await durable.revision() == at:
            return known
        (owners, marks, _), seen = await durable.read_at(_LOOK_UP, b"", "", sort_key(path) + b"\n")
        found = Recorded(_entries(owners, "owners"), _entries(marks, "marks")).facts(path, spelling)
        if seen == durable.witness and sum(map(len, path)) <= _LONGEST_REMEMBERED:
            if self._known_at is not durable.witness:
                self._known.clear()
                self._known_at = durable.witness
            self._known.keep(key, found)
        return found

    async def children(
        self,
        folder: Segments,
        names: Sequence[str],
        since: float | None = None,
        spelling: Spelling = ANY_SPELLING,
    ) -> list[tuple[FileFacts, ...]]:
        """`since` is a `time.time()` from before the backend was asked for `names`: a file that
        has been deleted or moved since then may be among them, and its mark still counts."""
        if since is not None and time.time() - since >= MEMORY:
            raise unavailable(
                "the listing has taken so long that the visibility settings of deleted files may "
                "have been forgotten"
            )
        folded, stem = [fold(name) for name in names], sort_key(folder) + b"/"
        keys = [stem + escape(name).encode() for name in folded if "/" not in name]
        found, gone = await self._look_up(keys, [folder], since)
        if gone:  # but a name that has been written anew is no longer the old file's secret
            rewritten = {e.path for e in found.owners if e.settled and len(e.path) > len(folder)}
            found.marks.extend(entry for entry, _ in gone if entry.path not in rewritten)
        owners_above, owners = _split(found.owners, len(folder))
        marks_above, marks = _split(found.marks, len(folder))
        unrecorded = Recorded(owners_above, marks_above).facts((*folder, ""), spelling)
        return [
            Recorded(owners_above + owners.get(key, []), marks_above + marks.get(key, [])).facts(
                (*folder, name), spelling
            )
            if key in owners or key in marks
            else unrecorded
            for name, key in zip(names, folded, strict=True)
        ]

    async def at(self, paths: Iterable[Segments]) -> Recorded:
        return (await self._look_up(map(sort_key, paths), (), None))[0]

    async def along(
        self, paths: Iterable[Segments], since: float | None = None
    ) -> tuple[Recorded, list[DepartedMark]]:
        """The entries at and above `paths`, and the marks that have left there `since` then."""
        return await self._look_up((), paths, since)

    async def _look_up(
        self, keys: Iterable[bytes], along: Iterable[Segments], since: float | None
    ) -> tuple[Recorded, list[DepartedMark]]:
        """Only lengths of time are compared, so our clock and the server's need not agree."""
        distinct = [key + b"\n" for key in dict.fromkeys(keys)]
        found, departed = Recorded([], []), []
        for start in range(0, len(distinct) or 1, NAMES):
            batch = b"".join(distinct[start : start + NAMES])
            lines = b"" if start else b"".join(sort_key(path) + b"\n" for path in along)
            reach = "" if since is None else (time.time() - since + self._durable.client.timeout)
            owners, marks, gone = await self._durable.read(
                _LOOK_UP, batch, reach and reach * 1000, lines
            )
            found.owners.extend(_entries(owners, "owners"))
            found.marks.extend(_entries(marks, "marks"))
            for member, age in gone:
                if (at := time.time() - (age - 2) / 1000) >= (since or 0):  # rounded up
                    departed.append((FactEntry.decode(member, "marks"), at))
        return found, departed

    async def below(self, aspect: Aspect, folder: Segments) -> AsyncIterator[list[FactEntry]]:
        """Pages of the entries strictly below `folder`, in any spelling."""
        key = sort_key(folder)
        cursor = key + b"/"
        while cursor:
            page, cursor = await self._durable.read(_PAGE, aspect, cursor, key + b"0", PAGE)
            if page:
                yield _entries(page, aspect)
