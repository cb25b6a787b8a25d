import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from io import BytesIO, TextIOWrapper
from itertools import chain
from pathlib import Path
from typing import Any

import click

from gateway.cli import dates
from gateway.cli.log_hints import date_hint, filter_hints, url_hint
from gateway.cli.log_search import LogSearch, followed
from gateway.cli.options import config_option, json_option
from gateway.cli.progress import ProgressLine
from gateway.cli.tables import echo_table
from gateway.paths import Segments, parse_path
from gateway.problems import Mistake, printable, suggest
from gateway.refusals import Reason
from gateway.telemetry.lines import as_json, as_text
from gateway.telemetry.search import Filter, LogEntry
from gateway.telemetry.search.log_files import STDIN, open_named, open_rotated
from gateway.telemetry.search.summary import Cause, top_differences, top_refusals

_RECENT = 10
_CAUSES = 20


def _path(_context: click.Context, _option: object, text: str | None) -> Segments | None:
    try:
        return None if text is None else parse_path(text)
    except ValueError as error:
        hint = url_hint(text or "")
        raise click.BadParameter(printable(f"{error}; {hint}" if hint else str(error))) from None


def _reason(_context: click.Context, _option: object, code: str | None) -> str | None:
    codes = [reason.value for reason in Reason]
    if code is not None and code.lower() not in codes:
        raise click.BadParameter(f"{code!r} is not a reason code; {suggest(code, codes)}")
    return code and code.lower()


def _words(_context: click.Context, option: click.Parameter, texts: list[str]) -> frozenset[str]:
    words = [word.strip() for text in texts for word in text.split(",")]
    if not all(words):
        raise click.BadParameter("give one name, or several with commas between them")
    return frozenset(map(str.upper if option.name == "methods" else str.lower, words))


def _moment(context: click.Context, option: click.Parameter, text: str | None) -> float | None:
    if text is None or context.resilient_parsing:  # completion must print nothing
        return None
    hint = date_hint(text)
    try:
        moment = dates.ago(text, bare_seconds=True)
    except Mistake as mistake:
        raise click.BadParameter(f"{mistake.message}; {hint or mistake.hint}") from None
    dates.echo_understood(f"--{option.name}", text, moment)
    if hint:
        click.echo(f"  hint: {hint}", err=True)
    return moment


@click.command("logs")
@click.argument("files", nargs=-1, type=click.Path(path_type=Path, allow_dash=True, readable=False))
@config_option
@click.option("--user", "-u", help="Only this user; - for anonymous callers.")
@click.option(
    "--path",
    "-p",
    callback=_path,
    help="Only this path and what is below it. Also shows when a folder above it was deleted, "
    "moved, copied or shared.",
)
@click.option(
    "--action",
    "actions",
    multiple=True,
    callback=_words,
    help="Only these actions, like delete,move or upload.",
)
@click.option(
    "--method", "methods", multiple=True, callback=_words, help="Only these methods, like PUT,COPY."
)
@click.option("--decision", type=click.Choice(["allow", "deny"], case_sensitive=False))
@click.option("--reason", callback=_reason, help="Only this reason code.")
@click.option("--request-id", "--id", help="Only this request. The start of its id is enough.")
@click.option(
    "--since",
    metavar="TIME",
    callback=_moment,
    help=f"Only records from this time on. {dates.AGO_HELP}",
)
@click.option(
    "--until",
    metavar="TIME",
    callback=_moment,
    help="Only records before this time. Written like --since.",
)
@click.option(
    "--shadow", is_flag=True, help="Only requests that the shadow policy decided differently."
)
@click.option(
    "--follow", "-f", is_flag=True, help="Keep printing new records, also after the log is rotated."
)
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

    Reads the configured `audit_log` and its rotated files, or else just FILES, the oldest first.
    They may be compressed; - is standard input. A time without an offset is in UTC.

    Standard error says what period was searched. Exits 2 if a file could not be read, or the
    output could not be written.
    """
    wanted = Filter(**criteria)
    if follow and (summary or len(files) > 1 or wanted.until is not None):
        raise click.UsageError("--follow takes one file, and no --summary or --until.")
    if wanted.since is not None and wanted.until is not None and wanted.since >= wanted.until:
        raise click.UsageError(
            "--since must be before --until. A date without a time means the start of that day."
        )
    if summary and not wanted.shadow:  # so that no other record needs parsing
        wanted = replace(wanted, decision=wanted.decision or "deny")
    if sys.stdout is None:
        raise Mistake("cannot write to standard output: it is closed")
    if isinstance(sys.stdout, TextIOWrapper):  # the locale may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    progress = ProgressLine(quiet=follow)
    if follow:  # which may never come to its report
        for hint in filter_hints(wanted):
            click.echo(printable(hint), err=True)
    if follow and files != (STDIN,):
        log = files[0] if files else _configured_log(config)
        _print_entries(
            followed(log, wanted, _RECENT if limit is None else limit), as_json, progress
        )
        return
    with ExitStack() as stack:
        stack.callback(progress.clear)
        logs = open_named(files, stack) if files else open_rotated(_configured_log(config), stack)
        search = LogSearch(logs, wanted, progress)
        if summary and logs.files:
            rank = top_differences if wanted.shadow else top_refusals
            causes = rank(chain.from_iterable(search.every()))
            progress.clear()
            shown = causes[: _CAUSES if limit is None else limit]
            with _writing():
                _print_summary(shown, wanted.shadow, as_json)
        else:
            batches = search.every() if limit is None or follow else search.last(limit)
            _print_entries(batches, as_json, progress)
        search.report()


def _configured_log(config: Path) -> Path:
    from gateway.config.settings import load_settings

    path = load_settings(config).audit_log
    if path is None:
        hint = "pipe it in, like `journalctl -u davgate -o cat | davgate logs -`"
        raise Mistake(f"{config} sets no `audit_log`, so the log goes to standard output", hint)
    return path


@contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # a reader such as `head` has had enough, and click ends quietly
        raise
    except OSError as error:
        # Python would try the buffered rest again as it exits, and change the exit status.
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        raise Mistake(f"cannot write to standard output: {error.strerror or error}") from None


def _print_entries(batches: Iterable[list[LogEntry]], json: bool, progress: ProgressLine) -> None:
    shares_terminal = sys.stdout.isatty()
    for entries in filter(None, batches):
        if shares_terminal:
            progress.clear()
        with _writing():
            if json:
                # One by one, as orjson leaves each line in a buffer of many times its size.
                (lines := BytesIO()).writelines(map(as_json, entries))
                click.echo(lines.getvalue(), nl=False)
            else:
                click.echo("\n".join(map(as_text, entries)))


def _print_summary(causes: list[Cause], shadow: bool, json: bool) -> None:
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
    echo_table(rows)
