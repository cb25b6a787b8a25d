"""Small texts that are pleasant to have and safe to lose. No method raises."""

from contextlib import suppress
from hashlib import sha256

from gateway.refusals import Refusal
from gateway.store.redis.client import BRIEF, RedisClient

LIFETIME = 30 * 86400
LARGEST = 64 * 1024


class TextCache:
    def __init__(self, client: RedisClient) -> None:
        self._client = client

    async def get(self, name: str) -> bytes | None:
        with suppress(Refusal):
            text: bytes | None = await self._client.command("GET", self._key(name), timeout=BRIEF)
            return text
        return None

    async def put(self, name: str, text: bytes) -> None:
        """One that is too large only removes its predecessor."""
        key = self._key(name)
        command = ("SET", key, text, "EX", LIFETIME) if len(text) <= LARGEST else ("DEL", key)
        with suppress(Refusal):
            await self._client.command(*command)

    def _key(self, name: str) -> str:
        return self._client.key("text:" + sha256(name.encode(errors="surrogatepass")).hexdigest())
