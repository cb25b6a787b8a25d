"""Which records a search asks for. No I/O."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from gateway.paths import Segments, fold
from gateway.telemetry.search.changes import bears_on

LogEntry = dict[str, Any]

ANONYMOUS = "-"
PLACE = ("method", "action", "path", "destination")

# What is done to a folder by these is done to all that is in it.
_DEEP_METHODS = frozenset({"DELETE", "MOVE", "COPY"})
_DEEP_ACTIONS = frozenset({"trash_restore", "trash_purge"})


def parse(line: bytes) -> LogEntry | None:
    """None for what is not an audit record: a container's log holds other lines too."""
    try:
        entry = orjson.loads(line.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError:
        return None
    return entry if isinstance(entry, dict) and "request_id" in entry else None


def text_of(entry: LogEntry, field: str) -> str:
    """Empty for a field that is null or missing."""
    return str(entry.get(field) or "")


def instant(text: str) -> float | None:
    """A record's `time`, in seconds since the epoch."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.timestamp() if moment.tzinfo else None


class Criterion(NamedTuple):
    """A test of the `text_of` one field."""

    field: str
    accepts: Callable[[str], bool]


@dataclass(frozen=True)
class Filter:
    """Whatever is set must match. `since` is part of the period, and `until` is not."""

    user: str | None = None
    path: Segments | None = None
    actions: frozenset[str] = frozenset()
    methods: frozenset[str] = frozenset()  # in capitals
    decision: str | None = None
    reason: str | None = None
    request_id: str | None = None
    since: float | None = None
    until: float | None = None
    shadow: bool = False

    def matches(self, entry: LogEntry) -> bool:
        for field, accepts in self.criteria:
            if not accepts(text_of(entry, field)):
                return False
        return (not self.shadow or "shadow" in entry) and (
            self.path is None or self._concerns(entry)
        )

    @cached_property
    def criteria(self) -> tuple[Criterion, ...]:
        """All but `path` and `shadow`, which take more than one field."""
        return tuple(self._criteria())

    def _criteria(self) -> Iterator[Criterion]:
        if start := self.request_id:
            yield Criterion("request_id", lambda text: text.startswith(start))
        if self.user is not None:
            names = {"", ANONYMOUS} if self.user == ANONYMOUS else {self.user} - {""}
            yield Criterion("user", names.__contains__)
        if self.actions:
            yield Criterion("action", self.actions.__contains__)
        if self.methods:
            yield Criterion("method", self.methods.__contains__)
        if self.reason:
            yield Criterion("reason", {self.reason}.__contains__)
        if self.decision:
            yield Criterion("decision", {self.decision}.__contains__)
        if self.since is not None or self.until is not None:
            yield Criterion("time", self._in_period)

    def _in_period(self, text: str) -> bool:
        time = instant(text)
        return (
            time is not None
            and (self.since is None or self.since <= time)
            and (self.until is None or time < self.until)
        )

    def _concerns(self, entry: LogEntry) -> bool:
        method, action = text_of(entry, "method"), text_of(entry, "action")
        path = text_of(entry, "path")
        if self._reaches(method, action, path, text_of(entry, "destination")):
            return True
        change = entry.get("change")
        return isinstance(change, dict) and bears_on(change, path, self.path or ())

    def may_concern(self, rows: Iterable[tuple[str, ...]]) -> Iterator[bool]:
        """For each record's `PLACE`: true of all that match `path` by it, and of few others."""
        name = self._folded_path.removesuffix("/").rpartition("/")[2]
        for method, action, path, destination in rows:
            if destination or method in _DEEP_METHODS or action in _DEEP_ACTIONS:
                yield self._reaches(method, action, path, destination)
            else:
                yield name in (path.lower() if path.isascii() else fold(path))

    def _reaches(self, method: str, action: str, path: str, destination: str) -> bool:
        """Whether a request was at or below our path, or took it along with a folder above."""
        ours = self._folded_path
        for end in (path, destination):
            if end:
                theirs = _comparable(end)
                if theirs.startswith(ours):
                    return True
                if ours.startswith(theirs) and (method in _DEEP_METHODS or action in _DEEP_ACTIONS):
                    return True
        return False

    @cached_property
    def _folded_path(self) -> str:
        return _comparable("/".join(self.path or ()))


def _comparable(path: str) -> str:
    """In any spelling the same, and with a slash after each name."""
    if "//" in path:
        path = "/".join(filter(None, path.split("/")))
    names = fold(path).strip("/")
    return f"{names}/" if names else ""
