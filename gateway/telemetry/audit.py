"""The audit log. A request only appends to a list; the rest is done a batch at a time."""

import asyncio
import getpass
import logging
import secrets
import time
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from gateway.problems import Mistake
from gateway.refusals import Reason
from gateway.telemetry.lines import as_json, as_text, entry
from gateway.telemetry.metrics import Metrics
from gateway.telemetry.record import BY_COMMAND, Record, is_refusal
from gateway.telemetry.redaction import redact
from gateway.telemetry.sink import Sink, Unwritten, Writer

log = logging.getLogger(__name__)

_STDOUT, _STDERR = 1, 2
_DELAY = 0.1  # each batch costs two thread switches and a handful of system calls
_BATCH = 256  # encoding this many holds the loop for about a millisecond
_CLOSING_PATIENCE = 3.0


def open_sink(path: Path | None) -> Sink:
    """The configured `audit_log`, or standard output."""
    try:
        return Sink(path or _STDOUT)
    except OSError as error:
        raise Mistake(
            f"cannot open the audit log {path or 'on standard output'}: {error.strerror}",
            "`audit_log` must name a file in a folder that this user may write to",
        ) from None


class AuditLog:
    """`on_refusal` is handed the JSON and the id of each refused request."""

    def __init__(
        self, sink: Sink, metrics: Metrics, on_refusal: Callable[[bytes, str], None]
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._readable = sink.is_terminal()
        self._writer = Writer(sink, self._report)
        self._metrics = metrics
        self._on_refusal = on_refusal
        self._batch: list[Record] = []
        self._timer: asyncio.TimerHandle | None = None

    @property
    def lost(self) -> int:
        return self._writer.lost

    def emit(self, record: Record) -> None:
        self._batch.append(record)
        if self._timer is None:
            self._timer = self._loop.call_later(_DELAY, self.flush)
        elif len(self._batch) == _BATCH:
            self._loop.call_soon(self.flush)

    def flush(self) -> None:
        if self._timer is None:
            return
        self._timer.cancel()
        batch, self._batch, self._timer = self._batch, [], None
        lines = [*map(_line, batch)]
        shown = [_readable(record) for record in batch] if self._readable else lines
        self._writer.submit(b"".join(shown), len(batch))
        self._metrics.observe(batch)
        for record, line in zip(batch, lines, strict=True):
            if is_refusal(record.decision, record.reason, record.status):
                self._on_refusal(line[:-1], record.request_id)

    async def close(self) -> None:
        self.flush()
        await asyncio.to_thread(self._writer.close, _CLOSING_PATIENCE)
        if self.lost:
            log.error("%d audit records were lost since start-up", self.lost)

    def _report(self, why: str | None) -> None:
        if why:
            log.error("audit records are being lost: %s", why)
        else:
            log.warning("the audit log is written again; %d records were lost so far", self.lost)


def _line(record: Record) -> bytes:
    line = as_json(entry(record))
    return redact(line.decode()).encode() if b"dgk" in line.lower() else line


def _readable(record: Record) -> bytes:
    return f"{redact(as_text(entry(record)))}\n".encode()


def record_change(
    audit_log: Path | None, action: str, change: dict[str, Any], path: str | None = None
) -> None:
    """Log what a command changed, under the name of the account that ran it. Raises Mistake.

    With no `audit_log` the line goes to standard error: standard output is the command's own.
    """
    record = Record(
        time.time(),
        secrets.token_hex(16),
        "CLI",
        user=operator(),
        action=action,
        path=path,
        decision="allow",
        reason=Reason.ADMIN,
        change=change,
    )
    if audit_log:
        with suppress(OSError):  # it may lie in a `state_dir` that no gateway has made yet
            audit_log.parent.mkdir(0o700)
    with closing(open_sink(audit_log) if audit_log else Sink(_STDERR)) as sink:
        try:
            sink.write(_readable(record) if sink.is_terminal() else _line(record))
        except Unwritten as error:
            raise Mistake(f"the change was made, but could not be logged: {error}") from None


def operator() -> str:
    """The prefix keeps it apart from users of the gateway, whose names hold no colon."""
    try:
        return BY_COMMAND + getpass.getuser()
    except (KeyError, OSError):  # a container's user often has no name
        return f"{BY_COMMAND}unknown"
