"""/healthz, /readyz and /metrics. They need no login, so keep `admin_listen` private."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, Protocol

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, ProcessCollector

from gateway.telemetry.metrics import Sample, render
from gateway.telemetry.worker_metrics import WorkerMetrics

log = logging.getLogger(__name__)

_POST_EVERY = 1.0
_PROBE_EVERY = 5.0
_PROBE_PATIENCE = 2.0
_PROCESS_GAUGES = {
    "process_resident_memory_bytes": "resident_memory_bytes",
    "process_open_fds": "open_fds",
}


class Monitored(Protocol):
    """What the admin port reports on."""

    @property
    def obstacle(self) -> str | None:
        """Why it should be sent no requests."""

    def summary(self) -> dict[str, Any]: ...

    def samples(self) -> Iterator[Sample]:
        """Of this worker alone: to be summed over all of them."""

    def shared_samples(self) -> Iterator[Sample]:
        """The same in every worker."""

    def probe_backends(self) -> Awaitable[dict[str, bool]]: ...


class Admin:
    """`worker_metrics` is where several workers meet; None with one."""

    def __init__(self, service: Monitored, worker_metrics: WorkerMetrics | None) -> None:
        self._service = service
        self._worker_metrics = worker_metrics
        self._posting = asyncio.Lock()
        self._backends = _BackendProbe(service.probe_backends)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="Use GET.\n", headers={"Allow": "GET, HEAD"})
        match request.path:
            case "/healthz":
                return web.Response(text="ok\n")
            case "/readyz":
                return self._readiness()
            case "/metrics":
                return await self._metrics()
        return web.Response(status=404, text="Try /healthz, /readyz or /metrics.\n")

    def _readiness(self) -> web.Response:
        """An outage of the store or of a backend is no obstacle. All replicas share them, so it
        would take away every replica, and with them the requests that still work."""
        obstacle = self._service.obstacle
        state = {"ready": obstacle is None, **self._service.summary()}
        if obstacle is None:
            return web.json_response(state)
        return web.json_response(state | {"why": obstacle}, status=503)

    async def keep_posting(self) -> None:
        """Never returns."""
        while True:
            await self.post()
            await asyncio.sleep(_POST_EVERY)

    async def post(self) -> None:
        if self._worker_metrics:
            async with self._posting:
                try:
                    await asyncio.to_thread(self._worker_metrics.post, self._own_samples())
                except OSError as error:
                    log.debug("metrics not posted: %s", error)

    async def _metrics(self) -> web.Response:
        backends = await self._backends.latest()
        await self.post()
        samples = (
            await asyncio.to_thread(self._worker_metrics.read_all)
            if self._worker_metrics
            else self._own_samples()
        )
        samples += self._service.shared_samples()
        samples += (Sample("backend_up", {"mount": path}, up) for path, up in backends.items())
        page = await asyncio.to_thread(render, samples)
        return web.Response(body=page, headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    def _own_samples(self) -> list[Sample]:
        return [*self._service.samples(), *_process_samples()]

    async def close(self) -> None:
        self._backends.cancel()
        await self.post()


def _process_samples() -> Iterator[Sample]:
    yield Sample("workers", {}, 1)
    yield Sample("cpu_seconds_total", {}, time.process_time())
    for metric in ProcessCollector(registry=None).collect():
        if metric.name in _PROCESS_GAUGES:
            yield Sample(_PROCESS_GAUGES[metric.name], {}, metric.samples[0].value)


class _BackendProbe:
    """Backends are probed only for a scrape, and a stalled one does not stall the scrape."""

    def __init__(self, probe: Callable[[], Awaitable[dict[str, bool]]]) -> None:
        self._probe = probe
        self._task: asyncio.Task[None] | None = None
        self._finished = -math.inf
        self._result: dict[str, bool] = {}

    async def latest(self) -> dict[str, bool]:
        if self._task is None and time.monotonic() - self._finished > _PROBE_EVERY:
            self._task = asyncio.create_task(self._refresh())
        if self._task:
            await asyncio.wait([self._task], timeout=_PROBE_PATIENCE)
        return self._result

    async def _refresh(self) -> None:
        try:
            self._result = await self._probe()
        finally:
            self._task, self._finished = None, time.monotonic()

    def cancel(self) -> None:
        if self._task:
            self._task.cancel()
