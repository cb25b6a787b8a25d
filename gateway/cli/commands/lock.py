import asyncio
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.cli.options import config_option, json_option, typed_path
from gateway.cli.output import warn
from gateway.cli.tables import echo_table
from gateway.problems import Mistake, printable
from gateway.refusals import Refusal

if TYPE_CHECKING:
    from gateway.dav.locks import Lock
    from gateway.store.locks import LockTable

_COLUMNS = ("id", "user", "scope", "depth", "expires", "kept_by", "path", "owner")


@click.group("lock")
def command() -> None:
    """List and break WebDAV locks."""


@command.command("list")
@click.option("--path", default="/", help="Only the locks at or below this path, or that cover it.")
@click.option("--user", help="Only this user's locks.")
@config_option
@json_option
def list_(path: str, user: str | None, config: Path, as_json: bool) -> None:
    """List the locks, oldest first."""
    from gateway.config.settings import load_settings
    from gateway.identity.management.accounts import doubt_about_name
    from gateway.store.connect import open_store
    from gateway.tracking.lock_admin import describe, list_locks

    top, settings = typed_path(path), load_settings(config)

    async def listed() -> list["Lock"]:
        async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
            locks = await list_locks(store.locks, top, user)
            if user and not locks:
                warn(await doubt_about_name(settings.auth, store, user))
            return locks

    found = list(map(describe, asyncio.run(listed())))
    if as_json:
        click.echo(dumps(found, indent=2))
        return
    rows = ([each[name] or "-" for name in _COLUMNS] for each in found)
    echo_table([[name.upper().replace("_", " ") for name in _COLUMNS], *rows])


@command.command("break")
@click.argument("which", metavar="ID|TOKEN|PATH")
@config_option
@json_option
def break_(which: str, config: Path, as_json: bool) -> None:
    """Break a lock, or all that were taken on exactly this path.

    Its holder is not told, and others can then write over what they are editing.
    """
    from gateway.config.settings import load_settings
    from gateway.store.connect import open_store
    from gateway.telemetry.audit import record_change
    from gateway.tracking.lock_admin import ACTION, break_lock, describe
    from gateway.upstream.mounts import Mounts
    from gateway.upstream.session import BackendSession

    settings, broken = load_settings(config), list[dict[str, Any]]()

    async def run() -> None:
        mounts = Mounts(settings.mounts)
        try:
            async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
                for lock in await _named(store.locks, which):
                    change = await break_lock(store.locks, lock, mounts, BackendSession)
                    broken.append(fields := describe(lock))
                    record_change(settings.audit_log, ACTION, change, fields["path"])
        finally:
            await mounts.close()

    try:
        asyncio.run(run())
    except Refusal:
        for each in broken:
            click.echo(_in_words(each), err=True)
        raise
    click.echo(dumps(broken, indent=2) if as_json else "\n".join(map(_in_words, broken)))


def _in_words(fields: dict[str, Any]) -> str:
    user = fields["user"] or "an anonymous caller"
    return printable(f"Broke {fields['id']}: {fields['path']}, locked by {user}")


async def _named(table: "LockTable", which: str) -> list["Lock"]:
    from gateway.tracking.lock_admin import rooted_at, with_id

    if which.startswith("/"):
        if locks := await rooted_at(table, typed_path(which)):
            return locks
        hint = "`davgate lock list --path PATH` also shows the locks above and below it"
        raise Mistake(f"no lock was taken on {which!r}", hint)
    if lock := await with_id(table, which) or table.get(which.strip("<> ")):
        return [lock]
    # It is not quoted, as it may be a token with one wrong character.
    raise Mistake("no lock has this id or token", "see `davgate lock list`; a path starts with /")
