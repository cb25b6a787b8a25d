"""Access keys, of which only a digest is stored."""

import logging
import time
from contextlib import suppress
from dataclasses import dataclass, field

from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.store.redis import serialization
from gateway.store.redis.durable_state import DurableState, guarded

log = logging.getLogger(__name__)

# Memory is trusted for this long after a poll, so a revoked key stops within 2 s come what may.
FRESH = 1.5
REMEMBERED = 10_000
# Until then, the log can say that a key has expired rather than that it is unknown.
KEPT_EXPIRED = 30 * 86400
SWEEP = 3600.0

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
_SCAN = guarded("""
local page, found = redis.call('HSCAN', access_keys, ARGV[1], 'COUNT', 1000), {}
for n = 2, #page[2], 2 do
  if string.find(page[2][n], ARGV[2], 1, true) then found[#found + 1] = page[2][n] end
end
return {page[1], found}
""")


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

    @property
    def expired(self) -> bool:
        return self.expires is not None and self.expires <= time.time()


def _unless_damaged(data: bytes) -> AccessKey | None:
    """It opens nothing, and must not keep the others from being listed."""
    try:
        return serialization.parse(AccessKey, data)
    except ValueError:
        log.error("A stored access key is damaged, and is left out")
        return None


class AccessKeys:
    """Expired keys are returned like any other, until they are swept away."""

    def __init__(self, durable: DurableState) -> None:
        self._durable = durable
        self._generation = ""
        self._memory: dict[str, AccessKey] = {}

    async def add(self, key: AccessKey) -> None:
        if not await self._durable.write(_ADD, key.id, serialization.dump(key)):
            raise Refusal(Reason.CONFLICT, "A key with this id exists.")

    async def get(self, key_id: str) -> AccessKey | None:
        durable = self._durable
        if durable.keys_generation != self._generation or len(self._memory) >= REMEMBERED:
            self._generation, self._memory = durable.keys_generation, {}
        # An answer that a revocation overtakes lands in a dictionary that is no longer used.
        memory = self._memory
        if (
            key_id in memory
            and time.monotonic() < durable.polled + FRESH
            and durable.state != "lost"
        ):
            return memory[key_id]
        data = await durable.read(_GET, key_id)
        if not data:
            return None
        key = memory[key_id] = serialization.load(AccessKey, data)
        return key

    async def remove(self, key_id: str) -> bool:
        return bool(await self._durable.write(_REMOVE, key_id))

    async def list(self, user: str | None = None) -> list[AccessKey]:
        """Oldest first."""
        found: dict[str, AccessKey] = {}
        # Redis passes over the keys that do not mention the user, to spare us parsing them all.
        cursor, mention = b"0", b"" if user is None else serialization.dump(user)
        while True:
            cursor, page = await self._durable.read(_SCAN, cursor, mention)
            keys = filter(None, map(_unless_damaged, page))
            found |= {key.id: key for key in keys if user in (None, key.user)}
            if cursor == b"0":
                return sorted(found.values(), key=lambda key: (key.created, key.id))

    async def sweep(self) -> None:
        long_ago = time.time() - KEPT_EXPIRED
        with suppress(Refusal):
            for key in await self.list():
                if key.expires is not None and key.expires < long_ago:
                    await self.remove(key.id)
