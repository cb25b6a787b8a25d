"""The shared tier of the decision cache. It may forget or fail, but never answers wrongly."""

import hashlib
import time
from contextlib import suppress

from gateway.refusals import Refusal
from gateway.store.link import Link, Script

# A key maps to one of this many slots and evicts what was there. That bounds the cache without
# an eviction policy, which would endanger the durable keys beside it.
SLOTS = 1 << 18
LIFETIME = 600
DEADLINE = 0.1
REST = 1.0
BATCH = 500

_PUT = Script(
    (), f"for n, key in ipairs(KEYS) do redis.call('SET', key, ARGV[n], 'EX', {LIFETIME}) end"
)


def _slot(key: str) -> tuple[str, bytes]:
    """The slot's name, and the tag that shows whose value it holds."""
    tag = hashlib.sha256(key.encode()).digest()
    return f"decision:{int.from_bytes(tag[:4]) % SLOTS:x}", tag


class Decisions:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._unsent: dict[str, bytes] = {}
        self._rest_until = 0.0

    async def get(self, key: str) -> bytes | None:
        """Never raises. After one slow answer, Redis is left alone for a while."""
        if self._link.fault or time.monotonic() < self._rest_until:
            return None
        slot, tag = _slot(key)
        try:
            data: bytes | None = await self._link.command(
                "GET", self._link.key(slot), timeout=DEADLINE
            )
        except Refusal:
            self._rest_until = time.monotonic() + REST
            return None
        return data[len(tag) :] if data and data.startswith(tag) else None

    def put(self, key: str, value: bytes) -> None:
        if len(self._unsent) < BATCH:
            slot, tag = _slot(key)
            self._unsent[slot] = tag + value

    async def flush(self) -> None:
        if self._unsent:
            batch, self._unsent = self._unsent, {}
            with suppress(Refusal):
                await self._link.run(_PUT, *batch.values(), keys=list(batch))
