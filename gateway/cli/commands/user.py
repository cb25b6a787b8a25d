import asyncio
import secrets
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli import dates
from gateway.cli.options import config_option, json_option
from gateway.cli.output import echo_result, warn
from gateway.cli.passwords import read_password
from gateway.cli.tables import echo_table
from gateway.dates import write_instant

if TYPE_CHECKING:
    from gateway.identity.management.accounts import AccountChange

_from_stdin = click.option(
    "--password-stdin",
    is_flag=True,
    help="Read the password from standard input. This is the default without a terminal.",
)
_generate = click.option("--generate", is_flag=True, help="Generate a password, and show it once.")


@click.group("user")
def command() -> None:
    """Manage the password file, and disable or expire accounts of any source.

    Running gateways apply a change within two seconds.
    """


@command.command()
@click.argument("name")
@_from_stdin
@_generate
@config_option
@json_option
def add(name: str, password_stdin: bool, generate: bool, config: Path, as_json: bool) -> None:
    """Add a user to the password file."""
    from gateway.config.settings import load_settings
    from gateway.identity.htpasswd import editor
    from gateway.identity.management import accounts

    settings = load_settings(config)
    file = accounts.password_file(settings.auth)
    accounts.check_new_name(settings.auth, name)
    password = _password(name, password_stdin, generate)
    editor.add_user(file, name, password)
    _echo_password(as_json, name, file, password if generate else None, f"Added {name} to {file}.")
    _log(settings.audit_log, "user_add", name)
    warn(accounts.inherited_end(settings, name))


@command.command()
@click.argument("name")
@_from_stdin
@_generate
@config_option
@json_option
def passwd(name: str, password_stdin: bool, generate: bool, config: Path, as_json: bool) -> None:
    """Change a password. The user's keys stay valid."""
    from gateway.config.settings import load_settings
    from gateway.identity.htpasswd import editor
    from gateway.identity.management import accounts

    settings = load_settings(config)
    file = accounts.password_file(settings.auth)
    editor.require_user(file, name)
    password = _password(name, password_stdin, generate)
    editor.set_password(file, name, password)
    said = f"Changed the password of {name}."
    _echo_password(as_json, name, file, password if generate else None, said)
    _log(settings.audit_log, "user_passwd", name)


@command.command()
@click.argument("name")
@config_option
@json_option
def remove(name: str, config: Path, as_json: bool) -> None:
    """Remove a user from the password file, and revoke their keys."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings = load_settings(config)
    revoked = asyncio.run(accounts.remove(settings, name))
    keys = f" and revoked {revoked} key{'s' * (revoked > 1)}" if revoked else ""
    echo_result(as_json, {"name": name, "keys_revoked": revoked}, f"Removed {name}{keys}.")
    _log(settings.audit_log, "user_remove", name)


@command.command("list")
@config_option
@json_option
def list_(config: Path, as_json: bool) -> None:
    """List the password file's users, and accounts of any source that are disabled or expire."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    found = [
        {"name": each.name, "state": each.state}
        | ({} if each.expires is None else {"expires": write_instant(each.expires)})
        for each in asyncio.run(accounts.states(load_settings(config)))
    ]
    if as_json:
        echo_result(as_json, found)
    else:
        echo_table((each["name"], each["state"], _until(each)) for each in found)


def _until(account: dict[str, str]) -> str:
    word = {"active": "until", "expired": "since"}.get(account["state"], "expiry")
    return f"{word} {account['expires']}" if "expires" in account else ""


@command.command()
@click.argument("name")
@config_option
@json_option
def show(name: str, config: Path, as_json: bool) -> None:
    """Show an account of any source: its state, its expiry, its other names and its groups.

    Exits 1 if no source knows the name.
    """
    from gateway.cli import examining
    from gateway.config.settings import load_settings

    report = asyncio.run(examining.user(load_settings(config), name))
    echo_result(as_json, asdict(report), *examining.user_lines(report))
    raise SystemExit(0 if report.source or report.state != "unknown" else 1)


@command.command()
@click.argument("name")
@config_option
@json_option
def disable(name: str, config: Path, as_json: bool) -> None:
    """Refuse an account's passwords, tokens, sessions and keys on every replica."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings = load_settings(config)
    change = asyncio.run(accounts.disable(settings, name))
    _echo_change(as_json, change, f"Disabled {change.name}.")
    _log(settings.audit_log, "user_disable", change.name)
    warn(change.warning)


@command.command()
@click.argument("name")
@config_option
@json_option
def enable(name: str, config: Path, as_json: bool) -> None:
    """Undo `disable`. The account's keys and sessions work again."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings = load_settings(config)
    change = asyncio.run(accounts.enable(settings, name))
    said = f"Enabled {name}." if change.changed else f"{name} was not disabled."
    _echo_change(as_json, change, said)
    if change.changed:
        _log(settings.audit_log, "user_enable", name)
    else:
        warn(change.warning)
    if change.expires is not None and change.expires <= time.time():
        warn(f"{_expiry(change)} `davgate user expire NAME never` removes the expiry.")


@command.command(epilog=f"DATE: {dates.EXPIRY_HELP} A date alone is the start of that day, in UTC.")
@click.argument("name")
@click.argument("date")
@config_option
@json_option
def expire(name: str, date: str, config: Path, as_json: bool) -> None:
    """From DATE on, refuse an account's passwords, tokens, sessions, keys and links.

    This replaces an earlier DATE, and `never` removes it. Nothing is deleted.
    """
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings, at = load_settings(config), dates.end(date)
    change = asyncio.run(accounts.expire(settings, name, at))
    _echo_change(as_json, change, _expiry(change))
    if change.changed:
        _log(settings.audit_log, "user_expire", change.name, expires=_instant(at))
    if at is not None or not change.changed:
        warn(change.warning)
    if at is not None and change.expires != int(at):
        warn(
            "that earlier expiry is set under another name of the account; remove it with "
            "`never` first"
        )
    if change.disabled:
        warn("the account is also disabled, until `davgate user enable`")


def _expiry(change: "AccountChange") -> str:
    if change.expires is None:
        return f"The account {change.name} does not expire."
    verb = "expired" if change.expires <= time.time() else "expires"
    return f"The account {change.name} {verb} at {write_instant(change.expires)}."


def _instant(seconds: float | None) -> str | None:
    return None if seconds is None else write_instant(seconds)


def _echo_change(as_json: bool, change: "AccountChange", said: str) -> None:
    fields = {"name": change.name, "changed": change.changed, "disabled": change.disabled}
    echo_result(as_json, fields | {"expires": _instant(change.expires)}, said)


def _echo_password(as_json: bool, name: str, file: Path, generated: str | None, said: str) -> None:
    fields = {"name": name, "file": str(file), "password": generated}
    echo_result(as_json, fields, said, f"password: {generated}" if generated else "")


def _log(audit_log: Path | None, action: str, name: str, **more: object) -> None:
    from gateway.telemetry.audit import record_change

    record_change(audit_log, action, {"account": name, **more})


def _password(name: str, from_stdin: bool, generate: bool) -> str:
    if generate and from_stdin:
        raise click.UsageError("--generate and --password-stdin exclude each other.")
    if generate:
        return secrets.token_hex(12)
    question = f"Password for {name}"
    return read_password(question, from_stdin=from_stdin, or_else=", or use --generate")
