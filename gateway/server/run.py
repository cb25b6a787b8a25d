"""`davgate serve`."""

import logging
import resource
import signal
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress

import uvloop

from gateway.config.settings import Settings
from gateway.paths import encode
from gateway.server.process import Process
from gateway.server.sockets import Sockets, bound
from gateway.server.systemd import ServiceManager
from gateway.store.redis.embedded import embedded_server
from gateway.telemetry.diagnostics import log_to_stderr

log = logging.getLogger(__name__)

_ENOUGH_FILES = 2**20


def serve(settings: Settings, on_ready: Callable[[str], None] | None = None) -> None:
    """Run the gateway, from the main thread, until a signal stops it.

    `on_ready` is given the URL once requests are accepted. Raises InvalidFile or Mistake.
    """
    log_to_stderr()
    _raise_file_limit()
    manager = ServiceManager()
    # Until the loop takes over: the default actions would leave the embedded store behind.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))

    with ExitStack() as stack:
        sockets = stack.enter_context(bound(settings))
        if settings.redis is None:
            stack.enter_context(embedded_server(settings.state_dir))
        stack.callback(signal.signal, signal.SIGTERM, signal.SIG_IGN)  # we are stopping already

        def announce() -> None:
            admin = f", admin on {sockets.admin_url}" if sockets.admin_url else ""
            base = encode(settings.base_path, slash=True) if settings.base_path else ""
            log.info("listening on %s%s%s", sockets.url, base, admin)
            manager.report_ready()
            if on_ready:
                on_ready(sockets.url)

        if settings.workers == 1:
            uvloop.run(_serve_alone(settings, sockets, announce))
        else:
            from gateway.server.workers import supervise

            supervise(settings, sockets, announce)
    log.info("stopped")


async def _serve_alone(settings: Settings, sockets: Sockets, announce: Callable[[], None]) -> None:
    await Process().serve(settings, sockets, announce)


def _raise_file_limit() -> None:
    """Each request holds two sockets, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _ENOUGH_FILES if hard == resource.RLIM_INFINITY else hard
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
