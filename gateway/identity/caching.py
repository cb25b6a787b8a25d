"""Two ways not to repeat slow work: remember its result, and join it while it runs."""

import asyncio
import secrets
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Hashable
from hashlib import blake2b
from random import uniform
from time import monotonic
from typing import Any, Generic, TypeVar

V = TypeVar("V")

_KEYED = blake2b(key=secrets.token_bytes(32), digest_size=24)


def keyed_digest(secret: str) -> bytes:
    """Stands for `secret` in this process, so that what is remembered holds no password."""
    digest = _KEYED.copy()
    digest.update(secret.encode("utf-8", "surrogatepass"))
    return digest.digest()


def renewal_time(until: float) -> float:
    """When to ask again about what is in use and lasts `until` then.

    At random, so that those who logged in together after a restart do not renew together.
    """
    return until - (until - monotonic()) * uniform(0.15, 0.4)


class TtlCache(Generic[V]):
    """Values with a fixed lifetime, which reading does not extend. The oldest make room."""

    def __init__(self, size: int = 50_000) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, tuple[float, V]] = OrderedDict()

    def get(self, key: Hashable) -> V | None:
        entry = self._entries.get(key)
        return entry[1] if entry is not None and entry[0] > monotonic() else None

    def put(self, key: Hashable, value: V, seconds: float) -> None:
        entries, now = self._entries, monotonic()
        entries.pop(key, None)
        while entries and (len(entries) >= self._size or next(iter(entries.values()))[0] <= now):
            entries.popitem(last=False)
        entries[key] = (now + seconds, value)

    def forget(self, key: Hashable) -> None:
        self._entries.pop(key, None)


class SingleFlight(Generic[V]):
    """Callers with the same key share one run, which none of them can cancel for the others."""

    def __init__(self) -> None:
        self._running: dict[Hashable, asyncio.Task[V]] = {}

    def start(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, V]]) -> asyncio.Task[V]:
        task = self._running.get(key)
        if task is None or task.done():
            task = self._running[key] = asyncio.create_task(work())
            task.add_done_callback(lambda done: self._land(key, done))
        return task

    async def join(self, key: Hashable, work: Callable[[], Coroutine[Any, Any, V]]) -> V:
        return await asyncio.shield(self.start(key, work))

    async def cancel(self) -> None:
        for task in self._running.values():
            task.cancel()
        await asyncio.gather(*self._running.values(), return_exceptions=True)

    def _land(self, key: Hashable, task: asyncio.Task[V]) -> None:
        if self._running.get(key) is task:
            del self._running[key]
        if not task.cancelled():
            task.exception()  # Those who waited have it; asyncio need not report it again.
