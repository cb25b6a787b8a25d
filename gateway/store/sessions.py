"""The part of a browser's session that is not in its cookie. Losing it ends the session."""

import math

from gateway.store.redis.client import RedisClient


class SessionStore:
    def __init__(self, client: RedisClient) -> None:
        self._client = client

    async def put(self, session_id: str, sealed: str, seconds: float) -> None:
        await self._client.command("SET", self._key(session_id), sealed, "EX", math.ceil(seconds))

    async def get(self, session_id: str) -> str:
        """Empty if there is none."""
        sealed: bytes | None = await self._client.command("GET", self._key(session_id))
        return (sealed or b"").decode("ascii", "replace")

    async def remove(self, session_id: str) -> None:
        await self._client.command("DEL", self._key(session_id))

    def _key(self, session_id: str) -> str:
        return self._client.key(f"session:{session_id}")
