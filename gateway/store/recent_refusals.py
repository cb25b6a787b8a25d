"""The latest refusals of all replicas, for the console. The audit log is the full record."""

from collections import deque
from contextlib import suppress
from typing import Any

import orjson

from gateway.refusals import Refusal
from gateway.store.redis.client import RedisClient, Script

KEPT = 2000
BATCH = 200
LARGEST = 16_384

_PUSH = Script(
    ["refusals"],
    f"redis.call('LPUSH', refusals, unpack(ARGV)) redis.call('LTRIM', refusals, 0, {KEPT - 1})",
)
_FIND = Script(
    ["refusals"],
    """
for _, item in ipairs(redis.call('LRANGE', refusals, 0, -1)) do
  if string.sub(item, 1, #ARGV[1]) == ARGV[1] then return item end
end
""",
)


def _record(item: bytes) -> dict[str, Any]:
    record: dict[str, Any] = orjson.loads(item.partition(b"\0")[2])
    return record


class RecentRefusals:
    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._unsent: deque[bytes] = deque(maxlen=BATCH)

    def push(self, record_json: bytes, request_id: str) -> None:
        if len(record_json) <= LARGEST:
            self._unsent.append(request_id.encode() + b"\0" + record_json)

    async def flush(self) -> None:
        if self._unsent and not self._client.fault:
            batch, self._unsent = self._unsent, deque(maxlen=BATCH)
            with suppress(Refusal):
                await self._client.run(_PUSH, *batch)

    async def recent(self, limit: int) -> list[dict[str, Any]]:
        """Newest first."""
        if limit < 1:
            return []
        await self.flush()
        items = await self._client.command(
            "LRANGE", self._client.key("refusals"), 0, min(limit, KEPT) - 1
        )
        return [_record(item) for item in items]

    async def find(self, request_id: str) -> dict[str, Any] | None:
        await self.flush()
        item = await self._client.run(_FIND, request_id + "\0")
        return _record(item) if item else None
