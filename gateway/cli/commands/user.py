import asyncio
import secrets
import sys
from json import dumps
from pathlib import Path

import click

from gateway.cli.options import config_option, json_option
from gateway.problems import Mistake

_from_stdin = click.option(
    "--password-stdin",
    is_flag=True,
    help="Read the password from standard input, as is done when that is not a terminal.",
)
_generate = click.option("--generate", is_flag=True, help="Make a password up, and show it once.")


@click.group("user")
def command() -> None:
    """Manage the password file, and disable accounts of any source.

    Running gateways follow within two seconds.
    """


@command.command()
@click.argument("name")
@_from_stdin
@_generate
@config_option
def add(name: str, password_stdin: bool, generate: bool, config: Path) -> None:
    """Add a user to the password file."""
    from gateway.config.settings import load_settings
    from gateway.identity.htpasswd import editor
    from gateway.identity.management import accounts

    settings = load_settings(config)
    file = accounts.password_file(settings.auth)
    accounts.check_new_name(settings.auth, name)
    password = _password(name, password_stdin, generate)
    editor.add_user(file, name, password)
    click.echo(f"Added {name} to {file}.")
    if generate:
        click.echo(f"password: {password}")
    _log(settings.audit_log, "user_add", name)


@command.command()
@click.argument("name")
@_from_stdin
@_generate
@config_option
def passwd(name: str, password_stdin: bool, generate: bool, config: Path) -> None:
    """Change a password. The user's keys stay valid."""
    from gateway.config.settings import load_settings
    from gateway.identity.htpasswd import editor
    from gateway.identity.management import accounts

    settings = load_settings(config)
    file = accounts.password_file(settings.auth)
    password = _password(name, password_stdin, generate)
    editor.set_password(file, name, password)
    click.echo(f"Changed the password of {name}.")
    if generate:
        click.echo(f"password: {password}")
    _log(settings.audit_log, "user_passwd", name)


@command.command()
@click.argument("name")
@config_option
def remove(name: str, config: Path) -> None:
    """Remove a user from the password file, and revoke their keys."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings = load_settings(config)
    revoked = asyncio.run(accounts.remove(settings, name))
    keys = f" and revoked {revoked} key{'s' * (revoked > 1)}" if revoked else ""
    click.echo(f"Removed {name}{keys}.")
    _log(settings.audit_log, "user_remove", name)


@command.command("list")
@config_option
@json_option
def list_(config: Path, as_json: bool) -> None:
    """List the password file's users, and disabled accounts of any source."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    states = asyncio.run(accounts.states(load_settings(config)))
    if as_json:
        click.echo(dumps([{"name": n, "state": state} for n, state in states.items()], indent=2))
        return
    width = max(map(len, states), default=0)
    for name, state in states.items():
        click.echo(f"{name:{width}}  {state}")


@command.command()
@click.argument("name")
@config_option
def disable(name: str, config: Path) -> None:
    """Refuse an account's passwords, tokens, sessions and keys on every replica."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings = load_settings(config)
    name, known = asyncio.run(accounts.disable(settings, name))
    click.echo(f"Disabled {name}.")
    _log(settings.audit_log, "user_disable", name)
    if not known:
        click.echo("Warning: no source confirms this name. Check it in the audit log.", err=True)


@command.command()
@click.argument("name")
@config_option
def enable(name: str, config: Path) -> None:
    """Undo `disable`. The account's keys and sessions work again."""
    from gateway.config.settings import load_settings
    from gateway.identity.management import accounts

    settings = load_settings(config)
    changed = asyncio.run(accounts.enable(settings, name))
    click.echo(f"Enabled {name}." if changed else f"{name} was not disabled.")
    if changed:
        _log(settings.audit_log, "user_enable", name)


def _log(audit_log: Path | None, action: str, name: str) -> None:
    from gateway.telemetry.audit import record_change

    record_change(audit_log, action, {"account": name})


def _password(name: str, from_stdin: bool, generate: bool) -> str:
    """Never from an argument, which other users of the machine can see."""
    if generate and from_stdin:
        raise click.UsageError("--generate and --password-stdin exclude each other.")
    if generate:
        return secrets.token_hex(12)
    if sys.stdin and sys.stdin.isatty() and not from_stdin:
        question = f"Password for {name}"
        return str(click.prompt(question, hide_input=True, confirmation_prompt=True, err=True))
    data = sys.stdin.buffer.readline() if sys.stdin else b""
    line = data.decode("utf-8-sig", "surrogateescape").rstrip("\r\n")
    if not line:
        hint = "send it as the first line, or use --generate"
        raise Mistake("there is no password on standard input", hint)
    return line
