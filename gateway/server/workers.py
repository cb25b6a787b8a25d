"""`workers: N`. gunicorn forks, watches and replaces the workers; each is a whole `Process`."""

import asyncio
import logging
import math
import os
import signal
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import uvloop
from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter
from gunicorn.errors import HaltServer
from gunicorn.glogging import Logger
from gunicorn.workers.base import Worker

from gateway.config.policy import load_groups, load_policy
from gateway.config.settings import Settings
from gateway.identity.management.config_check import check_auth
from gateway.problems import InvalidFile, Mistake
from gateway.server.process import Process
from gateway.server.sockets import Sockets
from gateway.server.tls import load_certificate
from gateway.telemetry.audit import open_sink
from gateway.telemetry.worker_metrics import WorkerMetrics

log = logging.getLogger(__name__)

_HUNG_AFTER = 60  # seconds without a turn of its loop, after which a worker is replaced
_CLOSING_TIME = 10  # on top of `shutdown_grace`, to flush the log and close the store
_RETRY = 2.0


@dataclass(frozen=True)
class _WorkerSetup:
    settings: Settings
    sockets: Sockets
    announce: Callable[[], None]
    last_to_start: Callable[[], bool]
    metrics_folder: Path

    def worker_metrics(self, worker: Worker) -> WorkerMetrics:
        return WorkerMetrics(self.metrics_folder, worker.age)


def supervise(settings: Settings, sockets: Sockets, announce: Callable[[], None]) -> None:
    """Until told to stop."""
    _check_files(settings)
    with (
        tempfile.TemporaryDirectory(prefix="davgate-metrics-") as metrics_folder,
        _countdown(settings.workers) as last_to_start,
    ):
        setup = _WorkerSetup(settings, sockets, announce, last_to_start, Path(metrics_folder))
        master = _Master(_Application(setup))
        try:
            master.run()
        except SystemExit as end:
            if end.code:
                raise Mistake("the workers could not start", "see the lines above") from None


@contextmanager
def _countdown(count: int) -> Iterator[Callable[[], bool]]:
    """A function that is true only on its `count`th call, whichever forked processes make them.

    Until then a worker may yet fail, and stop the gateway. No lock is held that a killed worker
    could leave behind: each call takes one byte from a pipe.
    """
    reader, writer = os.pipe()
    try:
        with os.fdopen(writer, "wb") as tokens:
            tokens.write(b"." * (count - 1) + b"!")
        yield lambda: os.read(reader, 1) == b"!"
    finally:
        os.close(reader)


def _check_files(settings: Settings) -> None:
    """So that a mistake is told once, and not by every worker."""
    groups = load_groups(settings.auth.htgroup)
    load_policy(settings.policy, groups)
    if settings.shadow_policy:
        load_policy(settings.shadow_policy, groups)
    if settings.tls:
        load_certificate(settings.tls)
    if problems := check_auth(settings.auth)[0]:
        raise InvalidFile(problems)
    open_sink(settings.audit_log).close()


class _Application(BaseApplication):  # type: ignore[misc]
    def __init__(self, job: _WorkerSetup) -> None:
        self.job = job
        super().__init__()

    def load_config(self) -> None:
        options = {
            "workers": self.job.settings.workers,
            "worker_class": _Worker,
            "logger_class": _Logger,
            "timeout": _HUNG_AFTER,
            "graceful_timeout": math.ceil(self.job.settings.shutdown_grace) + _CLOSING_TIME,
            "control_socket_disable": True,
            "child_exit": self._retire,
        }
        for name, value in options.items():
            self.cfg.set(name, value)

    def load(self) -> _WorkerSetup:
        return self.job

    def _retire(self, _master: Arbiter, worker: Worker) -> None:
        with suppress(OSError):
            self.job.worker_metrics(worker).retire()


class _Logger(Logger):  # type: ignore[misc]
    def setup(self, cfg: Any) -> None:
        """gunicorn's warnings join our own log, in our own format."""
        self.error_log.propagate = True


class _Master(Arbiter):  # type: ignore[misc]
    def __init__(self, application: _Application) -> None:
        super().__init__(application)
        self.LISTENERS = [application.job.sockets.public]
        self._stopping = False

    def stop(self, graceful: bool = True) -> None:
        self._stopping = True
        super().stop(graceful)

    def reap_workers(self) -> None:
        """A second worker that fails to boot would break off the stop that the first began."""
        try:
            super().reap_workers()
        except HaltServer:
            if not self._stopping:
                raise

    def handle_hup(self) -> None:
        """gunicorn would replace the workers, and cut the transfers that outlast the grace."""
        self.kill_workers(signal.SIGHUP)

    def handle_usr2(self) -> None:
        log.warning("SIGUSR2 is ignored: to upgrade, restart one replica at a time")

    def spawn_worker(self) -> int:
        try:
            return int(super().spawn_worker())
        except SystemExit as end:
            if os.getpid() == self.pid:
                raise
            # A worker must not unwind the master's stack, which would stop the embedded store.
            os._exit(end.code if isinstance(end.code, int) else 1)


class _Worker(Worker):  # type: ignore[misc]
    def init_signals(self) -> None:
        for number in self.SIGNALS:
            signal.signal(number, signal.SIG_DFL)
        for number in (signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
            signal.signal(number, signal.SIG_IGN)

    def run(self) -> None:
        uvloop.run(self._serve(self.wsgi))

    async def _serve(self, job: _WorkerSetup) -> None:
        process = Process()
        heartbeat = asyncio.create_task(self._beat(process))
        metrics = job.worker_metrics(self)
        while not process.stopping.is_set():
            try:
                await process.serve(
                    job.settings, job.sockets, job.announce, metrics, job.last_to_start
                )
            except (InvalidFile, Mistake) as error:
                log.error("this worker cannot start:\n%s", error)
                if self.age <= job.settings.workers:
                    raise SystemExit(Arbiter.WORKER_BOOT_ERROR) from None
                # A replacement has no last good file of its own, and the one from start-up may
                # allow too much by now. The other workers serve until the file is mended.
                await asyncio.sleep(_RETRY)
        heartbeat.cancel()

    async def _beat(self, process: Process) -> None:
        while os.getppid() == self.ppid:
            self.notify()
            await asyncio.sleep(1)
        log.error("the master process is gone: stopping")
        process.stopping.set()
