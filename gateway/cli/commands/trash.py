import asyncio
import sys
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.cli import dates
from gateway.cli.options import config_option, json_option, typed_path
from gateway.cli.tables import echo_table
from gateway.problems import Mistake, printable
from gateway.refusals import Reason, Refusal

if TYPE_CHECKING:
    from gateway.config.settings import Settings
    from gateway.store.connect import Store
    from gateway.trash.catalogue import TrashItem


@click.group("trash")
def command() -> None:
    """List, restore and purge what was deleted or replaced."""


@command.command("list")
@click.option("--path", default="/", help="Only what was at or below this path.")
@config_option
@json_option
def list_(path: str, config: Path, as_json: bool) -> None:
    """List the trash of all mounts, oldest first."""
    from gateway.config.settings import load_settings
    from gateway.paths import composed, within

    folder = composed(typed_path(path))

    async def listed(settings: "Settings") -> list[dict[str, Any]]:
        async with _items(settings) as (_, items):
            return [each.as_fields() for each in items if within(composed(each.path or ()), folder)]

    found = asyncio.run(listed(load_settings(config)))
    if as_json:
        click.echo(dumps(found, indent=2))
        return
    rows = (
        [each["id"], each["when"], each["who"] or "-", _kept(each), _what(each)] for each in found
    )
    echo_table([["ID", "WHEN", "WHO", "KEPT UNTIL", "PATH"], *rows])


def _kept(fields: dict[str, Any]) -> str:
    return str(fields["expires"] or "purged")


def _what(fields: dict[str, Any]) -> str:
    if fields["path"] is None:
        return "(its manifest is damaged)"
    remarks = ["replaced"] * (fields["cause"] == "replaced")
    remarks += ["leftover"] * fields["remainder"]
    return f"{fields['path']}{'/' * fields['folder']}" + "".join(f"  ({each})" for each in remarks)


@command.command()
@click.argument("entry_id", metavar="ID")
@click.option(
    "--wider", is_flag=True, help="Restore it even if more people could now see it than before."
)
@config_option
@json_option
def restore(entry_id: str, wider: bool, config: Path, as_json: bool) -> None:
    """Put an entry back where it was, with the same protection. Nothing is ever replaced."""
    from gateway.config.policy import load_site_policy
    from gateway.config.settings import load_settings
    from gateway.paths import show
    from gateway.sharing import OPERATOR, ActivePolicies, RuleBook
    from gateway.telemetry.audit import operator, record_change
    from gateway.trash import restoring

    settings = load_settings(config)
    policy = load_site_policy(settings)
    change = dict[str, Any](trash_restored=entry_id)

    async def run() -> dict[str, Any]:
        async with _items(settings, [entry_id]) as (store, [item, *_]):
            book = RuleBook(
                store, ActivePolicies(store, policy), OPERATOR, operator(), change.update
            )
            minds_case = policy.options.case == "sensitive"
            path = await restoring.restore(store, book, item, minds_case=minds_case, wider=wider)
            record_change(settings.audit_log, "trash_restore", change, show(path))
            return item.as_fields()

    fields = asyncio.run(run())
    click.echo(dumps(fields, indent=2) if as_json else printable(f"Restored {fields['path']}"))


@command.command()
@click.argument("ids", metavar="[ID]...", nargs=-1)
@click.option(
    "--older-than",
    metavar="TIME",
    help=f"Only entries that were deleted before this time. {dates.AGO_HELP}",
)
@click.option("--yes", "-y", is_flag=True, help="Do not ask on a terminal.")
@config_option
@json_option
def purge(
    ids: Sequence[str], older_than: str | None, yes: bool, config: Path, as_json: bool
) -> None:
    """Delete these entries permanently. With no ID, delete all entries, leftovers too."""
    from gateway.config.settings import load_settings
    from gateway.telemetry.audit import record_change
    from gateway.trash import catalogue

    settings, purged, stuck = load_settings(config), list[dict[str, Any]](), list[str]()
    latest = float("inf")
    if older_than is not None:
        latest = dates.ago(older_than)
        dates.echo_understood("--older-than", older_than, latest)

    async def run() -> None:
        async with _items(settings, ids) as (store, items):
            due = [item for item in items if item.time <= latest]
            if due and not (ids or yes) and sys.stdin.isatty():
                click.confirm(f"Delete {_entries(len(due))} for good?", abort=True, err=True)
            for item in due:
                try:
                    await catalogue.purge(store, item)
                except Refusal as refusal:
                    if refusal.reason is not Reason.TRASH_FAILED:
                        raise
                    stuck.append(f"{item.entry.id} stays: {refusal.detail or refusal}")
                    continue
                purged.append(fields := item.as_fields())
                change = {"trash_purged": item.entry.id}
                record_change(settings.audit_log, "trash_purge", change, fields["path"])

    try:
        asyncio.run(run())
    except Refusal:
        click.echo(f"Stopped after {_entries(len(purged))}.", err=True)
        raise
    finally:
        for each in stuck:
            click.echo(printable(each), err=True)
    click.echo(dumps(purged, indent=2) if as_json else f"Purged {_entries(len(purged))}.")
    if stuck:
        message = f"The backend did not delete {_entries(len(stuck))}"
        raise Refusal(Reason.TRASH_FAILED, f"{message}. Its log says why; remove them there.")


def _entries(count: int) -> str:
    return f"{count:,} {'entry' if count == 1 else 'entries'}"


@asynccontextmanager
async def _items(
    settings: "Settings", ids: Sequence[str] = ()
) -> AsyncIterator[tuple["Store", list["TrashItem"]]]:
    """A backend that is down is an error only if it may hold what was asked for."""
    from gateway.store.connect import open_store
    from gateway.trash.catalogue import items_of
    from gateway.upstream.mounts import Mounts

    mounts, items, faults = Mounts(settings.mounts), list["TrashItem"](), list[Refusal]()
    async with (
        AsyncExitStack() as stack,
        open_store(settings.redis, settings.state_dir, standalone=True) as store,
    ):
        stack.push_async_callback(mounts.close)
        for mount in mounts:
            try:
                items += await items_of(mount, mounts, store, ids)
            except Refusal as refusal:
                why = f"The trash of {mount.label} cannot be read: {refusal.detail or refusal}"
                if mount.settings.trash:
                    faults.append(Refusal(refusal.reason, printable(why)))
                else:
                    click.echo(printable(f"warning: {why}"), err=True)
        unknown = [each for each in ids if each not in {item.entry.id for item in items}]
        if faults and (unknown or not ids):
            raise faults[0]
        if unknown:
            hint = "see `davgate trash list`"
            raise Mistake(f"nothing in the trash has the id {unknown[0]!r}", hint)
        yield store, sorted(items, key=lambda item: item.time)
