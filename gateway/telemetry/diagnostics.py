"""The operational log: standard error, so that it never mixes with audit records."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gateway.problems import printable
from gateway.telemetry.redaction import redact
from gateway.telemetry.sink import Sink, Writer

_STDERR = 2


class _Format(logging.Formatter):
    converter = staticmethod(time.gmtime)

    def __init__(self) -> None:
        layout = "%(asctime)s.%(msecs)03dZ %(levelname)s [%(process)d] %(message)s"
        super().__init__(layout, "%Y-%m-%dT%H:%M:%S")

    def format(self, record: logging.LogRecord) -> str:
        # Later lines are indented, so that no quoted text can pass for an entry of its own.
        return "\n  ".join(map(printable, redact(super().format(record)).split("\n")))


class _QueuedHandler(logging.Handler):
    def __init__(self, writer: Writer) -> None:
        super().__init__()
        self._writer = writer

    def emit(self, record: logging.LogRecord) -> None:
        try:
            self._writer.submit(f"{self.format(record)}\n".encode(), 1)
        except Exception:
            self.handleError(record)


def log_to_stderr() -> None:
    """Our own news, and the warnings of libraries."""
    _install(logging.StreamHandler())
    logging.getLogger().setLevel(logging.WARNING)
    logging.getLogger("gateway").setLevel(logging.INFO)
    logging.captureWarnings(True)


@contextmanager
def logging_in_background() -> Iterator[None]:
    """While requests are served: standard error may be on the very disk that has stalled."""
    writer = Writer(Sink(_STDERR), lambda _why: None, backlog=2**20)
    _install(_QueuedHandler(writer))
    try:
        yield
    finally:
        _install(logging.StreamHandler())
        writer.close(patience=1.0)


def _install(handler: logging.Handler) -> None:
    handler.setFormatter(_Format())
    logging.getLogger().handlers = [handler]
