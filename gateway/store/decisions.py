"""The shared tier of the decision cache. It may forget or fail, but never answers wrongly."""

import time
from contextlib import suppress
from hashlib import blake2b

from gateway.refusals import Refusal
from gateway.store.redis.client import RedisClient, Script

# A key maps to one of this many slots and evicts what was there. That bounds the cache without
# an eviction policy, which would endanger the durable keys beside it.
SLOTS = 1 << 16
LIFETIME = 600
DEADLINE = 0.1
REST = 1.0
# Asking Redis costs more than asking the policy. However often memory misses, a worker makes at
# most this many look-ups a second, after a first burst, and as many writes.
RATE = 100
BURST = 500
_SEAL = 16

# Not worth a write to disk or to a replica, for which durable changes would then have to wait.
_PUT = Script(
    (),
    f"""
redis.set_repl(redis.REPL_NONE)
for n, key in ipairs(KEYS) do redis.call('SET', key, ARGV[n], 'EX', {LIFETIME}) end
""",
)


def _slot(key: str) -> str:
    return f"decision:{int.from_bytes(blake2b(key.encode(), digest_size=4).digest()) % SLOTS:x}"


def _seal(key: str, value: bytes) -> bytes:
    """Shows whose value a slot holds, and that it is undamaged."""
    return blake2b(b"%b\0%b" % (key.encode(), value), digest_size=_SEAL).digest()


class _TokenBucket:
    """A token bucket, kept as the time at which it was empty."""

    def __init__(self) -> None:
        self._empty = float("-inf")

    def take(self) -> bool:
        now = time.monotonic()
        empty = max(self._empty, now - BURST / RATE) + 1 / RATE
        if empty > now:
            return False
        self._empty = empty
        return True

    def rest(self) -> None:
        self._empty = time.monotonic() + REST


class SharedDecisions:
    def __init__(self, client: RedisClient, enabled: bool) -> None:
        self._client = client
        self._enabled = enabled
        self._unsent: dict[str, bytes] = {}
        self._reads = _TokenBucket()
        self._writes = _TokenBucket()

    async def get(self, key: str) -> bytes | None:
        """Never raises. After one slow answer, Redis is left alone for a while."""
        if not self._may(self._reads):
            return None
        slot = self._client.key(_slot(key))
        try:
            data: bytes = await self._client.command("GET", slot, timeout=DEADLINE) or b""
        except Refusal:
            self._reads.rest()
            return None
        seal, value = data[:_SEAL], data[_SEAL:]
        return value if seal == _seal(key, value) else None

    def put(self, key: str, value: bytes) -> None:
        if self._may(self._writes):
            self._unsent[_slot(key)] = _seal(key, value) + value

    async def flush(self) -> None:
        if self._unsent:
            batch, self._unsent = self._unsent, {}
            with suppress(Refusal):
                await self._client.run(_PUT, *batch.values(), keys=list(batch))

    def _may(self, bucket: _TokenBucket) -> bool:
        return self._enabled and not self._client.fault and bucket.take()
