"""Whole lines onto a file or a pipe that other processes write to as well."""

import fcntl
import os
import select
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

BACKLOG = 32 * 2**20  # bytes: about 50,000 audit records


class Unwritten(Exception):
    """The last `lines` lines of a write did not arrive."""

    def __init__(self, lines: int, error: OSError) -> None:
        super().__init__(error.strerror)
        self.lines = lines


class Sink:
    """A path, which is followed through rotation, or a descriptor that is already open."""

    def __init__(self, target: Path | int) -> None:
        self._path = target if isinstance(target, Path) else None
        self._fd = _open(target) if isinstance(target, Path) else os.dup(target)
        self._torn = False

    def is_terminal(self) -> bool:
        return os.isatty(self._fd)

    def write(self, lines: bytes) -> None:
        """Blocks for as long as the disk or the reader does. Raises Unwritten."""
        data = memoryview(b"\n" + lines if self._torn else lines)
        done = 0
        try:
            self._follow()
            with _locked(self._fd):
                try:
                    while done < len(data):
                        done += _write_some(self._fd, data[done:])
                finally:
                    if done:
                        self._torn = done < len(data) and not self._take_back(bytes(data[:done]))
        except OSError as error:
            raise Unwritten(lines[done - len(data) :].count(b"\n"), error) from error

    def close(self) -> None:
        os.close(self._fd)

    def _follow(self) -> None:
        if self._path is None:
            return
        held = os.fstat(self._fd)
        with suppress(OSError):
            if os.path.samestat(held, self._path.stat()):
                return
        try:
            fd = _open(self._path)
        except OSError:
            if not held.st_nlink:
                raise
            return  # the rotated file is better than none
        os.close(self._fd)
        self._fd, self._torn = fd, False

    def _take_back(self, written: bytes) -> bool:
        """Remove the part of a line that a full disk let through, where that can be done."""
        part = len(written) - written.rfind(b"\n") - 1
        if part and self._path:
            with suppress(OSError):
                os.ftruncate(self._fd, os.fstat(self._fd).st_size - part)
                return True
        return not part


def _open(path: Path) -> int:
    # O_NONBLOCK: a FIFO with no reader is an error, not a start-up that hangs.
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NONBLOCK, 0o640)


def _write_some(fd: int, data: memoryview) -> int:
    try:
        return os.write(fd, data)
    except BlockingIOError:
        waiting = select.poll()
        waiting.register(fd, select.POLLOUT)
        waiting.poll()
        return 0


@contextmanager
def _locked(fd: int) -> Iterator[None]:
    """A pipe keeps a write whole only up to 4 KiB.

    A POSIX lock, unlike flock, also excludes workers that inherited one and the same descriptor.
    Where there are no locks, O_APPEND is all we have.
    """
    with suppress(OSError):
        fcntl.lockf(fd, fcntl.LOCK_EX)
    try:
        yield
    finally:
        with suppress(OSError):
            fcntl.lockf(fd, fcntl.LOCK_UN)


class Writer:
    """Feeds a sink from a thread of its own, so that `submit` never waits.

    Lines that do not fit the backlog, or that the sink refuses, are counted in `lost`.
    `report` hears why losses began, and None when they end.
    """

    def __init__(
        self, sink: Sink, report: Callable[[str | None], None], backlog: int = BACKLOG
    ) -> None:
        self.lost = 0
        self._sink = sink
        self._report = report
        self._room = backlog
        self._waiting: list[bytes] = []
        self._unwritten = 0
        self._losing = False
        self._closing = False
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._run, name="log-writer", daemon=True)
        self._thread.start()

    def submit(self, lines: bytes, count: int) -> None:
        with self._changed:
            if len(lines) > self._room:
                self._lose(count, "the disk or the reader is too slow")
                return
            self._room -= len(lines)
            self._unwritten += count
            self._waiting.append(lines)
            self._changed.notify()

    def close(self, patience: float) -> None:
        """Write what is left, or give it up after `patience` seconds."""
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(patience)
        with self._changed:
            if self._unwritten:
                self._lose(self._unwritten, "stopping while the disk or the reader is stalled")

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closing)
                batch, count, self._waiting = self._waiting, self._unwritten, []
            if not batch:
                self._sink.close()
                return
            self._write(b"".join(batch), count)

    def _write(self, lines: bytes, count: int) -> None:
        lost_before, failure = self.lost, None
        try:
            self._sink.write(lines)
        except Unwritten as error:
            failure = error
        with self._changed:
            self._room += len(lines)
            self._unwritten -= count
            if failure:
                self._lose(failure.lines, str(failure))
            elif self._losing and self.lost == lost_before:
                self._losing = False
                self._report(None)

    def _lose(self, count: int, why: str) -> None:
        self.lost += count
        if not self._losing:
            self._losing = True
            self._report(why)
