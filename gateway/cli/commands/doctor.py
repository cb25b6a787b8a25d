import asyncio
import json
import signal
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from gateway.cli.options import config_option, json_option
from gateway.problems import InvalidFile, printable

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.upstream.doctor.report import Report

# The backends come last, as their reports may end in settings to copy.
_PARTS = ("store", "logins", "backends")


class _Examined(NamedTuple):
    report: dict[str, Any]
    lines: list[str]
    failed: bool


@click.command("doctor")
@config_option
@json_option
@click.option(
    "--write",
    is_flag=True,
    help="Also run the tests that need to write. They use a scratch folder, which is then removed.",
)
@click.option(
    "--only", type=click.Choice(_PARTS, case_sensitive=False), help="Examine only this part."
)
@click.option("--user", metavar="NAME", help="Show this person's name, state and groups instead.")
def command(config: Path, as_json: bool, write: bool, only: str | None, user: str | None) -> None:
    """Examine each backend, the store (Redis) and each login source.

    Without --write it only reads. Exits 1 if one of them cannot be used, or a backend has a way
    around the policy that the gateway cannot close. With --user, exits 1 unless they can log in.

    --json prints one part: the backends, unless --only names another.
    """
    from gateway.cli import examining
    from gateway.config.settings import load_settings

    if user is not None and (only or write):
        raise click.UsageError("--user cannot be combined with --only or --write.")
    settings = load_settings(config)
    if user is not None:
        person = asyncio.run(examining.user(settings, user))
        _show(asdict(person) if as_json else None, [examining.user_lines(person)])
        raise SystemExit(0 if person.state == "active" else 1)
    try:
        parts = {
            part: asyncio.run(_examine(settings, part, write))
            for part in ([only] if only else _PARTS)
        }
    except asyncio.CancelledError:
        raise click.Abort from None
    found = [each for part in parts.values() for each in part]
    if as_json:
        _show([each.report for each in parts.pop(only or "backends")], [])
        for each in (each for part in parts.values() for each in part if each.failed):
            click.echo("\n".join(map(printable, each.lines)), err=True)
    else:
        _show(None, [each.lines for each in found] or [["No login source: everyone is anonymous."]])
    raise SystemExit(1 if any(each.failed for each in found) else 0)


def _show(document: object, blocks: list[list[str]]) -> None:
    if document is not None:
        click.echo(json.dumps(document, indent=2))
    else:
        click.echo("\n\n".join("\n".join(map(printable, lines)) for lines in blocks))


async def _examine(settings: "Settings", part: str, write: bool) -> list[_Examined]:
    from gateway.cli import examining
    from gateway.store.examination import examine_store

    if part == "store":
        store = await examine_store(settings.redis, settings.state_dir)
        return [_Examined(asdict(store), examining.lines("store", store), bool(store.error))]
    if part == "logins":
        sources = await examining.sources(settings)
        return [_Examined(asdict(s), examining.lines(s.source, s), bool(s.error)) for s in sources]
    reports = await _examine_backends(settings, write)
    return [_Examined(asdict(r), _lines(r, write), bool(r.error or r.leaks)) for r in reports]


async def _examine_backends(settings: "Settings", write: bool) -> list["Report"]:
    from gateway.config.policy import load_groups, load_source
    from gateway.upstream.doctor.denials import absent_denials
    from gateway.upstream.doctor.examination import examine
    from gateway.upstream.mounts import Mounts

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
        reports = [each.result() for each in tasks]
        with suppress(InvalidFile):  # `davgate check` reports that
            policy = load_source(settings.policy, load_groups(settings.auth.htgroup)).policy
            for mount, report in zip(ordered, reports, strict=True):
                if not report.error:
                    report.warnings += await absent_denials(policy, mounts, mount, limit)
        return reports
    finally:
        await mounts.close()


def _lines(report: "Report", wrote: bool) -> list[str]:
    from gateway.cli.examining import noted

    lines = [f"{report.mount} -> {report.backend}"]
    if report.error and not report.facts:
        return [*lines, f"  cannot be used: {report.error}"]
    lines += [f"  ERROR      {report.error}"] if report.error else []
    offered = "" if report.offered == report.dav else f"; clients are told {report.offered}"
    lines += [
        f"  server     {report.server or 'does not say'}",
        f"  dialect    {report.dialect}",
        f"  DAV class  {report.dav or 'none'}{offered}",
        f"  listing    {report.listing}",
    ]
    lines += [f"  login      {report.login}"] if report.login else []
    lines += ["  The gateway supplies:"] if report.supplied else []
    lines += [f"    {key:<20} {text}" for key, text in report.supplied.items()]
    lines += _facts(report, wrote)
    for title, notes in (
        ("WAYS AROUND THE POLICY", report.leaks),
        ("Found", report.warnings),
        ("Path rules cannot see", report.blind_spots),
    ):
        lines += noted(title, notes)
    if report.settings:
        lines += ["  Add these settings to the mount:", "    facts:"]
        lines += [f"      {key}: {str(value).lower()}" for key, value in report.settings.items()]
    elif report.wrote:
        lines.append("  The mount needs no further settings.")
    return lines


def _facts(report: "Report", wrote: bool) -> list[str]:
    lines = []
    advice = "" if wrote or not report.dav else "; `davgate doctor --write` may find out"
    for value, title in (
        (True, "True"),
        (False, "False"),
        (None, f"Unknown, so the gateway handles both cases{advice}"),
    ):
        facts = {key: fact for key, fact in report.facts.items() if fact.value is value}
        lines += [f"  {title}:"] if facts else []
        for key, fact in facts.items():
            meaning = "" if value is False else f"{fact.meaning} "
            lines.append(f"    {key:<20} {meaning}({fact.evidence})")
    return lines
