"""The homes that are known to have existed, each by its URL on the backend."""

from gateway.store.redis.client import RedisClient

_KEY = "homes"


class KnownHomes:
    """Both methods raise Refusal in an outage."""

    def __init__(self, client: RedisClient) -> None:
        self._client = client

    async def has(self, url: str) -> bool:
        return bool(await self._client.command("HGET", self._client.key(_KEY), url))

    async def add(self, url: str) -> None:
        await self._client.command("HSET", self._client.key(_KEY), url, 1)
