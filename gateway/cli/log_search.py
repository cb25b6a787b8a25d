"""The work of `davgate logs`: going through the files, and saying what that covered."""

from collections import deque
from collections.abc import Iterator
from contextlib import closing
from difflib import get_close_matches
from pathlib import Path

import click

from gateway.cli.log_hints import filter_hints
from gateway.cli.policy.output import count
from gateway.cli.progress import ProgressLine
from gateway.dates import write_instant
from gateway.problems import Mistake, printable
from gateway.telemetry.search import Filter, LogEntry
from gateway.telemetry.search.following import follow
from gateway.telemetry.search.log_files import LogFile, LogSet
from gateway.telemetry.search.reading import UnreadableLog
from gateway.telemetry.search.scan import Scan


class LogSearch:
    """Matches come a batch at a time, oldest first."""

    def __init__(self, logs: LogSet, wanted: Filter, progress: ProgressLine) -> None:
        self._logs, self._scan, self._progress = logs, Scan(wanted), progress
        since = wanted.since
        self._files = [f for f in logs.files if since is None or not f.ends_before(since)]
        self._read: list[LogFile] = []

    def every(self) -> Iterator[list[LogEntry]]:
        for file in self._files:
            yield from self._matches(file)

    def last(self, number: int) -> Iterator[list[LogEntry]]:
        """Goes back only through as many files as that takes."""
        found: list[LogEntry] = []
        for file in reversed(self._files):
            tail: deque[LogEntry] = deque(maxlen=number - len(found))
            for batch in self._matches(file, tail.maxlen):
                tail += batch
            found[:0] = tail
            if len(found) == number:
                break
        yield found

    def _matches(self, file: LogFile, last: int | None = None) -> Iterator[list[LogEntry]]:
        scan, logs = self._scan, self._logs
        records, skipped = scan.records, scan.skipped
        try:
            with closing(file.blocks()) as blocks:
                for block in blocks:
                    if found := scan.find(block, last):
                        yield found
                    if self._progress.is_due:
                        self._progress.show(self._how_far(file))
        except UnreadableLog as error:
            read = scan.records - records
            logs.fault(file.path, f"{error}, after {count(read, 'record')}" if read else error)
        else:
            if file.rotated and scan.records == records and scan.skipped > skipped:
                scan.skipped = skipped
                logs.fault(
                    file.path, "it contains no audit record, or is compressed in another way"
                )
        self._read.append(file)

    def _how_far(self, file: LogFile) -> str:
        text = f"{count(self._scan.records, 'record')} searched, now in {file.path.name}"
        sizes = [each.size for each in self._files]
        if None in sizes:
            return text
        done = sum(each.size or 0 for each in self._read) + file.position
        return f"{min(1, done / (sum(filter(None, sizes)) or 1)):.0%}: {text}"

    def report(self) -> None:
        """On standard error. Raises Mistake if something could not be read."""
        self._progress.clear()
        faults = self._logs.faults
        lines = [*self._coverage(), *self._logs.notes, *_misspellings(self._scan)]
        if skipped := self._scan.skipped:
            lines.append(f"Lines skipped because they are not audit records: {skipped}")
        for line in (*lines, *(f"Error: {fault}" for fault in faults[:-1])):
            click.echo(printable(line), err=True)
        if faults:
            hint = "the answer above is from the rest of the log" if self._scan.records else ""
            raise Mistake(printable(faults[-1]), hint)

    def _coverage(self) -> Iterator[str]:
        scan, since = self._scan, self._scan.wanted.since
        if not self._logs.files:
            return
        period = " from {} to {}".format(*map(write_instant, scan.period)) if scan.period else ""
        files = count(len(self._read), "file")
        yield f"Searched {count(scan.records, 'record')}{period}, in {files}."
        if unneeded := len(self._files) - len(self._read):
            yield f"Left out {count(unneeded, 'older file')}, as --limit was reached."
        if too_old := len(self._logs.files) - len(self._files):
            yield f"Left out {count(too_old, 'file')} last written before --since."
        if since is not None and scan.period and since < scan.period[0] and not unneeded + too_old:
            yield f"These files do not reach back to --since, which is {write_instant(since)}."


def _misspellings(scan: Scan) -> Iterator[str]:
    """An empty answer must not pass for proof that nobody did it."""
    user, names = scan.wanted.user, scan.names.get("user", set())
    if user and not scan.matched and user not in names:
        known = {name.lower(): name for name in sorted(names) if name}
        if close := get_close_matches(user.lower(), known, n=1):
            yield f"No record has the user {user!r}; did you mean {known[close[0]]!r}?"
    yield from filter_hints(scan.wanted)


def followed(path: Path, wanted: Filter, recent: int) -> Iterator[list[LogEntry]]:
    """The last `recent` matches near the end of the file, and then each new one."""
    scan = Scan(wanted)
    try:
        with closing(follow(path)) as blocks:
            yield scan.find(next(blocks), recent)
            yield from map(scan.find, blocks)
    except OSError as error:
        raise Mistake(printable(f"cannot read {path}: {error.strerror or error}")) from None
