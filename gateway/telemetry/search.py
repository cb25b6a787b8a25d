"""Reading the audit log back: files, filters and summaries."""

import gzip
import os
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from io import BufferedReader
from pathlib import Path
from typing import Any

import orjson

from gateway.paths import Segments, fold_path, within
from gateway.telemetry.record import LOGIN_FAILURES

LogEntry = dict[str, Any]

ANONYMOUS = "-"
_FOLLOW_POLL = 0.1
_TAIL = 256 * 1024


def is_refusal(decision: object, reason: object, status: object) -> bool:
    """Every WebDAV client begins with a login challenge, which is therefore not news.

    Its reason is often the policy's, for refusing an anonymous caller.
    """
    return decision == "deny" and (status != 401 or reason in LOGIN_FAILURES)


def parse(line: bytes) -> LogEntry | None:
    """None for what is not an audit record: a container's log holds other lines too."""
    try:
        entry = orjson.loads(line.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError:
        return None
    return entry if isinstance(entry, dict) and "request_id" in entry else None


def read_lines(stream: BufferedReader) -> Iterator[bytes]:
    """Rotated logs are often compressed, whatever their names."""
    yield from gzip.GzipFile(fileobj=stream) if stream.peek(2)[:2] == b"\x1f\x8b" else stream


def follow(path: Path) -> Iterator[bytes | None]:
    """The last lines of `path`, a None, and then each new line, through rotations, for ever."""
    file = path.open("rb")
    try:
        if file.seek(max(0, path.stat().st_size - _TAIL)):
            file.readline()
        yield from _whole_lines(file)
        yield None
        while True:
            time.sleep(_FOLLOW_POLL)
            successor = _successor(file, path)
            yield from _whole_lines(file)
            if successor:
                file.close()
                file = successor
    finally:
        file.close()


def _whole_lines(file: BufferedReader) -> Iterator[bytes]:
    while (line := file.readline()).endswith(b"\n"):
        yield line
    file.seek(-len(line), os.SEEK_CUR)


def _successor(file: BufferedReader, path: Path) -> BufferedReader | None:
    with suppress(FileNotFoundError):
        now = path.stat()
        if not os.path.samestat(now, os.fstat(file.fileno())):
            # Once the gateway has written to the new file, it is done with the old one.
            return path.open("rb") if now.st_size else None
        if now.st_size < file.tell():
            file.seek(0)
    return None


@dataclass(frozen=True)
class Filter:
    """Whatever is set must match. `path` covers all below it, in any spelling, at either end."""

    user: str | None = None
    path: Segments | None = None
    decision: str | None = None
    reason: str | None = None
    request_id: str | None = None
    since: datetime | None = None
    shadow: bool = False

    def matches(self, entry: LogEntry) -> bool:
        return (
            self.user in (None, entry.get("user") or ANONYMOUS)
            and self.decision in (None, entry.get("decision"))
            and self.reason in (None, entry.get("reason"))
            and str(entry["request_id"]).startswith(self.request_id or "")
            and (not self.shadow or "shadow" in entry)
            and (self.since is None or _is_since(entry.get("time"), self.since))
            and (self.path is None or _touches(entry, self.path))
        )


def _is_since(text: object, since: datetime) -> bool:
    try:
        return datetime.fromisoformat(str(text)) >= since
    except (ValueError, TypeError):
        return False


def _touches(entry: LogEntry, folder: Segments) -> bool:
    paths = (str(entry[end]) for end in ("path", "destination") if entry.get(end))
    return any(
        within(fold_path(tuple(filter(None, path.split("/")))), fold_path(folder)) for path in paths
    )


@dataclass(frozen=True)
class Cause:
    """Requests with one verdict. `users` and `paths` are the most frequent few."""

    count: int
    decision: str
    reason: str
    rule: str | None
    users: list[str]
    paths: list[str]


def top_refusals(entries: Iterable[LogEntry]) -> list[Cause]:
    return _rank(
        (entry, entry)
        for entry in entries
        if is_refusal(entry.get("decision"), entry.get("reason"), entry.get("status"))
    )


def top_differences(entries: Iterable[LogEntry]) -> list[Cause]:
    """What the shadow policy would have done instead."""
    return _rank((e, e["shadow"]) for e in entries if isinstance(e.get("shadow"), dict))


def _rank(judged: Iterable[tuple[LogEntry, LogEntry]]) -> list[Cause]:
    """Of records, each with its verdict: the most frequent verdict first."""
    users: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    paths: dict[tuple[str, ...], Counter[str]] = defaultdict(Counter)
    for entry, verdict in judged:
        cause = tuple(str(verdict.get(name) or "") for name in ("decision", "reason", "rule"))
        users[cause][str(entry.get("user") or ANONYMOUS)] += 1
        paths[cause][str(entry.get("path") or "-")] += 1
    causes = []
    for cause, names in users.items():
        decision, reason, rule = cause
        top = _top(names), _top(paths[cause])
        causes.append(Cause(names.total(), decision, reason, rule or None, *top))
    return sorted(causes, key=lambda cause: -cause.count)


def _top(counts: Counter[str]) -> list[str]:
    return [name for name, _ in counts.most_common(3)]
