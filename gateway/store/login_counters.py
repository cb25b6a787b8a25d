"""Counts of failed logins, shared by all replicas, and kept in memory while the store is down."""

import hashlib
import time
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress

from gateway.refusals import Refusal
from gateway.store.redis.client import BRIEF, RedisClient, Script

REMEMBERED = 50_000

_ADD = Script(
    (),
    """
local count = redis.call('INCR', KEYS[1])
if count == 1 then redis.call('PEXPIRE', KEYS[1], ARGV[1]) end
return count
""",
)
_READ = Script(
    (),
    """
local found = {}
for n, key in ipairs(KEYS) do
  found[n] = {redis.call('GET', key) or 0, redis.call('PTTL', key)}
end
return found
""",
)


def _key(name: str) -> str:
    """A digest, since a name holds whatever was typed as a user name: perhaps a password."""
    return "count:" + hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:32]


class LoginCounters:
    """A counter lives for a fixed time from its first `add`."""

    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._local: OrderedDict[str, tuple[int, float]] = OrderedDict()

    async def add(self, name: str, seconds: float) -> int:
        key = _key(name)
        with suppress(Refusal):
            life = max(1, int(seconds * 1000))
            shared: int = await self._client.run(_ADD, life, keys=[key], timeout=BRIEF)
            return shared + self._recall(key)[0]
        count, left = self._recall(key)
        self._local[key] = count + 1, time.monotonic() + (left or seconds)
        self._local.move_to_end(key)
        if len(self._local) > REMEMBERED:
            self._local.popitem(last=False)
        return count + 1

    async def read(self, names: Sequence[str]) -> list[tuple[int, float]]:
        """Each counter's value and the seconds that it has left."""
        keys = [_key(name) for name in names]
        try:
            shared = await self._client.run(_READ, keys=keys, timeout=BRIEF)
        except Refusal:
            return [self._recall(key) for key in keys]
        return [
            (int(count) + ours, max(life / 1000, left))
            for (count, life), (ours, left) in zip(shared, map(self._recall, keys), strict=True)
        ]

    async def clear(self, name: str) -> None:
        key = _key(name)
        self._local.pop(key, None)
        with suppress(Refusal):
            await self._client.command("DEL", self._client.key(key), timeout=BRIEF)

    def _recall(self, key: str) -> tuple[int, float]:
        count, until = self._local.get(key, (0, 0.0))
        left = until - time.monotonic()
        return (count, left) if count and left > 0 else (0, 0.0)
