import asyncio
import json
from dataclasses import asdict
from pathlib import Path
from textwrap import fill
from typing import TYPE_CHECKING

import click

from gateway.cli.options import config_option, json_option

if TYPE_CHECKING:
    from gateway.upstream.doctor import Report


@click.command("doctor")
@config_option
@json_option
def command(config: Path, as_json: bool) -> None:
    """Probe each backend, read-only, and say what path rules cannot see.

    Exits 1 if a backend cannot be used.
    """
    reports = asyncio.run(_examine(config))
    if as_json:
        click.echo(json.dumps(list(map(asdict, reports)), indent=2))
    else:
        click.echo("\n\n".join("\n".join(map(_printable, _lines(report))) for report in reports))
    raise SystemExit(1 if any(report.error for report in reports) else 0)


async def _examine(config: Path) -> list["Report"]:
    from gateway.config.settings import load_settings
    from gateway.upstream.doctor import examine
    from gateway.upstream.mounts import Mounts

    settings = load_settings(config)
    mounts = Mounts(settings.mounts)
    try:
        ordered = sorted(mounts, key=lambda mount: mount.path)
        return await asyncio.gather(*(examine(m, settings.limits.index_size) for m in ordered))
    finally:
        await mounts.close()


def _lines(report: "Report") -> list[str]:
    lines = [f"{report.mount} -> {report.backend}"]
    if report.error:
        return [*lines, f"  cannot be used: {report.error}"]
    lines += [
        f"  server     {report.server or 'does not say'}",
        f"  dialect    {report.dialect}",
        f"  DAV class  {report.dav or 'none'}",
        f"  listing    {report.listing}",
    ]
    for title, notes in (("Found", report.warnings), ("Path rules cannot see", report.blind_spots)):
        lines += [f"  {title}:"] if notes else []
        for note in notes:
            lines += fill(note, 96, initial_indent="    - ", subsequent_indent="      ").split("\n")
    return lines


def _printable(line: str) -> str:
    """A backend's text must not drive the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in line)
