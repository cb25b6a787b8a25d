import sys
import zlib
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from itertools import chain, takewhile
from pathlib import Path
from typing import Any

import click

from gateway.cli.options import config_option, json_option
from gateway.paths import Segments, parse_path
from gateway.problems import Mistake, printable, suggest
from gateway.refusals import Reason
from gateway.telemetry import search
from gateway.telemetry.lines import as_json, as_text

_STDIN = Path("-")


def _path(_context: click.Context, _option: object, text: str | None) -> Segments | None:
    try:
        return None if text is None else parse_path(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def _reason(_context: click.Context, _option: object, code: str | None) -> str | None:
    codes = [reason.value for reason in Reason]
    if code is not None and code.lower() not in codes:
        raise click.BadParameter(f"{code!r} is not a reason code; {suggest(code, codes)}")
    return code and code.lower()


def _since(_context: click.Context, _option: object, text: str | None) -> datetime | None:
    if text is None:
        return None
    from gateway.dates import parse_duration

    try:
        if "-" not in text:
            return datetime.now(UTC) - timedelta(seconds=parse_duration(text))
        moment = datetime.fromisoformat(text)
    except (ValueError, OverflowError):
        raise click.BadParameter("write it like 15m, 2d or 2026-03-01T09:00+01:00") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


@click.command("logs")
@click.argument("files", nargs=-1, type=click.Path(path_type=Path, allow_dash=True))
@config_option
@click.option("--user", "-u", help="Only this user; - for anonymous callers.")
@click.option("--path", "-p", callback=_path, help="Only this path, and what is below it.")
@click.option("--decision", type=click.Choice(["allow", "deny"], case_sensitive=False))
@click.option("--reason", callback=_reason, help="Only this reason code.")
@click.option("--request-id", "--id", help="Only this request; the start of its id will do.")
@click.option("--since", callback=_since, help="An age such as 15m, or a time (UTC by default).")
@click.option("--shadow", is_flag=True, help="Only where the shadow policy disagreed.")
@click.option("--follow", "-f", is_flag=True, help="Wait for new records, through rotations.")
@click.option("--summary", is_flag=True, help="Rank the refusals, or the --shadow differences.")
@click.option("--limit", "-n", type=click.IntRange(0), help="The last N records, or top N causes.")
@json_option
def command(
    files: tuple[Path, ...],
    config: Path,
    follow: bool,
    summary: bool,
    limit: int | None,
    as_json: bool,
    **criteria: Any,
) -> None:
    """Search, follow or summarise the audit log.

    Reads the configured `audit_log`, or FILES, which may be compressed with gzip; - is standard
    input.
    """
    if follow and (summary or len(files) > 1):
        raise click.UsageError("--follow takes one file, and no --summary.")
    files = files or (_configured_log(config),)
    wanted = search.Filter(**criteria)
    entries: Iterable[search.LogEntry]
    if follow and files[0] != _STDIN:
        lines = _reading(files[0], search.follow(files[0]))
        past = _entries(takewhile(lambda line: line is not None, lines), wanted)
        entries = chain(deque(past, 10 if limit is None else limit), _entries(lines, wanted))
    else:
        entries = _entries(chain.from_iterable(_reading(f, _lines(f)) for f in files), wanted)
        if limit is not None and not (summary or follow):
            entries = deque(entries, limit)
    if summary:
        causes = (search.top_differences if wanted.shadow else search.top_refusals)(entries)
        _print_summary(causes[: 20 if limit is None else limit], wanted.shadow, as_json)
    else:
        _print_entries(entries, as_json)


def _configured_log(config: Path) -> Path:
    from gateway.config.settings import load_settings

    path = load_settings(config).audit_log
    if path is None:
        hint = "pipe it in, like `journalctl -u davgate -o cat | davgate logs -`"
        raise Mistake(f"{config} sets no `audit_log`, so the log goes to standard output", hint)
    return path


def _lines(path: Path) -> Iterator[bytes]:
    with open(sys.stdin.fileno() if path == _STDIN else path, "rb") as stream:  # noqa: PTH123
        yield from search.read_lines(stream)


def _reading(path: Path, lines: Iterator[bytes | None]) -> Iterator[bytes | None]:
    try:
        yield from lines
    except (OSError, EOFError, zlib.error) as error:
        raise Mistake(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def _entries(lines: Iterable[bytes | None], wanted: search.Filter) -> Iterator[search.LogEntry]:
    skipped = 0
    for line in lines:
        if not line or line.isspace():
            continue
        entry = search.parse(line)
        if entry is None:
            skipped += 1
        elif wanted.matches(entry):
            yield entry
    if skipped:
        click.echo(f"Lines skipped because they are not audit records: {skipped}", err=True)


def _print_entries(entries: Iterable[search.LogEntry], json: bool) -> None:
    for entry in entries:
        click.echo(as_json(entry) if json else as_text(entry), nl=not json)


def _print_summary(causes: list[search.Cause], shadow: bool, json: bool) -> None:
    if json:
        for cause in causes:
            click.echo(as_json(asdict(cause)), nl=False)
        return
    if not causes:
        click.echo("No differences." if shadow else "No refusals.")
        return
    rows: list[tuple[str, ...]] = [("COUNT", "REASON", "RULE", "USERS", "PATHS")]
    rows += [
        (str(c.count), c.reason, c.rule or "-", ", ".join(c.users), ", ".join(c.paths))
        for c in causes
    ]
    if shadow:
        would = ["WOULD", *(cause.decision for cause in causes)]
        rows = [(row[0], cell, *row[1:]) for row, cell in zip(rows, would, strict=True)]
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
