import asyncio
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli.options import config_option, json_option, typed_path
from gateway.problems import printable

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.paths import Segments
    from gateway.sharing import Marking


@click.group("visibility")
def command() -> None:
    """Show and change the visibility settings of files and folders."""


@command.command()
@click.argument("path")
@config_option
@json_option
def get(path: str, config: Path, as_json: bool) -> None:
    """Show the visibility of PATH, which may be inherited, and the file's owner."""
    from gateway.config.settings import load_settings

    _print(path, asyncio.run(_marking(load_settings(config), typed_path(path), None)), as_json)


@command.command("set")
@click.argument("path")
@click.argument("mark", metavar="public|protected|private|unset")
@config_option
@json_option
def set_(path: str, mark: str, config: Path, as_json: bool) -> None:
    """Set the visibility of a file or a folder.

    A folder's setting applies to everything in it that has no setting of its own. `unset` removes
    the setting. The command does not check that PATH exists on the backend.
    """
    from gateway.config.settings import load_settings
    from gateway.policy.language.conditions import parse_visibility

    settings, mark = load_settings(config), parse_visibility(mark)
    _print(path, asyncio.run(_marking(settings, typed_path(path), mark)), as_json)


async def _marking(settings: "Settings", path: "Segments", new_mark: str | None) -> "Marking":
    from gateway.paths import show
    from gateway.sharing import Marking
    from gateway.store.connect import open_store
    from gateway.telemetry.audit import record_change
    from gateway.tracking.marks import set_mark

    async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
        if new_mark is not None:
            await set_mark(store, path, new_mark)
            change = {"visibility": new_mark}
            record_change(settings.audit_log, "visibility_set", change, show(path))
        return Marking.of(await store.files.facts(path))


def _print(path: str, marking: "Marking", as_json: bool) -> None:
    if as_json:
        click.echo(dumps({"path": path, **marking._asdict()}, indent=2))
        return
    owner = f", owner {marking.owner}" if marking.owner else ""
    doubt = "" if marking.settled else " (unconfirmed: a write is running, or was interrupted)"
    click.echo(printable(f"{path}: {marking.visibility}{owner}{doubt}"))
