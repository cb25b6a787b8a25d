"""WebDAV locks. Every gateway holds all of them in memory, so they go on holding in an outage.

They end by themselves, so they are not durable state: a Redis that loses them is not `lost`, and a
backup leaves them out.
"""

import asyncio
import logging
import os
import secrets
import time
from bisect import bisect_left, insort
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import orjson

from gateway.dav.locks import Lock
from gateway.paths import Segments, fold_path
from gateway.refusals import Reason, Refusal
from gateway.store.files.entries import sort_key
from gateway.store.files.names import escape_path, unescape_path
from gateway.store.redis.client import BRIEF, NOW, RedisClient, Script
from gateway.store.redis.coalescing import Coalesced
from gateway.store.redis.state_dir import open_private

log = logging.getLogger(__name__)

_ATTEMPTS = 20

# `locks` has each record by its token, and under "" the generation. `lock_log` has a line for each
# of the last changes, so that a gateway fetches only those. `lock_ends` scores tokens by expiry.
# A change to a lock is refused if one that the caller does not know of lies at, above or below it.
_EXCHANGE = Script(
    ("locks", "lock_log", "lock_ends"),
    NOW
    + r"""
local known, nonce, token, record, key, life = unpack(ARGV)
local generation = redis.call('HGET', locks, '') or ''
local at, n, changed, stale = generation, 0, {}, false
while at ~= known do
  local line = redis.call('LRANGE', lock_log, n, n)[1] or ''
  local before, after, other, place = line:match('^(%x*) (%x+) ([^\n]*)\n(.*)$')
  if after ~= at then break end
  stale = stale or place == key:sub(1, #place) or key == place:sub(1, #key)
  changed[other], at, n = true, before, n + 1
end
local whole = at ~= known
stale = record ~= '' and (stale or whole)
if token ~= '' and not stale then
  for _, old in ipairs(redis.call('ZRANGEBYSCORE', lock_ends, '-inf', now, 'LIMIT', 0, 4)) do
    redis.call('HDEL', locks, old)
    redis.call('ZREM', lock_ends, old)
  end
  if record == '' then
    redis.call('HDEL', locks, token)
    redis.call('ZREM', lock_ends, token)
  else
    redis.call('HSET', locks, token, record)
    redis.call('ZADD', lock_ends, now + life, token)
  end
  redis.call('LPUSH', lock_log, generation .. ' ' .. nonce .. ' ' .. token .. '\n' .. key)
  redis.call('LTRIM', lock_log, 0, 1023)
  redis.call('HSET', locks, '', nonce)
  generation, changed[token] = nonce, true
end
local words = whole and redis.call('HGETALL', locks) or {}
for other in pairs(whole and {} or changed) do
  table.insert(words, other)
  table.insert(words, redis.call('HGET', locks, other) or '')
end
return {stale and 0 or 1, generation, whole and 1 or 0, words}
""",
)


def _encode(lock: Lock) -> bytes:
    return orjson.dumps(asdict(lock) | {"path": escape_path(lock.path)})


def _decode(text: bytes) -> Lock | None:
    """A damaged record is no lock. It could only have stopped a write, and only for a time."""
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        fields = orjson.loads(text)
        lock = Lock(**fields | {"path": unescape_path(fields["path"])})
        texts = (lock.token, lock.holder, lock.owner, lock.user or "", *lock.path)
        if all(isinstance(each, str) for each in texts) and lock.created < lock.expires + 0.0:
            return lock
    return None


class LockTable:
    """What it tells is as last known. `catch_up` first, where that matters."""

    def __init__(self, client: RedisClient, folder: Path) -> None:
        self._client = client
        self._file = folder / "locks.json"
        self._generation = ""
        self._locks: dict[str, Lock] = {}
        self._places: list[tuple[Segments, str]] = []  # folded paths and tokens, in order
        self._exchanging = asyncio.Lock()
        self._latest = Coalesced(self._ask_generation)
        self._owed: dict[str, Lock] = {}  # ended during an outage
        self._saved = self._generation
        self._pruned = time.time()

    def get(self, token: str) -> Lock | None:
        lock = self._locks.get(token)
        return lock if lock and lock.expires > time.time() and token not in self._owed else None

    @property
    def empty(self) -> bool:
        return not self._places

    def all(self) -> list[Lock]:
        return self.around(())

    def covering(self, path: Segments) -> list[Lock]:
        near = self._near(path, below=False) if self._places else ()
        return [lock for lock in near if lock.covers(path)]

    def around(self, path: Segments) -> list[Lock]:
        """Those at, above and below `path`, in any spelling."""
        return list(self._near(path, below=True))

    def _near(self, path: Segments, *, below: bool) -> Iterator[Lock]:
        places = self._places
        folded = fold_path(path) if places else ()
        for length in range(len(folded) + 1):
            top, whole = folded[:length], below and length == len(folded)
            for at in range(bisect_left(places, (top,)), len(places)):
                place, token = places[at]
                if (place[:length] if whole else place) != top:
                    break
                if lock := self.get(token):
                    yield lock

    def held_by(self, holder: str) -> int:
        now = time.time()
        return sum(each.holder == holder and each.expires > now for each in self._locks.values())

    async def catch_up(self, generation: str | None = None) -> None:
        """If the store answers promptly. `generation` is one that it has just told of."""
        if generation == self._generation:
            return
        with suppress(Refusal, TimeoutError):
            if generation is None:
                generation = await self._latest()
            if generation != self._generation:
                async with asyncio.timeout(self._client.timeout), self._exchanging:
                    await self._exchange()

    async def _ask_generation(self) -> str:
        found = await self._client.command("HGET", self._client.key("locks"), "", timeout=BRIEF)
        return (found or b"").decode(errors="replace")

    async def refresh(self) -> None:
        """Raises Refusal in an outage."""
        async with self._exchanging:
            await self._exchange()

    async def put(self, make: Callable[[], Lock]) -> Lock:
        """`make` looks at the table, and may refuse. Its lock is stored only if nothing that lies
        around it has changed since."""
        async with self._exchanging:
            await self._exchange()
            for _ in range(_ATTEMPTS):
                if await self._exchange(lock := make(), _encode(lock)):
                    return lock
        raise Refusal(Reason.OVERLOADED, "The locks here are changing too often. Try again.")

    async def remove(self, lock: Lock) -> None:
        async with self._exchanging:
            await self._exchange(lock)

    async def end(self, locks: Iterable[Lock]) -> None:
        """For locks whose files are gone. In an outage, the store is told once it is back."""
        ended = {lock.token: lock for lock in locks}
        self._owed |= ended
        await self._pay(ended.values())

    async def _pay(self, locks: Iterable[Lock]) -> None:
        with suppress(Refusal):
            for lock in locks:
                await self.remove(lock)
                self._owed.pop(lock.token, None)

    async def poll(self) -> None:
        await self._pay([*self._owed.values()])
        await self.catch_up()
        if (now := time.time()) > self._pruned + 60:
            self._pruned = now
            for token in [token for token, lock in self._locks.items() if lock.expires < now]:
                self._set(token, None)
        if self._client.fault:
            await self.save()

    async def _exchange(self, lock: Lock | None = None, record: bytes = b"") -> bool:
        """Fetch the changes, and store `record` for `lock`. False if that was refused."""
        change: tuple[object, ...] = ("", "", "", 0)
        if lock is not None:
            life = int((lock.expires - time.time() + 60) * 1000)  # clocks differ
            change = lock.token, record, sort_key(lock.path) + b"/", life
        nonce = secrets.token_hex(8)
        stored, generation, whole, words = await self._client.run(
            _EXCHANGE, self._generation, nonce, *change, replicated=lock is not None
        )
        if whole:
            self._locks, self._places = {}, []
        for token, text in zip(words[::2], words[1::2], strict=True):
            self._set(token.decode(errors="replace"), _decode(text) if token and text else None)
        self._generation = generation.decode(errors="replace")
        return bool(stored)

    def _set(self, token: str, lock: Lock | None) -> None:
        if old := self._locks.pop(token, None):
            del self._places[bisect_left(self._places, (fold_path(old.path), token))]
        if lock is not None:
            self._locks[token] = lock
            insort(self._places, (fold_path(lock.path), token))

    async def load(self) -> None:
        """From the store, or else as they were when a gateway last lost sight of it."""
        try:
            await self.refresh()
        except Refusal:
            with suppress(OSError):
                for line in (await asyncio.to_thread(self._file.read_bytes)).splitlines():
                    if lock := _decode(line):
                        self._set(lock.token, lock)
            self._generation = self._saved = "?"

    async def save(self) -> None:
        if self._generation != self._saved:
            self._saved, lines = self._generation, [_encode(lock) + b"\n" for lock in self.all()]
            try:
                await asyncio.to_thread(self._write, b"".join(lines))
            except OSError as error:
                log.error("The last known locks cannot be saved: %s", error)

    def _write(self, data: bytes) -> None:
        if not data:
            return self._file.unlink(missing_ok=True)
        draft = self._file.with_suffix(f".{os.getpid()}.new")
        with os.fdopen(open_private(draft, os.O_WRONLY | os.O_TRUNC), "wb") as file:
            file.write(data)
        draft.replace(self._file)
        return None
