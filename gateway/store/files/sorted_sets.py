"""Where owner and mark entries are kept: two sorted sets, in the order of their paths.

Entries are only added and removed, never edited, so no two writers can conflict. No script here
handles more than a page of them, so a huge folder never blocks Redis.
"""

import time
from collections.abc import AsyncIterator, Iterable, Sequence
from typing import Literal, NamedTuple

import orjson

from gateway.paths import Segments
from gateway.store.files.entries import ChangeOrder, EntryEdit, FactEntry, sort_key
from gateway.store.files.names import escape_path, unescape_path
from gateway.store.redis.client import NOW, unavailable
from gateway.store.redis.durable_state import DurableState, guarded

PAGE = 500
NAMES = 2000
# A change that its process has not vouched for in this long is taken to have died with it.
LIFETIME_MS = 15_000
# How long the mark of a file that is gone is remembered, and so how long a listing may take.
MEMORY = 3600

Aspect = Literal["owners", "marks"]

_SETS = "local sets = {owners = owners, marks = marks}\n"
# `departed` sorts the marks of files that are gone by path, and `departures` scores them by time.
_DEPARTED = ["departed", "departures"]
_LOOK_UP = guarded(
    NOW
    + r"""
local function look_up(set)
  local found = {}
  if redis.call('EXISTS', set) == 1 then
    for key in string.gmatch(ARGV[1], '([^\n]*)\n') do
      local members = redis.call('ZRANGEBYLEX', set, '[' .. key .. '\0', '(' .. key .. '\1')
      for _, member in ipairs(members) do found[#found + 1] = member end
    end
  end
  return found
end
local gone = {}
if ARGV[2] ~= '' and redis.call('ZCOUNT', departures, now - ARGV[2], '+inf') > 0 then
  for n, member in ipairs(look_up(departed)) do
    gone[n] = {member, now - (redis.call('ZSCORE', departures, member) or 0)}
  end
end
return {table.concat(look_up(owners), '\n'), table.concat(look_up(marks), '\n'), gone}
""",
    _DEPARTED,
)
# A page ends with a whole path, however many entries that has.
_PAGE = guarded(
    _SETS
    + r"""
local set = sets[ARGV[1]]
local page = redis.call('ZRANGEBYLEX', set, '[' .. ARGV[2], '(' .. ARGV[3], 'LIMIT', 0, ARGV[4])
if #page < tonumber(ARGV[4]) then return {table.concat(page, '\n'), ''} end
local last = page[#page]
local next = last:sub(1, last:find('\0', 1, true) - 1) .. '\1'
for _, member in ipairs(redis.call('ZRANGEBYLEX', set, '(' .. last, '(' .. next)) do
  page[#page + 1] = member
end
return {table.concat(page, '\n'), next}
"""
)
_BEGIN = guarded(
    _SETS
    + NOW
    + f"local life = {LIFETIME_MS}"
    + r"""
local first = redis.call('HEXISTS', meta, 'files') == 0
local change = string.format('%d', touch(first and 'snapshot'))
if first then redis.call('HSET', meta, 'files', 1) end
redis.call('ZREMRANGEBYSCORE', in_flight, '-inf', now)
for ended in string.gmatch(ARGV[2], '[^\n]+') do redis.call('ZREM', in_flight, ended) end
local others, crowded = redis.call('ZRANGE', in_flight, 0, -1), 0
redis.call('ZADD', in_flight, now + life, change .. ' ' .. ARGV[1])
for n = 3, #ARGV, 3 do
  local set, head = sets[ARGV[n]], ARGV[n + 1]
  redis.call('ZADD', set, 0, head .. change .. ARGV[n + 2])
  crowded = math.max(crowded, redis.call('ZLEXCOUNT', set, '[' .. head, '(' .. head .. '\255'))
end
return {change, table.concat(others, '\n'), crowded}
""",
    ["in_flight"],
)
_APPLY = guarded(
    NOW
    + f"local memory = {MEMORY * 1000}"
    + r"""
touch()
if ARGV[6] ~= '' then
  local old = redis.call('ZRANGEBYSCORE', departures, '-inf', now - memory, 'LIMIT', 0, 1000)
  for _, set in ipairs({departed, departures}) do
    if #old > 0 then redis.call('ZREM', set, unpack(old)) end
    for member in string.gmatch(ARGV[6], '[^\n]+') do
      redis.call('ZADD', set, set == departed and 0 or now, member)
    end
    redis.call('PEXPIRE', set, memory)
  end
end
for n, set in ipairs({owners, marks}) do
  for member in string.gmatch(ARGV[2 * n - 1], '[^\n]+') do redis.call('ZREM', set, member) end
  for member in string.gmatch(ARGV[2 * n], '[^\n]+') do redis.call('ZADD', set, 0, member) end
end
if ARGV[5] ~= '' then redis.call('ZREM', in_flight, ARGV[5]) end
""",
    ["in_flight", *_DEPARTED],
)
_IN_FLIGHT = guarded(
    NOW + r"return table.concat(redis.call('ZRANGEBYSCORE', in_flight, now, '+inf'), '\n')",
    ["in_flight"],
)
_VOUCH = guarded(
    NOW
    + f"local life = {LIFETIME_MS}"
    + r"""
for change in string.gmatch(ARGV[1], '[^\n]+') do
  redis.call('ZADD', in_flight, 'XX', now + life, change)
end
for change in string.gmatch(ARGV[2], '[^\n]+') do redis.call('ZREM', in_flight, change) end
""",
    ["in_flight"],
)

Endpoints = tuple[Segments, Segments]


class OwnersAndMarks(NamedTuple):
    owners: list[FactEntry]
    marks: list[FactEntry]


class InFlightChange(NamedTuple):
    """A change in flight. `route` is the source and destination of a copy or move."""

    change: int
    route: Endpoints | None

    def encode(self) -> bytes:
        return b"%d %b" % (self.change, _encode_route(self.route))

    @classmethod
    def decode(cls, text: bytes) -> "InFlightChange":
        change, _, rest = text.partition(b" ")
        route = orjson.loads(rest)
        return cls(int(change), route and (unescape_path(route[0]), unescape_path(route[1])))


class BegunChange(NamedTuple):
    turn: ChangeOrder
    others: list[InFlightChange]
    entries_here: int


def ancestry(path: Segments) -> list[Segments]:
    return [path[:depth] for depth in range(len(path) + 1)]


def _encode_route(route: Endpoints | None) -> bytes:
    return orjson.dumps(route and [escape_path(end) for end in route])


def _entries(text: bytes) -> list[FactEntry]:
    try:
        return [FactEntry.decode(member) for member in text.split(b"\n") if member]
    except (ValueError, TypeError):
        raise unavailable("a stored owner or mark is damaged") from None


def _age(moment: float) -> int:
    """In milliseconds, rounded up."""
    seconds = time.time() - moment
    if seconds >= MEMORY:
        raise unavailable("the listing has taken so long that marks may have been forgotten")
    return int(seconds * 1000) + 2


def _changes(text: bytes) -> list[InFlightChange]:
    return [InFlightChange.decode(line) for line in text.split(b"\n") if line]


def _lines(items: Iterable[FactEntry | InFlightChange]) -> bytes:
    return b"\n".join(item.encode() for item in items)


class EntrySets:
    def __init__(self, durable: DurableState) -> None:
        self._durable = durable

    async def at(self, paths: Iterable[Segments]) -> OwnersAndMarks:
        return (await self.at_keys(map(sort_key, paths)))[0]

    async def at_keys(
        self, keys: Iterable[bytes], since: float | None = None
    ) -> tuple[OwnersAndMarks, list[FactEntry]]:
        """The entries, and the marks that went with their files `since` that time.

        Only lengths of time are compared, so our clock and the server's need not agree.
        """
        distinct = list(dict.fromkeys(keys))
        found, departed = OwnersAndMarks([], []), []
        for start in range(0, len(distinct), NAMES):
            batch = b"\n".join(distinct[start : start + NAMES]) + b"\n"
            reach = "" if since is None else _age(since - self._durable.client.timeout)
            owners, marks, gone = await self._durable.read(_LOOK_UP, batch, reach)
            found.owners.extend(_entries(owners))
            found.marks.extend(_entries(marks))
            if since is not None:
                lately = _age(since)
                departed += _entries(b"\n".join(mark for mark, age in gone if age <= lately))
        return found, departed

    async def below(self, aspect: Aspect, folder: Segments) -> AsyncIterator[list[FactEntry]]:
        """Pages of the entries strictly below `folder`, in any spelling."""
        key = sort_key(folder)
        cursor = key + b"/"
        while cursor:
            page, cursor = await self._durable.read(_PAGE, aspect, cursor, key + b"0", PAGE)
            if page:
                yield _entries(page)

    async def begin(
        self, entries: OwnersAndMarks, route: Endpoints | None, ended: Sequence[InFlightChange]
    ) -> BegunChange:
        """Number a new change, add `entries` under that number, and list the changes in flight."""
        aspects = zip(OwnersAndMarks._fields, entries, strict=True)
        words = [
            word for name, each in aspects for entry in each for word in (name, *entry.halves())
        ]
        change, text, count = await self._durable.write(
            _BEGIN, _encode_route(route), _lines(ended), *words
        )
        others = _changes(text)
        return BegunChange(
            ChangeOrder(int(change), frozenset(other.change for other in others)), others, count
        )

    async def apply(
        self,
        *,
        owners: EntryEdit | None = None,
        marks: EntryEdit | None = None,
        departed: Iterable[FactEntry] = (),
        end: InFlightChange | None = None,
    ) -> None:
        """`departed` are those of the removed marks whose files a listing may still name."""
        gone = _lines({FactEntry(entry.path, entry.value, 0) for entry in departed if entry.value})
        edits = owners or EntryEdit(), marks or EntryEdit()
        texts = [_lines(entries) for edit in edits for entries in (edit.remove, edit.add)]
        if end or any(texts):
            await self._durable.write(_APPLY, *texts, end.encode() if end else b"", gone)

    async def in_flight(self) -> list[InFlightChange]:
        return _changes(await self._durable.read(_IN_FLIGHT))

    async def heartbeat(
        self, alive: Sequence[InFlightChange], ended: Sequence[InFlightChange]
    ) -> None:
        await self._durable.read(_VOUCH, _lines(alive), _lines(ended))
