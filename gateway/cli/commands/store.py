import asyncio
import json
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import click

from gateway.cli.options import config_option, json_option
from gateway.cli.output import echo_result
from gateway.config.settings import Settings, load_settings
from gateway.problems import Mistake
from gateway.store.backup import dump, recovery
from gateway.store.backup.archive import ArchiveReader
from gateway.store.backup.keyspace import Counts
from gateway.store.connect import Store, open_store
from gateway.store.redis import server_info
from gateway.store.redis.client import RedisClient
from gateway.store.redis.durable_state import SCHEMA, DurableState
from gateway.telemetry.audit import record_change

T = TypeVar("T")

_NOUNS = {
    "access_keys": "key",
    "rules": "runtime rule",
    "disabled": "disabled account",
    "expiries": "expiry date",
    "owners": "owner",
    "marks": "visibility setting",
    "accounts": "remembered account",
    "properties": "property record",
}
_RESET_WARNING = """\
Whatever the store has lost will stay lost. A file that was set to private or protected, and has
lost that setting, becomes as open as a file without one. If the store went back in time, keys
revoked and rules removed since then work again."""


@click.group("store")
def command() -> None:
    """Inspect, back up and recover the store (Redis).

    It keeps access keys, runtime rules, file owners and visibility settings.
    """


@command.command()
@config_option
@json_option
def status(config: Path, as_json: bool) -> None:
    """Show the store's state and what is in it. Exits 1 unless it is up."""
    settings = load_settings(config)
    found = _run(settings, lambda store: _status(store, embedded=settings.redis is None))
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        rows = [(name, found[name]) for name in ("state", "problem", "address", "server")]
        rows.append(("holds", found["holds"] and _listed(found["holds"])))
        rows += [("warning", warning) for warning in found["warnings"]]
        if found["state"] == "lost":
            rows.append(("remedy", "`davgate store import FILE`, or `davgate store reset`"))
        click.echo("\n".join(f"{name:9}{text}" for name, text in rows if text))
    raise SystemExit(0 if found["state"] == "up" else 1)


@command.command()
@config_option
@click.argument("file", type=click.Path(dir_okay=False, allow_dash=True), default="-")
@json_option
def export(config: Path, file: str, as_json: bool) -> None:
    """Write a complete backup to FILE, or to standard output. Gateways may keep running."""
    settings, target = load_settings(config), Path(file)
    in_place = file == "-" or (target.exists() and not target.is_file())
    if as_json and _is_standard_output(file):
        raise click.UsageError("With --json, name a FILE: standard output is for the summary.")
    try:
        # The last good backup is replaced only by a whole one.
        with tempfile.TemporaryDirectory(
            prefix=".davgate-", dir=None if in_place else target.resolve().parent
        ) as folder:
            path = Path(folder) / "backup"
            path.touch(0o600)
            with path.open("r+b") as draft:
                counts = _run(settings, lambda store: dump.write_backup(store.durable, draft))
                draft.flush()
                if in_place:
                    _pour(draft, file)
                else:
                    os.fsync(draft.fileno())
                    path.replace(target.resolve())
    except OSError as error:
        raise Mistake(f"cannot write {file}: {error.strerror}") from None
    if as_json:
        click.echo(json.dumps({"file": file, "holds": counts}, indent=2))
    else:
        click.echo(f"Exported {_listed(counts)}.", err=True)


@command.command("import")
@config_option
@click.argument("file", type=click.File("rb"), default="-")
@click.option("--replace", is_flag=True, help="Discard what is in the store now.")
@json_option
def import_(config: Path, file: BinaryIO, replace: bool, as_json: bool) -> None:
    """Restore the backup in FILE, or on standard input: all of it, or nothing."""
    settings = load_settings(config)
    if file.isatty():
        raise click.UsageError("Name the backup's FILE.")
    reader = ArchiveReader(file)

    async def restore(store: Store) -> tuple[Counts, bool]:
        known, header = store.durable.witness, reader.header
        outdated = known.epoch == header.epoch and known.revision > header.revision
        return await recovery.restore(store.durable, reader, replace=replace), outdated

    counts, outdated = _run(settings, restore)
    change = {"backup": reader.header.created, "replace": replace, "holds": counts}
    record_change(settings.audit_log, "store_import", change)
    said = f"Imported {_listed(counts)}, as of {reader.header.created}."
    echo_result(as_json, change | {"outdated": outdated}, said)
    if outdated:
        click.echo(
            "warning: the store had changed since this backup. Revoke again the keys that were "
            "revoked after it, and repeat later changes to visibility settings and rules.",
            err=True,
        )


@command.command()
@config_option
@click.option("--yes", "-y", is_flag=True, help="Do not ask.")
@json_option
def reset(config: Path, yes: bool, as_json: bool) -> None:
    """Accept a loss of data, so that gateways use the store again. Deletes nothing."""
    settings = load_settings(config)
    if not yes:
        click.echo(_RESET_WARNING, err=True)
        if not sys.stdin.isatty():
            raise Mistake("nothing was reset", "add --yes to accept this")
        click.confirm("Accept this?", abort=True, err=True)

    async def accept(store: Store) -> tuple[Counts, Counts]:
        return await recovery.reset(store.durable), await recovery.survey(store.durable.client)

    put_back, held = _run(settings, accept)
    change = {"put_back": put_back, "holds": held}
    record_change(settings.audit_log, "store_reset", change)
    echo_result(
        as_json,
        change,
        f"Put back from the snapshot: {_listed(put_back)}." if any(put_back.values()) else "",
        f"The store is in use again, with {_listed(held)}.",
    )


def _run(settings: Settings, work: Callable[[Store], Awaitable[T]]) -> T:
    async def run() -> T:
        async with open_store(settings.redis, settings.state_dir, standalone=True) as store:
            return await work(store)

    # These commands report the store's state themselves.
    for module in (RedisClient.__module__, DurableState.__module__):
        logging.getLogger(module).addHandler(logging.NullHandler())
    return asyncio.run(run())


async def _status(store: Store, *, embedded: bool) -> dict[str, Any]:
    client = store.durable.client
    answers = not client.fault
    return {
        "state": store.state,
        "problem": store.problem,
        "address": "embedded" if embedded else client.endpoint and str(client.endpoint),
        "server": await server_info.version(client),
        "schema": SCHEMA,
        "holds": await recovery.survey(client) if answers else None,
        "warnings": await store.warnings() if answers else [],
    }


def _is_standard_output(file: str) -> bool:
    return file in ("-", "/dev/stdout", "/dev/fd/1")


def _pour(draft: BinaryIO, file: str) -> None:
    draft.seek(0)
    with click.open_file(file, "wb") as output:
        shutil.copyfileobj(draft, output)
        output.flush()


def _listed(counts: Counts) -> str:
    found = [(counts[kind], noun) for kind, noun in _NOUNS.items() if counts[kind]]
    return ", ".join(f"{n} {noun}{'' if n == 1 else 's'}" for n, noun in found) or "nothing"
