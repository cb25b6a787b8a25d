"""A change that the backend and the store must both make, in an order that survives a crash."""

from collections import deque
from collections.abc import Awaitable, Callable

from gateway.refusals import Refusal

Step = Callable[[], Awaitable[None]]

WAITING = 1000


class RetryQueue:
    """Last steps that met an outage, to be repeated when it is over. Losing one is safe."""

    def __init__(self) -> None:
        self._steps: deque[Step] = deque(maxlen=WAITING)

    async def attempt(self, step: Step) -> None:
        try:
            await step()
        except Refusal:
            self._steps.append(step)

    async def retry(self) -> None:
        for _ in range(len(self._steps)):
            await self.attempt(self._steps.popleft())


class PendingChange:
    """Begun before the backend is asked; from then on both outcomes count as possible.

    Call `commit` after the backend's success and `abort` after its clear refusal. Neither raises.
    When the outcome is unknown, just drop the object: the doubt stays until a later change of
    that path settles it.
    """

    def __init__(self, steps: tuple[RetryQueue, Step, Step] | None = None) -> None:
        self._steps = steps

    async def commit(self) -> None:
        steps, self._steps = self._steps, None
        if steps:
            await steps[0].attempt(steps[1])

    async def abort(self) -> None:
        steps, self._steps = self._steps, None
        if steps:
            await steps[0].attempt(steps[2])
