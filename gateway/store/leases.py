"""Short-lived claims on paths, seen by every replica.

A *hold* keeps a create-only write from racing any other write of its path. A *window* lets the
creator of a new file finish it. Both go by the folded path, since the backend may ignore case.
"""

import asyncio
import hashlib
import secrets
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from gateway.paths import Segments, fold_path, show
from gateway.refusals import Reason, Refusal
from gateway.store.redis.client import NOW, RedisClient, Script

LIFETIME = 10.0
RENEW = 2.0
PATIENCE = 1.0

# KEYS[1] scores each holder's token by its expiry. An exclusive token starts with x.
_TAKE = Script(
    (),
    NOW
    + """
local token, life, must_exist = ARGV[1], tonumber(ARGV[2]), ARGV[3] == '1'
redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
if not redis.call('ZSCORE', KEYS[1], token) then
  if must_exist then return 0 end
  -- An exclusive holder is always alone, so one look is enough.
  local other = redis.call('ZRANGE', KEYS[1], 0, 0)[1]
  if other and (token:sub(1, 1) == 'x' or other:sub(1, 1) == 'x') then return 0 end
end
redis.call('ZADD', KEYS[1], now + life, token)
redis.call('PEXPIRE', KEYS[1], life)
return 1
""",
)

# A window is "FOLDED PATH \0 CREATOR \0 FOLDER \0 NAME". `windows` sorts it twice, by path and
# (after a #) by creator and folder; `window_ends` scores it by its expiry.
_WINDOWS = (
    NOW
    + r"""
local function by_creator(window) return '#' .. window:sub(window:find('\0', 1, true) + 1) end
local function close(window)
  redis.call('ZREM', windows, window, by_creator(window))
  redis.call('ZREM', window_ends, window)
end
for _, window in ipairs(redis.call('ZRANGEBYSCORE', window_ends, '-inf', now)) do close(window) end
"""
)
_WINDOW_KEYS = ("windows", "window_ends")
_OPEN = Script(
    _WINDOW_KEYS,
    _WINDOWS
    + """
redis.call('ZADD', window_ends, now + ARGV[2], ARGV[1])
redis.call('ZADD', windows, 0, ARGV[1], 0, by_creator(ARGV[1]))
""",
)
_CLOSE = Script(
    _WINDOW_KEYS,
    _WINDOWS
    + r"""
local path, spared = ARGV[1], '#' .. ARGV[2] .. '\0'
for _, range in ipairs({{'\0', '\1'}, {'/', '0'}}) do
  local first, last = '[' .. path .. range[1], '(' .. path .. range[2]
  for _, window in ipairs(redis.call('ZRANGEBYLEX', windows, first, last)) do
    if by_creator(window):sub(1, #spared) ~= spared then close(window) end
  end
end
""",
)
_LIST = Script(
    _WINDOW_KEYS,
    _WINDOWS
    + r"""
local names = redis.call('ZRANGEBYLEX', windows, '[' .. ARGV[1] .. '\0', '(' .. ARGV[1] .. '\1')
for n, name in ipairs(names) do names[n] = name:sub(#ARGV[1] + 2) end
return table.concat(names, '/')
""",
)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]


def _folded(path: Segments) -> str:
    return "".join("/" + name for name in fold_path(path))


@dataclass(eq=False, slots=True)
class Lease:
    key: str
    token: str
    exclusive: bool
    safe_until: float = 0.0

    @property
    def lost(self) -> bool:
        """Whether an exclusive hold has lapsed, so that another writer may have got in."""
        return self.exclusive and time.monotonic() >= self.safe_until


class Leases:
    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._held: set[Lease] = set()

    @asynccontextmanager
    async def hold(self, path: Segments, creator: str, *, exclusive: bool) -> AsyncIterator[Lease]:
        """An exclusive hold conflicts with any other, and needs the store. Shared ones do not."""
        token = f"{'x' if exclusive else 's'}:{secrets.token_hex(8)}:{creator}"
        hold = Lease("hold:" + _digest(_folded(path)), token, exclusive)
        try:
            await self._acquire(hold)
            self._held.add(hold)
            yield hold
        finally:
            self._held.discard(hold)
            await self._release(hold)

    async def renew(self) -> None:
        await asyncio.gather(*map(self._renew, self._held))

    async def open_window(self, path: Segments, creator: str, seconds: float) -> None:
        """Best effort: the upload that it follows has already succeeded."""
        window = "\0".join([_folded(path), _digest(creator), show(path[:-1]), path[-1]])
        with suppress(Refusal):
            await self._client.run(_OPEN, window, int(seconds * 1000))

    async def close_window(self, path: Segments, *, unless: str | None = None) -> None:
        """Close those at and below `path`, in any spelling, but the creator's `unless`."""
        with suppress(Refusal):
            await self._client.run(_CLOSE, _folded(path), "" if unless is None else _digest(unless))

    async def windows(self, folder: Segments, creator: str) -> frozenset[str]:
        """The names in `folder` that are open to `creator`; none while the store is down."""
        try:
            names = await self._client.run(_LIST, f"#{_digest(creator)}\0{show(folder)}")
        except Refusal:
            return frozenset()
        return frozenset(names.decode(errors="surrogatepass").split("/") if names else ())

    async def _acquire(self, hold: Lease) -> None:
        give_up, pause = time.monotonic() + PATIENCE, 0.01
        try:
            while not (taken := await self._take(hold)) and time.monotonic() < give_up:
                await asyncio.sleep(pause)
                pause = min(2 * pause, 0.1)
        except Refusal:
            if hold.exclusive:
                raise
            return  # `renew` enters it once the store is back
        if not taken:
            message = "Another write to this path is under way."
            raise Refusal(Reason.BUSY_PATH, message, headers={"Retry-After": "1"})

    async def _take(self, hold: Lease, *, must_exist: bool = False) -> bool:
        sent = time.monotonic()
        arguments = hold.token, int(LIFETIME * 1000), int(must_exist)
        taken = await self._client.run(
            _TAKE, *arguments, keys=[hold.key], replicated=hold.exclusive
        )
        hold.safe_until = sent + LIFETIME if taken else 0.0
        return bool(taken)

    async def _renew(self, hold: Lease) -> None:
        with suppress(Refusal):
            if not hold.lost:
                await self._take(hold, must_exist=hold.exclusive)
            if hold not in self._held:  # released while the renewal was on its way
                await self._release(hold)

    async def _release(self, hold: Lease) -> None:
        with suppress(Refusal):
            await self._client.command("ZREM", self._client.key(hold.key), hold.token)
