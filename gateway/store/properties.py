"""Dead properties, and the modification times that clients set. The journal writes them.

One sorted set has a record for each file or folder. It sorts by the parent's path and then by the
name, so that both a folder's children and all that is below it are ranges.
"""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import orjson

from gateway.dav.validators import SetTime
from gateway.memo import Memo
from gateway.paths import Segments, fold, is_segment
from gateway.store.files.entries import Spelling, sort_key
from gateway.store.files.names import escape, escape_path, unescape_path
from gateway.store.redis.durable_state import DurableState, guarded

KEYS = ("properties", "property_usage")
_LISTING_BYTES = 8 * 1024 * 1024
_PAGE_BYTES = 256 * 1024
_REMEMBERED = 16384

# `property_usage` has, for each payer, the bytes of their records.
CHARGING = r"""
local function charge(record, sign)
  local payer = record:match('^[^%z]*%z[^%z]*%z([^%z]*)') or ''
  if redis.call('HINCRBY', property_usage, payer, sign * #record) <= 0 then
    redis.call('HDEL', property_usage, payer)
  end
end
"""
CHANGING = (
    CHARGING
    + """
local function change_properties(old, new)
  touch('properties')
  if old ~= '' and redis.call('ZREM', properties, old) == 1 then charge(old, -1) end
  if new ~= '' and redis.call('ZADD', properties, 0, new) == 1 then charge(new, 1) end
end
"""
)
# Takes a number of bytes, and then the two ends of each range. Stops after the record that
# exceeds them, and gives the number of ranges that it has read to their end.
_READ = guarded(
    """
local found, room = {}, tonumber(ARGV[1])
for n = 2, #ARGV, 2 do
  local first = ARGV[n]
  repeat
    local page = redis.call('ZRANGEBYLEX', properties, first, ARGV[n + 1], 'LIMIT', 0, 256)
    for _, record in ipairs(page) do
      found[#found + 1], room, first = record, room - #record, '(' .. record
      if room <= 0 then return {table.concat(found, '\\n'), n / 2 - 1} end
    end
  until #page < 256
end
return {table.concat(found, '\\n'), (#ARGV - 1) / 2}
""",
    KEYS,
)
_USAGE = guarded("return redis.call('HGET', property_usage, ARGV[1])", KEYS)

_Range = tuple[bytes, bytes]


class PropertyRecord(NamedTuple):
    path: Segments
    payer: str  # who last set any of them
    values: Mapping[str, str]  # markup by name
    set_time: SetTime | None = None

    def encode(self) -> bytes:
        """Empty for a record that says nothing."""
        if not self.values and self.set_time is None:
            return b""
        fields = [escape_path(self.path), self.values, self.set_time and [*self.set_time]]
        return b"%b%b\0%b" % (_place(self.path), escape(self.payer).encode(), orjson.dumps(fields))

    @classmethod
    def decode(cls, member: bytes) -> "PropertyRecord | None":
        """None if it is damaged. Nobody then sees it, and the next write at its path removes it."""
        with suppress(ValueError, TypeError, AttributeError):
            _, _, payer, text = member.split(b"\0")
            path, values, time = orjson.loads(text)
            set_time = None if time is None else SetTime(*time)
            record = cls(unescape_path(path), unescape_path([payer.decode()])[0], values, set_time)
            sound = all(map(is_segment, record.path)) and all(
                isinstance(markup, str) for markup in values.values()
            )
            timed = set_time is None or all(isinstance(n or 0, int) for n in set_time)
            if sound and timed and record.encode() == member:
                return record
        return None


def _place(path: Segments) -> bytes:
    return b"%b\0%b\0" % (sort_key(path[:-1]), escape(fold(path[-1])).encode() if path else b"")


def _at(path: Segments) -> _Range:
    return b"[" + _place(path), b"(" + _place(path)[:-1] + b"\1"


def _children(folder: Segments) -> _Range:
    """Past the root's own record, whose name is empty."""
    return b"[" + sort_key(folder) + b"\0\1", b"(" + sort_key(folder) + b"\1"


def _is_about(spelled: Segments, path: Segments, spelling: Spelling) -> bool:
    """For paths that fold alike. In doubt they are two files, and neither shows the other's."""
    return spelled == path or bool(spelling.folds)


class PropertyRecords:
    """Records by their folded paths. Each is decoded only if it is asked for."""

    def __init__(self, members: Sequence[bytes], spelling: Spelling) -> None:
        self._spelling = spelling
        self._members: dict[bytes, list[bytes]] = {}
        for member in members:
            end = member.find(b"\0", member.find(b"\0") + 1) + 1
            self._members.setdefault(member[:end], []).append(member)

    def __bool__(self) -> bool:
        return bool(self._members)

    def members(self, path: Segments) -> list[bytes]:
        """Those that a write at `path` replaces."""
        records = ((m, PropertyRecord.decode(m)) for m in self._members.get(_place(path), ()))
        return [m for m, each in records if not each or _is_about(each.path, path, self._spelling)]

    def record(self, path: Segments) -> PropertyRecord | None:
        records = filter(None, map(PropertyRecord.decode, self._members.get(_place(path), ())))
        return next((each for each in records if _is_about(each.path, path, self._spelling)), None)


class PropertyStore:
    """Raises Refusal in an outage."""

    def __init__(self, durable: DurableState) -> None:
        self._durable = durable
        self._times: Memo[tuple[str, Segments], tuple[SetTime | None]] = Memo(_REMEMBERED)

    @property
    def in_use(self) -> bool:
        """Whether any were ever stored, by the last known state."""
        return bool(self._durable.properties_generation)

    async def at(self, paths: Sequence[Segments], spelling: Spelling) -> PropertyRecords:
        return await self._listing([*map(_at, paths)], spelling)

    async def of_folder(self, folder: Segments, spelling: Spelling) -> PropertyRecords:
        """Its own and its children's."""
        return await self._listing([_at(folder), _children(folder)], spelling)

    async def set_time(
        self, path: Segments, spelling: Spelling, *, remembered: bool = False
    ) -> SetTime | None:
        """One that is `remembered` may be as old as the last poll."""
        key = self._durable.properties_generation, path
        if not remembered or (known := self._times.get(key)) is None:
            record = (await self.at([path], spelling)).record(path)
            known = self._times.keep(key, (record and record.set_time,))
        return known[0]

    async def any_within(self, paths: Sequence[Segments]) -> bool:
        ranges = [each for path in paths for each in _subtree(path)]
        text, _ = await self._durable.read(_READ, 1, *(end for each in ranges for end in each))
        return bool(text)

    async def within(
        self, top: Segments, spelling: Spelling
    ) -> AsyncIterator[list[tuple[bytes, PropertyRecord | None]]]:
        """Pages of the members at and below `top`, each with its record unless it is damaged."""
        async for page in self._pages(_subtree(top), _PAGE_BYTES):
            records = zip(page, map(PropertyRecord.decode, page), strict=True)
            yield [
                (member, record)
                for member, record in records
                if not record or _is_about(record.path[: len(top)], top, spelling)
            ]

    async def usage(self, payer: str) -> int:
        return int(await self._durable.read(_USAGE, escape(payer)))

    async def _listing(self, ranges: list[_Range], spelling: Spelling) -> PropertyRecords:
        pages = self._pages(ranges, _LISTING_BYTES)
        return PropertyRecords([member async for page in pages for member in page], spelling)

    async def _pages(self, ranges: list[_Range], size: int) -> AsyncIterator[list[bytes]]:
        while ranges:
            ends = (end for each in ranges for end in each)
            text, finished = await self._durable.read(_READ, size, *ends)
            ranges, page = ranges[finished:], text.split(b"\n") if text else []
            if ranges:
                ranges[0] = b"(" + page[-1], ranges[0][1]
            if page:
                yield page


def _subtree(path: Segments) -> list[_Range]:
    return [
        _at(path),
        _children(path),
        (b"[" + sort_key(path) + b"/", b"(" + sort_key(path) + b"0"),
    ]
