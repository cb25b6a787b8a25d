"""The kinds of state that the store keeps by path. Runtime `rules` come by way of their gate."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable

from gateway.store.connect import Store
from gateway.store.journal import PAGE, Step
from gateway.store.rule_records import MEMORY
from gateway.tracking import marks, owners, properties
from gateway.tracking.carriers import tell_carriers
from gateway.tracking.write import Known, Write

_KINDS = (marks.steps, owners.steps)  # a folder's owner comes last, as it settles all below


async def stage(
    store: Store, write: Write, note: Callable[[], Awaitable[bytes]], *, files: bool = True
) -> None:
    """`note` is asked for only if there is anything to settle. Without `files`, owners and marks
    stay as they are."""
    if store.properties.in_use or write.set_time:
        async for steps in properties.steps(write, store.properties):
            if steps:
                await store.journal.stage(write.number, steps, await note())
    if not files:
        return
    async for steps in _pages(store, write):
        await store.journal.stage(write.number, steps, await note())
        for end, path in enumerate(write.paths):
            own = [step for step in steps if step.end == end]
            await tell_carriers(store.journal, path, own, {write.number})


async def _pages(store: Store, write: Write) -> AsyncIterator[list[Step]]:
    ends = [*(each.path for each in write.arrivals), write.source or write.vacated or ()]
    known, page = Known(*await store.files.along(ends, time.time() - MEMORY)), list[Step]()
    for kind in _KINDS:
        async for steps in kind(write, known, store.files):
            if len(page := page + steps) >= PAGE:
                yield page
                page = []
    if page or (write.source is not None and write.vacated is None):  # others add to a copy's
        yield page
