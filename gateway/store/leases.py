"""Short-lived claims on paths, seen by every replica.

A *hold* keeps a create-only write from racing any other write of its path. A *window* lets the
creator of a new file finish it. A *turn* lasts from the last check of a write's locks and
preconditions until the backend has answered. All go by the folded path, since the backend may
ignore case.
"""

import asyncio
import hashlib
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from random import getrandbits
from weakref import WeakValueDictionary

from gateway.paths import Segments, fold_path, show
from gateway.refusals import Reason, Refusal
from gateway.store.redis.client import BRIEF, NOW, RedisClient, Script

LIFETIME = 10.0
RENEW = 2.0
PATIENCE = 1.0
TURN_PATIENCE = LIFETIME + 1  # so that a client's retry outlasts the turn of a gateway that died

_SHOW = Script((), "for n, key in ipairs(KEYS) do redis.call('SET', key, ARGV[n], 'PX', 1100) end")

# A window is "FOLDED PATH \0 CREATOR \0 FOLDER \0 NAME". `windows` sorts it twice, by path and
# (after a #) by creator and folder; `window_ends` scores it by its expiry.
_WINDOWS = r"""
local function by_creator(window) return '#' .. window:sub(window:find('\0', 1, true) + 1) end
local function close(window)
  redis.call('ZREM', windows, window, by_creator(window))
  redis.call('ZREM', window_ends, window)
end
for _, window in ipairs(redis.call('ZRANGEBYSCORE', window_ends, '-inf', now)) do close(window) end
"""
_WINDOW_KEYS = ("windows", "window_ends")
_OPEN = Script(
    _WINDOW_KEYS,
    NOW
    + _WINDOWS
    + """
redis.call('ZADD', window_ends, now + ARGV[2], ARGV[1])
redis.call('ZADD', windows, 0, ARGV[1], 0, by_creator(ARGV[1]))
""",
)
_CLOSING = (
    _WINDOWS
    + r"""
local path, spared = ARGV[1], '#' .. ARGV[2] .. '\0'
for _, range in ipairs({{'\0', '\1'}, {'/', '0'}}) do
  local first, last = '[' .. path .. range[1], '(' .. path .. range[2]
  for _, window in ipairs(redis.call('ZRANGEBYLEX', windows, first, last)) do
    if by_creator(window):sub(1, #spared) ~= spared then close(window) end
  end
end
"""
)
_CLOSE = Script(_WINDOW_KEYS, NOW + _CLOSING)
_LIST = Script(
    _WINDOW_KEYS,
    NOW
    + _WINDOWS
    + r"""
local names = redis.call('ZRANGEBYLEX', windows, '[' .. ARGV[1] .. '\0', '(' .. ARGV[1] .. '\1')
for n, name in ipairs(names) do names[n] = name:sub(#ARGV[1] + 2) end
return table.concat(names, '/')
""",
)

# A lease's key scores each holder's token by its expiry. An exclusive token starts with x.
# A full Redis lets a script go on if its first write is a removal.
_TAKING = (
    NOW
    + """
local function take(key, token, life, must_exist)
  redis.call('ZREMRANGEBYSCORE', key, '-inf', now)
  if not redis.call('ZSCORE', key, token) then
    if must_exist then return false end
    -- An exclusive holder is always alone, so one look is enough.
    local other = redis.call('ZRANGE', key, 0, 0)[1]
    if other and (token:sub(1, 1) == 'x' or other:sub(1, 1) == 'x') then return false end
  end
  redis.call('ZADD', key, now + life, token)
  redis.call('PEXPIRE', key, life)
  return true
end
"""
)
_TAKE_ONE = _TAKING + "if not take(KEYS[1], ARGV[1], ARGV[2], ARGV[3] == '1') then return 0 end\n"
_TAKE = Script((), _TAKE_ONE + "return 1")
# What a write needs to know next comes along, which saves each of them two round trips.
_TAKE_TURN = Script(
    (),
    _TAKE_ONE + "return {redis.call('HGET', KEYS[2], '') or '', redis.call('GET', KEYS[3]) or ''}",
)
# A shared hold, the closing of windows and a shared turn. 1 if only the turn has to wait.
_TAKE_ALL = Script(
    (*_WINDOW_KEYS, "locks"),
    _TAKING
    + """
local hold, turn, shown, token, life = KEYS[4], KEYS[5], KEYS[6], ARGV[3], ARGV[4]
if not take(hold, token, life) then return 0 end
if redis.call('EXISTS', windows) == 1 then
"""
    + _CLOSING
    + """
end
if not take(turn, token, life) then return 1 end
return {redis.call('HGET', locks, '') or '', redis.call('GET', shown) or ''}
""",
)


@lru_cache(maxsize=1024)  # a write asks for its path and its caller several times
def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:32]


def _folded(path: Segments) -> str:
    return "/" + "/".join(fold_path(path)) if path else ""


def _token(exclusive: bool) -> str:
    """Unique, and no secret."""
    return f"{'x' if exclusive else 's'}:{getrandbits(64):016x}"


def _turn(name: str, token: str, exclusive: bool) -> "Lease":
    return Lease(f"hold:turn:{name}", token, exclusive, more_keys=("locks", f"shown:{name}"))


def _busy() -> Refusal:
    message = "Another write to this path is under way."
    return Refusal(Reason.BUSY_PATH, message, headers={"Retry-After": "1"})


@dataclass(eq=False, slots=True)
class Lease:
    key: str
    token: str
    exclusive: bool
    safe_until: float = 0.0
    # The rest is for a turn.
    more_keys: tuple[str, ...] = ()
    locks_generation: str | None = None  # None in an outage
    shown_size: int | None = None  # see `note_shown`

    def learn(self, told: Sequence[bytes]) -> None:
        self.locks_generation = told[0].decode(errors="replace")
        self.shown_size = int(told[1]) if told[1].isdigit() else None

    @property
    def lost(self) -> bool:
        """Whether an exclusive hold has lapsed, so that another writer may have got in."""
        return self.exclusive and time.monotonic() >= self.safe_until


class Leases:
    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._held: set[Lease] = set()
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    @asynccontextmanager
    async def hold(self, path: Segments, creator: str, *, exclusive: bool) -> AsyncIterator[Lease]:
        """An exclusive hold conflicts with any other, and needs the store. Shared ones do not."""
        token = f"{_token(exclusive)}:{creator}"
        hold = Lease("hold:" + _digest(_folded(path)), token, exclusive)
        async with self._holding(hold, PATIENCE, needs_store=exclusive):
            yield hold

    @asynccontextmanager
    async def turn(self, path: Segments, *, exclusive: bool) -> AsyncIterator[Lease]:
        """In an outage, exclusive turns still follow one another within this process."""
        name = _digest(_folded(path))
        turn = _turn(name, _token(exclusive), exclusive)
        async with AsyncExitStack() as stack:
            if exclusive:
                try:
                    async with asyncio.timeout(TURN_PATIENCE):
                        await stack.enter_async_context(
                            self._turns.setdefault(name, asyncio.Lock())
                        )
                except TimeoutError:
                    raise _busy() from None
            await stack.enter_async_context(self._holding(turn, TURN_PATIENCE, needs_store=False))
            yield turn

    async def take_all(self, path: Segments, creator: str) -> tuple[Lease, Lease | None] | None:
        """For a write that is ready to be sent: a shared hold, `close_window` unless it is the
        creator's, and a shared turn, in one round trip. The caller must `release` both.

        It waits for nothing. Without the turn, that is for the caller to take. With None, all is.
        """
        folded, token = _folded(path), f"{_token(False)}:{creator}"
        name = _digest(folded)
        hold, turn = Lease("hold:" + name, token, False), _turn(name, token, False)
        keys, life = (hold.key, turn.key, turn.more_keys[1]), int(LIFETIME * 1000)
        try:
            taken = await self._client.run(
                _TAKE_ALL, folded, _digest(creator), token, life, keys=keys
            )
        except BaseException as error:
            self.release(hold, turn)
            if isinstance(error, Refusal):
                return None  # one failure must not cost every safeguard: each gets its own try
            raise
        if not taken:
            return None
        self._held.add(hold)
        if taken == 1:
            return hold, None
        self._held.add(turn)
        turn.learn(taken)
        return hold, turn

    def release(self, *leases: Lease | None) -> None:
        """For shared ones. Whoever meets one before the store has heard of this tries again."""
        for lease in leases:
            if lease is not None:
                self._held.discard(lease)
                self._client.post("ZREM", self._client.key(lease.key), lease.token)

    async def note_shown(self, sizes: Mapping[Segments, int]) -> None:
        """These files' tags were given out in the second in which the files were written. For the
        rest of it, an upload of the same size would leave a tag as it is."""
        keys = [f"shown:{_digest(_folded(path))}" for path in sizes]
        with suppress(Refusal):
            await self._client.run(_SHOW, *sizes.values(), keys=keys, timeout=BRIEF)

    @asynccontextmanager
    async def _holding(
        self, hold: Lease, patience: float, *, needs_store: bool
    ) -> AsyncIterator[None]:
        try:
            await self._acquire(hold, patience, needs_store)
            self._held.add(hold)
            yield
        finally:
            if hold.exclusive:
                self._held.discard(hold)
                await self._release(hold)
            else:
                self.release(hold)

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

    async def _acquire(self, hold: Lease, patience: float, needs_store: bool) -> None:
        give_up, pause = time.monotonic() + patience, 0.01
        try:
            while not (taken := await self._take(hold)) and time.monotonic() < give_up:
                await asyncio.sleep(pause)
                pause = min(2 * pause, 0.1)
        except Refusal:
            if needs_store:
                raise
            return  # `renew` enters it once the store is back
        if not taken:
            raise _busy()

    async def _take(self, hold: Lease, *, must_exist: bool = False) -> bool:
        sent = time.monotonic()
        arguments = hold.token, int(LIFETIME * 1000), int(must_exist)
        script, keys = _TAKE_TURN if hold.more_keys else _TAKE, [hold.key, *hold.more_keys]
        taken = await self._client.run(script, *arguments, keys=keys, replicated=hold.exclusive)
        if taken and hold.more_keys:
            hold.learn(taken)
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
