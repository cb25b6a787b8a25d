"""The unfinished copies that lie on backends, so that any gateway can remove one that was left."""

from contextlib import suppress

import orjson

from gateway.dav.reserved import STAGING
from gateway.paths import Segments, is_segment
from gateway.refusals import Refusal
from gateway.store.files.names import escape_path, unescape_path
from gateway.store.redis.client import RedisClient, Script

_ADD = Script(["staging"], "redis.call('SADD', staging, ARGV[1])")


class StagedCopies:
    """A copy goes on in an outage, and is entered once the store is back."""

    def __init__(self, client: RedisClient) -> None:
        self._client = client
        self._owed: set[Segments] = set()

    async def add(self, path: Segments) -> None:
        self._owed.add(path)
        await self.pay()

    async def pay(self) -> None:
        with suppress(Refusal):
            for path in list(self._owed):
                await self._client.run(_ADD, _member(path))
                self._owed.discard(path)

    async def remove(self, path: Segments) -> None:
        self._owed.discard(path)
        with suppress(Refusal):
            await self._client.command("SREM", self._client.key("staging"), _member(path))

    async def all(self) -> list[Segments]:
        """Their backends are asked to delete these, so each must be named as such a copy is."""
        found = []
        for member in await self._client.command("SMEMBERS", self._client.key("staging")):
            with suppress(ValueError, TypeError, IndexError):
                path = unescape_path(orjson.loads(member))
                found += [path] * (all(map(is_segment, path)) and path[-1].startswith(STAGING))
        return found


def _member(path: Segments) -> bytes:
    return orjson.dumps(escape_path(path))
