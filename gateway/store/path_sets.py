"""Where reserved names lie on backends, since no gateway could find them by looking."""

from collections.abc import Callable
from contextlib import suppress

import orjson

from gateway.paths import Segments, is_segment
from gateway.refusals import Refusal
from gateway.store.files.names import escape_path, unescape_path
from gateway.store.redis.client import RedisClient, Script

_ADD = Script((), "redis.call('SADD', KEYS[1], ARGV[1])")


class PathSet:
    """A path that is added in an outage is entered once the store is back.

    Backends are asked to delete at these paths, so only those whose last name `fits` are given out.
    """

    def __init__(self, client: RedisClient, key: str, fits: Callable[[str], bool]) -> None:
        self._client, self._key, self._fits = client, key, fits
        self._owed: set[Segments] = set()

    async def add(self, path: Segments) -> None:
        self._owed.add(path)
        await self.pay()

    async def pay(self) -> None:
        with suppress(Refusal):
            for path in list(self._owed):
                await self._client.run(_ADD, _member(path), keys=[self._key])
                self._owed.discard(path)

    async def remove(self, path: Segments) -> None:
        self._owed.discard(path)
        with suppress(Refusal):
            await self._client.command("SREM", self._client.key(self._key), _member(path))

    async def all(self) -> list[Segments]:
        """In an outage, those that this process has yet to enter."""
        found = set(self._owed)
        with suppress(Refusal):
            for member in await self._client.command("SMEMBERS", self._client.key(self._key)):
                with suppress(ValueError, TypeError, IndexError):
                    path = unescape_path(orjson.loads(member))
                    if all(map(is_segment, path)) and self._fits(path[-1]):
                        found.add(path)
        return sorted(found)


def _member(path: Segments) -> bytes:
    return orjson.dumps(escape_path(path))
