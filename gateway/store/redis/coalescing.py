"""One question to the store for all who ask it at the same time."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Coalesced(Generic[T]):
    """Each caller gets the outcome of a run of `work` that began after they asked. So it is as
    fresh as a run of their own would be."""

    def __init__(self, work: Callable[[], Awaitable[T]]) -> None:
        self._work = work
        self._waiting: list[asyncio.Future[T]] = []
        self._runs: set[asyncio.Task[None]] = set()

    def __call__(self) -> "asyncio.Future[T]":
        loop = asyncio.get_running_loop()
        if not self._waiting:
            self._runs.add(run := loop.create_task(self._run()))
            run.add_done_callback(self._runs.discard)
        self._waiting.append(outcome := loop.create_future())
        return outcome

    async def _run(self) -> None:
        waiting, self._waiting = self._waiting, []
        try:
            result = await self._work()
        except Exception as error:
            for each in waiting:
                if not each.done():
                    each.set_exception(error)
        else:
            for each in waiting:
                if not each.done():
                    each.set_result(result)
        finally:
            for each in waiting:
                each.cancel()
