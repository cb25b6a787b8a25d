"""Running an audit log past a policy, in bounded memory."""

import os
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict
from io import BufferedReader, BytesIO
from itertools import chain
from pathlib import Path

import click

from gateway.cli.policy.output import Row, count, say, table
from gateway.policy import Policy
from gateway.policy.review import Difference, replay
from gateway.problems import Mistake
from gateway.telemetry import search
from gateway.telemetry.lines import as_json
from gateway.telemetry.search.reading import UnreadableLog, read_blocks

_SHOWN = ("time", "request_id", "user", "method", "path", "destination", "decision", "rule")
_OUTCOMES = {"deny": "now refused", "allow": "now allowed", "unknown": "cannot tell"}
_PROGRESS_LINES = 4096
_PROGRESS_SECONDS = 2.0


def run(log: Path, policy: Policy, limit: int, json: bool) -> Counter[str]:
    """Prints the requests that end differently, and returns the counts."""
    totals: Counter[str] = Counter()
    causes: Counter[tuple[str, str]] = Counter()
    rows: list[Row] = []
    for record, found in _differences(log, policy, totals):
        totals[found.decision] += 1
        cause = _OUTCOMES[found.decision], found.rule or found.reason
        causes[cause] += 1
        if json:
            shown = {key: record.get(key) for key in _SHOWN}
            click.echo(as_json(shown | {"now": asdict(found)}), nl=False)
        elif len(rows) < limit:
            request = (str(record.get(key) or "-") for key in ("time", "user", "method", "path"))
            rows.append((*request, *cause, str(record["request_id"])[:8]))
    if totals["skipped"] and not totals["requests"]:
        raise Mistake(f"{log} contains no audit records", "give the file that `audit_log` names")
    if rows:
        table(("TIME", "USER", "METHOD", "PATH", "OUTCOME", "BY", "REQUEST"), rows)
        say("")
    if not json and causes.total() > len(rows):
        table(("REQUESTS", "OUTCOME", "BY"), ((f"{n:,}", *why) for why, n in causes.most_common()))
        say("")
    click.echo(_summary(totals), err=json)
    return totals


def _summary(totals: Counter[str]) -> str:
    outcomes = [f"{totals[key]:,} {text}" for key, text in _OUTCOMES.items() if totals[key]]
    text = (
        f"{count(totals['requests'], 'request')}: "
        f"{', '.join(outcomes) or 'none would end differently'}."
    )
    if totals["unasked"]:
        text += f" {totals['unasked']:,} never reached the policy."
    if totals["skipped"]:
        text += f" Lines skipped because they are not audit records: {totals['skipped']:,}."
    return text


def _differences(
    log: Path, policy: Policy, totals: Counter[str]
) -> Iterator[tuple[search.LogEntry, Difference]]:
    for line in _lines(log):
        record = search.parse(line)
        try:
            found = replay(policy, record) if record else None
        except ValueError:
            record = None
        if record is None:
            totals["skipped"] += not line.isspace()
            continue
        totals["requests"] += 1
        totals["unasked"] += not record.get("checks")
        if found:
            yield record, found


def _lines(log: Path) -> Iterator[bytes]:
    try:
        with open(sys.stdin.fileno() if log == Path("-") else log, "rb") as stream:  # noqa: PTH123
            due = time.monotonic() + _PROGRESS_SECONDS
            lines = chain.from_iterable(map(BytesIO, read_blocks(stream)))
            for number, line in enumerate(lines, 1):
                if not number % _PROGRESS_LINES and time.monotonic() >= due:
                    due = time.monotonic() + _PROGRESS_SECONDS
                    click.echo(f"{number:,} lines read{_share(stream)}", err=True)
                yield line
    except (OSError, UnreadableLog) as error:
        raise Mistake(f"cannot read {log}: {getattr(error, 'strerror', None) or error}") from None


def _share(stream: BufferedReader) -> str:
    with suppress(OSError, ZeroDivisionError):  # a pipe has no size
        return f" ({stream.tell() / os.fstat(stream.fileno()).st_size:.0%})"
    return ""
