"""Access keys, of which only a digest is stored."""

import time
from dataclasses import dataclass, field

from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.store import records
from gateway.store.ledger import Ledger, guarded

# Memory is trusted for this long after a poll, so a revoked key stops within 2 s come what may.
FRESH = 1.5
REMEMBERED = 10_000

_ADD = guarded("""
if redis.call('HEXISTS', access_keys, ARGV[1]) == 1 then return 0 end
touch()
return redis.call('HSET', access_keys, ARGV[1], ARGV[2])
""")
_REMOVE = guarded("""
if redis.call('HEXISTS', access_keys, ARGV[1]) == 0 then return 0 end
touch('keys')
return redis.call('HDEL', access_keys, ARGV[1])
""")
_GET = guarded("return redis.call('HGET', access_keys, ARGV[1])")
_SCAN = guarded("return redis.call('HSCAN', access_keys, ARGV[1], 'COUNT', 1000)")


@dataclass(frozen=True, slots=True)
class AccessKey:
    """A credential that acts as `user`, narrowed to `paths` and `permissions`."""

    id: str
    user: str
    source: str
    digest: str = field(repr=False)
    paths: tuple[Segments, ...]
    permissions: int
    expires: float | None
    created: float
    label: str
    kind: str


class Keys:
    """Expired keys are returned like any other, and stay until they are removed."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._generation = ""
        self._memory: dict[str, AccessKey] = {}

    async def add(self, key: AccessKey) -> None:
        if not await self._ledger.write(_ADD, key.id, records.dump(key)):
            raise Refusal(Reason.CONFLICT, "A key with this id exists.")

    async def get(self, key_id: str) -> AccessKey | None:
        ledger = self._ledger
        if ledger.keys_generation != self._generation or len(self._memory) >= REMEMBERED:
            self._generation, self._memory = ledger.keys_generation, {}
        # An answer that a revocation overtakes lands in a dictionary that is no longer used.
        memory = self._memory
        if key_id in memory and time.monotonic() < ledger.polled + FRESH and ledger.state != "lost":
            return memory[key_id]
        data = await ledger.read(_GET, key_id)
        if not data:
            return None
        key = memory[key_id] = records.load(AccessKey, data)
        return key

    async def remove(self, key_id: str) -> bool:
        return bool(await self._ledger.write(_REMOVE, key_id))

    async def list(self, user: str | None = None) -> list[AccessKey]:
        """Oldest first."""
        found, cursor = {}, b"0"
        while True:
            cursor, page = await self._ledger.read(_SCAN, cursor)
            keys = (records.load(AccessKey, data) for data in page[1::2])
            found |= {key.id: key for key in keys if user in (None, key.user)}
            if cursor == b"0":
                return sorted(found.values(), key=lambda key: (key.created, key.id))
