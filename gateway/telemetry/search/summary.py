"""Ranking records by their verdict. No I/O."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from gateway.telemetry.record import is_refusal
from gateway.telemetry.search.query import ANONYMOUS, LogEntry, text_of

# A scanner asks for millions of paths, once each. So each time that this many records have been
# ranked, a verdict forgets all but its most frequent users and paths.
_FORGET_EVERY = 50_000
_REMEMBERED = 1000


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
    counts: Counter[tuple[str, str, str]] = Counter()
    users: dict[tuple[str, str, str], Counter[str]] = defaultdict(Counter)
    paths: dict[tuple[str, str, str], Counter[str]] = defaultdict(Counter)
    for number, (entry, verdict) in enumerate(judged, 1):
        cause = text_of(verdict, "decision"), text_of(verdict, "reason"), text_of(verdict, "rule")
        counts[cause] += 1
        users[cause][text_of(entry, "user") or ANONYMOUS] += 1
        paths[cause][text_of(entry, "path") or "-"] += 1
        if not number % _FORGET_EVERY:
            for tally in (*users.values(), *paths.values()):
                for name, _ in tally.most_common()[_REMEMBERED:]:
                    del tally[name]
    return [
        Cause(count, *cause[:2], cause[2] or None, _top(users[cause]), _top(paths[cause]))
        for cause, count in counts.most_common()
    ]


def _top(counts: Counter[str]) -> list[str]:
    return [name for name, _ in counts.most_common(3)]
