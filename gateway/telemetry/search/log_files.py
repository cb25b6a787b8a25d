"""The files of one search: open, and the oldest first.

All are opened before any is read, so that a rotation during the search renames and removes
nothing under it.
"""

import math
import os
import resource
import stat
import sys
from collections.abc import Generator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from io import BufferedReader
from itertools import islice
from pathlib import Path

from gateway.telemetry.search.query import instant, parse, text_of
from gateway.telemetry.search.reading import UnreadableLog, read_blocks
from gateway.telemetry.search.rotation import Rotations, common_log, rotations

STDIN = Path("-")

_SAMPLE = 50  # records at the start of a file. One alone may be a request that took hours
_SAMPLE_BLOCKS = 4
_CLOCK_SKEW = 3600  # between a gateway and the file server that dates its log
_ATTEMPTS = 3


@dataclass(frozen=True)
class LogFile:
    path: Path
    stream: BufferedReader
    status: os.stat_result
    rotated: bool = False  # it was found by its name, and not asked for
    first_line: bytes = b""
    begins: float | None = None  # when its first records were written

    @property
    def size(self) -> int | None:
        """None for a pipe."""
        return self.status.st_size if stat.S_ISREG(self.status.st_mode) else None

    @property
    def position(self) -> int:
        return 0 if self.size is None else os.lseek(self.stream.fileno(), 0, os.SEEK_CUR)

    def ends_before(self, time: float) -> bool:
        """By the date of the file, unless its records show that date to be false."""
        latest = self.status.st_mtime + _CLOCK_SKEW
        return self.begins is not None and self.begins <= latest < time

    def blocks(self) -> Generator[bytes, None, None]:
        """Raises UnreadableLog."""
        yield from read_blocks(self.stream)
        if os.fstat(self.stream.fileno()).st_size < (self.size or 0):
            raise UnreadableLog("it was truncated during the search, so search again")


@dataclass
class LogSet:
    """`faults` say what cannot be read, and `notes` what else is left out."""

    files: list[LogFile] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def fault(self, path: Path, why: object) -> None:
        self.faults.append(f"cannot read {path}: {getattr(why, 'strerror', None) or why}")


def open_named(paths: Sequence[Path], stack: ExitStack) -> LogSet:
    """Just these, in this order. The files of one log, which a shell sorts badly, go by age."""
    found = _open_all(paths, stack)
    if log := common_log([path.name for path in paths]):
        found.files.sort(key=lambda file: math.inf if file.path.name == log else _age(file))
    named = set(map(os.path.realpath, paths))
    opened = (file.path for file in found.files if file.path != STDIN)
    for path in [path for path in opened if log in (None, path.name)]:
        with suppress(OSError):
            older = map(path.with_name, _beside(path).older)
            if left := [each for each in older if os.path.realpath(each) not in named]:
                found.notes.append(f"Rotated files such as {left[-1]} are read only if named.")
    return found


def open_rotated(log: Path, stack: ExitStack) -> LogSet:
    """A log, and the older files beside it."""
    with suppress(OSError):  # opening it will say why
        log = Path(os.path.realpath(log)) if log.is_symlink() else log
    for attempts_left in reversed(range(_ATTEMPTS)):
        with ExitStack() as attempt:
            try:
                beside = _beside(log)
                found = _open_generations(log, beside, attempt)
                steady = beside == _beside(log) and all(map(_is_in_place, found.files))
            except OSError as error:
                found, steady = _open_all([log], attempt), True
                if found.files:
                    found.fault(log.parent, f"{error.strerror}, so no rotated file was found")
            if steady or not attempts_left:
                stack.push(attempt.pop_all())
                break
    if not steady:
        found.fault(log, "it is being rotated, so search again")
    return found


def _beside(log: Path) -> Rotations:
    return rotations(log.name, (each.name for each in log.parent.iterdir()))


def _is_in_place(file: LogFile) -> bool:
    try:
        return os.path.samestat(file.status, file.path.stat())
    except FileNotFoundError:
        return False


def _open_generations(log: Path, beside: Rotations, stack: ExitStack) -> LogSet:
    found = _open_all([log.with_name(name) for name in beside.older], stack, rotated=True)
    found.files.sort(key=_age)
    # After a rotation there may be no log until the next request.
    if log.exists() or not beside.older:
        live = _open_all([log], stack)
        found.files += live.files
        found.faults += live.faults
    _drop_copies(found)
    found.notes += [f"Rotation {number} of {log} is missing." for number in beside.missing]
    found.notes += [
        f"{log.with_name(name)} was not read: it is not named like a rotated file."
        for name in beside.lookalikes
    ]
    return found


def _drop_copies(found: LogSet) -> None:
    """While a file is compressed or copied, two files begin with the same record."""
    fullest: dict[bytes, LogFile] = {}
    by_name = {file.path.name: file for file in found.files if file.rotated}
    for file in sorted(found.files, key=lambda file: (file.rotated, -(file.size or 0))):
        if file.first_line:
            kept = fullest.setdefault(file.first_line, file)
        else:  # a compressor that has only just begun
            kept = by_name.get(file.path.stem, file)
        if kept is not file:
            found.files.remove(file)
            found.notes.append(f"{file.path} was not read: it is a copy of {kept.path.name}.")


def _age(file: LogFile) -> float:
    return -math.inf if file.begins is None else file.begins


def _make_room(files: int) -> None:
    """A year of hourly files is beyond the usual soft limit of descriptors."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft >= 0:
        wanted = soft + files  # since any number below the limit may be open already
        with suppress(OSError, ValueError):  # each file that is too many is then reported
            resource.setrlimit(
                resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
            )


def _open_all(paths: Sequence[Path], stack: ExitStack, rotated: bool = False) -> LogSet:
    _make_room(len(paths))
    found = LogSet()
    for path in paths:
        try:
            if rotated and not stat.S_ISREG(path.stat().st_mode):  # to open a FIFO is to wait
                raise UnreadableLog("it is not a file")
            found.files.append(_open(path, stack, rotated))
        except (OSError, UnreadableLog) as error:
            found.fault(path, error)
    return found


def _open(path: Path, stack: ExitStack, rotated: bool) -> LogFile:
    if path == STDIN and sys.stdin is None:
        raise UnreadableLog("standard input is closed")
    source = os.dup(sys.stdin.fileno()) if path == STDIN else path
    stream = stack.enter_context(open(source, "rb"))  # noqa: SIM115, PTH123
    status = os.fstat(stream.fileno())
    if path == STDIN or not stat.S_ISREG(status.st_mode):
        return LogFile(path, stream, status)
    # Through a reader of its own, whose buffer a decompressing program may leave stale.
    with open(stream.fileno(), "rb", closefd=False) as sample:
        records = _first_records(sample)
    os.lseek(stream.fileno(), 0, os.SEEK_SET)
    times = [time for _, time in records if time is not None]
    first_line = records[0][0] if records else b""
    return LogFile(path, stream, status, rotated, first_line, max(times, default=None))


def _first_records(stream: BufferedReader) -> list[tuple[bytes, float | None]]:
    """A fault is met again, and reported, when the file is searched."""
    with suppress(UnreadableLog), closing(read_blocks(stream)) as blocks:
        for block in islice(blocks, _SAMPLE_BLOCKS):
            entries = ((line, parse(line)) for line in block.split(b"\n"))
            records = ((line, instant(text_of(e, "time"))) for line, e in entries if e is not None)
            if sample := list(islice(records, _SAMPLE)):
                return sample
    return []
