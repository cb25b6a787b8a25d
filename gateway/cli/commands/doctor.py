import asyncio
import json
import signal
from dataclasses import asdict
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING

import click

from gateway.cli.options import config_option, json_option

if TYPE_CHECKING:
    from gateway.upstream.doctor.report import Report


@click.command("doctor")
@config_option
@json_option
@click.option(
    "--write",
    is_flag=True,
    help="Also settle what only writing can show, in a scratch folder that is then removed.",
)
def command(config: Path, as_json: bool, write: bool) -> None:
    """Measure each backend, and say what is unknown and what path rules cannot see.

    Without --write it only reads. Exits 1 if a backend cannot be used, or has a way around the
    policy that the gateway cannot close.
    """
    try:
        reports = asyncio.run(_examine(config, write))
    except asyncio.CancelledError:
        raise click.Abort from None
    if as_json:
        click.echo(json.dumps(list(map(asdict, reports)), indent=2))
    else:
        click.echo(
            "\n\n".join("\n".join(map(_printable, _lines(report, write))) for report in reports)
        )
    raise SystemExit(1 if any(report.error or report.leaks for report in reports) else 0)


async def _examine(config: Path, write: bool) -> list["Report"]:
    from gateway.config.settings import load_settings
    from gateway.upstream.doctor.examination import examine
    from gateway.upstream.mounts import Mounts

    settings = load_settings(config)
    mounts = Mounts(settings.mounts)
    # As Ctrl-C does, so that the scratch folder is removed.
    if task := asyncio.current_task():
        for stop in (signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(stop, task.cancel)
    try:
        ordered = sorted(mounts, key=lambda mount: mount.path)
        limit = settings.limits.index_size
        async with asyncio.TaskGroup() as group:  # which waits for every clean-up
            tasks = [group.create_task(examine(mount, limit, write=write)) for mount in ordered]
        return [each.result() for each in tasks]
    finally:
        await mounts.close()


def _lines(report: "Report", wrote: bool) -> list[str]:
    lines = [f"{report.mount} -> {report.backend}"]
    if report.error and not report.facts:
        return [*lines, f"  cannot be used: {report.error}"]
    lines += [f"  ERROR      {report.error}"] if report.error else []
    lines += [
        f"  server     {report.server or 'does not say'}",
        f"  dialect    {report.dialect}",
        f"  DAV class  {report.dav or 'none'}",
        f"  listing    {report.listing}",
    ]
    lines += [f"  login      {report.login}"] if report.login else []
    lines += _facts(report, wrote)
    for title, notes in (
        ("WAYS AROUND THE POLICY", report.leaks),
        ("Found", report.warnings),
        ("Path rules cannot see", report.blind_spots),
    ):
        lines += [f"  {title}:"] if notes else []
        for note in notes:
            lines += fill(note, 96, initial_indent="    - ", subsequent_indent="      ").split("\n")
    if report.settings:
        lines += ["  Add these settings to the mount:", "    facts:"]
        lines += [f"      {key}: {str(value).lower()}" for key, value in report.settings.items()]
    elif report.wrote:
        lines.append("  The mount needs no further settings.")
    return lines


def _facts(report: "Report", wrote: bool) -> list[str]:
    lines = []
    advice = "" if wrote or not report.dav else "; `davgate doctor --write` may settle them"
    for value, title in (
        (True, "True"),
        (False, "False"),
        (None, f"Unknown, so the gateway allows for both{advice}"),
    ):
        facts = {key: fact for key, fact in report.facts.items() if fact.value is value}
        lines += [f"  {title}:"] if facts else []
        for key, fact in facts.items():
            meaning = "" if value is False else f"{fact.meaning} "
            lines.append(f"    {key:<20} {meaning}({fact.evidence})")
    return lines


def _printable(line: str) -> str:
    """A backend's text must not drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
