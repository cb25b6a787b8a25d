import asyncio
import re
from dataclasses import replace
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gateway.cli import dates
from gateway.cli.options import config_option, json_option
from gateway.cli.output import echo_result, warn
from gateway.cli.passwords import read_password
from gateway.cli.tables import echo_table
from gateway.dates import write_instant
from gateway.paths import encode
from gateway.problems import Mistake, printable
from gateway.urls import UrlMap

if TYPE_CHECKING:
    from gateway.config.settings import Settings

_COLUMNS = ("id", "user", "kind", "allow", "expires", "paths", "label")


@click.group("key")
def command() -> None:
    """Manage access keys: app passwords, limited tokens and share links."""


@command.command()
@click.option("--user", required=True, help="The user that the key acts as.")
@click.option(
    "--path",
    "paths",
    multiple=True,
    metavar="PATH",
    help="A file or folder that the key reaches. May be repeated.  [default: /]",
)
@click.option(
    "--allow",
    multiple=True,
    metavar="PERMISSIONS",
    help="Repeat it, or separate them with commas.  [default: read,write; for a link, read]",
)
@click.option("--expires", metavar="TIME", help=f"{dates.EXPIRY_HELP}  [default: 90d]")
@click.option("--label", default="", help="What the key is for.")
@click.option("--link", is_flag=True, help="Make a share link, which opens in a browser.")
@click.option(
    "--password",
    "has_password",
    is_flag=True,
    help="Give the link a password, which is asked for, or read from standard input.",
)
@click.option("--url", help="The gateway's public address, for a link.  [default: from `listen`]")
@config_option
@json_option
def create(
    user: str,
    paths: tuple[str, ...],
    allow: tuple[str, ...],
    expires: str | None,
    label: str,
    link: bool,
    has_password: bool,
    url: str | None,
    config: Path,
    as_json: bool,
) -> None:
    """Make a key and print its secret, which cannot be shown again.

    The key can never do more than its user can at that moment.
    """
    from gateway.config.settings import load_settings
    from gateway.identity import access_keys
    from gateway.identity.management import accounts
    from gateway.telemetry.audit import record_change

    settings = load_settings(config)
    if (url or has_password) and not link:
        raise click.UsageError(f"{'--url' if url else '--password'} is only for --link.")
    origin = _origin(settings, url)
    request = access_keys.KeyRequest.parse(paths, allow, expires, label, link=link)
    if has_password:
        request = replace(request, password=read_password("Password for the link"))
    new, account_ends = asyncio.run(accounts.create_key(settings, user, request))
    secret = {"id": new.key.id, "secret": new.secret} | (
        {"link": new.link(origin, UrlMap(settings.base_path))} if link else {}
    )
    record_change(settings.audit_log, "key_create", {"key_created": access_keys.describe(new.key)})
    shown = secret | access_keys.describe(new.key)
    if account_ends is not None and (new.key.expires is None or account_ends < new.key.expires):
        warn(
            "the key stops working when its user's account expires, at "
            f"{write_instant(account_ends)}"
        )
    if as_json:
        click.echo(dumps(shown, indent=2))
        return
    for name, value in _in_words(shown).items():
        if value and name not in ("kind", "created", "has_password"):
            click.echo(printable(f"{name + ':':9}{value}"))


@command.command("list")
@click.option("--user", help="Only this user's keys.")
@config_option
@json_option
def list_(user: str | None, config: Path, as_json: bool) -> None:
    """List the keys that have not expired, oldest first."""
    from gateway.config.settings import load_settings
    from gateway.identity import access_keys
    from gateway.identity.management import accounts

    keys, warning = asyncio.run(accounts.list_keys(load_settings(config), user))
    warn(warning)
    found = list(map(access_keys.describe, keys))
    if as_json:
        click.echo(dumps(found, indent=2))
        return
    rows = [{name: name.upper() for name in _COLUMNS}, *map(_in_words, found)]
    echo_table([row[name] for name in _COLUMNS] for row in rows)


@command.command()
@click.argument("key_id", metavar="ID")
@config_option
@json_option
def revoke(key_id: str, config: Path, as_json: bool) -> None:
    """Revoke a key, and the keys made with it. ID can also be the secret or the link."""
    from gateway.config.settings import load_settings
    from gateway.identity import access_keys
    from gateway.identity.management import accounts
    from gateway.telemetry.audit import record_change

    settings = load_settings(config)
    key = asyncio.run(accounts.revoke_key(settings, key_id))
    record_change(settings.audit_log, "key_revoke", {"key_revoked": access_keys.describe(key)})
    echo_result(as_json, access_keys.describe(key), f"Revoked the key {key.id} of {key.user}.")


def _origin(settings: "Settings", url: str | None) -> str:
    if url is None:
        host, port = settings.listen
        host = {"0.0.0.0": "localhost", "::": "localhost"}.get(host, host)
        scheme = "https" if settings.tls else "http"
        return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
    base = re.escape(encode(settings.base_path).rstrip("/"))
    if not (found := re.fullmatch(rf"(https?://[^\s/?#@]+)(?:{base})?/?", url)):
        raise Mistake("--url is not the gateway's address", "write it like https://files.example")
    return found[1]


def _in_words(key: dict[str, Any]) -> dict[str, str]:
    from gateway.policy import permissions

    return key | {
        "kind": key["kind"] + "+password" * key["has_password"],
        "allow": ",".join(permissions.summary(permissions.parse(key["allow"]))),
        "paths": ", ".join(key["paths"]),
        "expires": key["expires"] or "never",
    }
