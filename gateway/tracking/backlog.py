"""Writes that were made while the store was down. Their properties follow once it is back."""

import asyncio
import logging
from collections import deque
from contextlib import suppress
from dataclasses import replace

from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.store.journal import Outcome
from gateway.store.redis.durable_state import POLL
from gateway.tracking import properties
from gateway.tracking.write import Write

log = logging.getLogger(__name__)

_MOST = 100_000


class Backlog:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._writes: deque[Write] = deque()

    def __bool__(self) -> bool:
        """Later writes must then queue too, or they would overtake."""
        return bool(self._writes)

    def add(self, write: Write) -> None:
        if len(self._writes) < _MOST:
            self._writes.append(write)
        if len(self._writes) == _MOST - 1:
            log.warning("Properties will not follow further writes until the store is back")

    async def run(self) -> None:
        """Never returns."""
        while True:
            await asyncio.sleep(POLL)
            try:
                await self._work_off()
            except Exception:
                log.exception("The properties of %s could not follow", self._writes.popleft().paths)

    async def _work_off(self) -> None:
        with suppress(Refusal):
            while self._writes and self._store.state == "up":
                if self._store.properties.in_use or self._writes[0].set_time:
                    await self._follow(self._writes[0])
                self._writes.popleft()

    async def _follow(self, write: Write) -> None:
        store, outcomes = self._store, ""
        ticket = await store.journal.take(write.paths)
        try:
            async for steps in properties.steps(replace(write, number=ticket), store.properties):
                await store.journal.stage(ticket, steps)
            outcomes = Outcome.DONE * len(write.paths)
        except Refusal as refusal:
            if refusal.reason is not Reason.OVER_QUOTA:
                raise
        finally:
            await store.journal.finish(ticket, outcomes)
