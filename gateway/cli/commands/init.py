import secrets
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli.options import config_option, json_option
from gateway.cli.output import echo_result, warn
from gateway.cli.ports import LOOPBACK, USUAL_PORT, is_free
from gateway.paths import RESERVED
from gateway.problems import Mistake, printable

if TYPE_CHECKING:
    from gateway.cli.starter.backend import Backend
    from gateway.cli.starter.files import Starter

_EXISTING = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("init")
@click.option(
    "--backend",
    required=True,
    metavar="URL",
    help="The server to protect. A login in the URL is moved to a private file; "
    "with NAME@ alone, its password is asked for.",
)
@click.option("--user", default="admin", show_default=True, help="The first user, an admin.")
@click.option(
    "--password-stdin", is_flag=True, help="Read that user's password from standard input."
)
@click.option(
    "--htpasswd", type=_EXISTING, help="Use this password file, which must have that user in it."
)
@click.option("--htgroup", type=_EXISTING, help="Use this Apache group file.")
@click.option(
    "--port",
    type=click.IntRange(1, 65535),
    help=f"The gateway's port on loopback.  [default: the first free one from {USUAL_PORT}]",
)
@click.option(
    "--ca-file",
    type=_EXISTING,
    help="The certificate of the private authority behind an https backend.",
)
@config_option
@json_option
def command(
    backend: str,
    user: str,
    password_stdin: bool,
    htpasswd: Path | None,
    htgroup: Path | None,
    port: int | None,
    ca_file: Path | None,
    config: Path,
    as_json: bool,
) -> None:
    """Write a first configuration, policy and user.

    The policy is closed: only the first user can reach anything. On a terminal that user's
    password is asked for; without one it is generated and shown once. The files go beside the
    configuration file, and nothing is ever overwritten. An existing password file or group file
    is used where it is, and is not changed.
    """
    from gateway.cli.starter.backend import probe, split_login
    from gateway.cli.starter.files import Starter

    if htpasswd and password_stdin:
        raise click.UsageError("With --htpasswd, the user already has a password.")
    server = split_login(backend)
    starter = Starter(config, server, _port(port, server), user, ca_file, htpasswd, htgroup)
    starter.refuse_to_overwrite()
    warn(*(f"{each.file}:{each.line}: {each.message}" for each in starter.check_existing()))
    if server.user and not server.password:
        starter = replace(starter, backend=replace(server, password=_backend_password(server)))
    chosen = None if htpasswd else _chosen_password(user, password_stdin)
    generated = secrets.token_hex(12) if chosen == "" else None

    written = starter.write(generated or chosen)
    if not as_json:  # At once, as the backend may be slow to answer.
        _echo_written(written, user, generated)
    usable, finding = probe(config)
    if not usable:
        click.echo(f"\nWarning: the backend cannot be used yet: {finding}.", err=True)
    if as_json:
        made = {"files": list(map(str, written)), "url": f"http://{LOOPBACK}:{starter.port}/"}
        probed = {"backend": {"usable": usable, "finding": finding}}
        echo_result(as_json, made | {"user": user, "password": generated} | probed)
        return
    if usable:
        click.echo(f"\nThe backend answers: {finding}.")
    click.echo(_next_steps(starter))


def _echo_written(written: dict[Path, str], user: str, generated: str | None) -> None:
    width = max(len(str(path)) for path in written)
    click.echo("Wrote")
    for path, purpose in written.items():
        click.echo(printable(f"  {path!s:{width}}  {purpose}"))
    if generated:
        click.echo(f"\nThe password of {user}, shown only now: {generated}")


def _port(wanted: int | None, backend: "Backend") -> int:
    """The backend may be stopped just now, so its port does not always show as taken."""
    local = backend.url.host in (LOOPBACK, "localhost")
    backends = backend.url.port if local else None
    if wanted is None:
        near = range(USUAL_PORT, USUAL_PORT + 100)
        return next((port for port in near if port != backends and is_free(port)), USUAL_PORT)
    if wanted == backends:
        raise Mistake(f"port {wanted} is the backend's", "give the gateway a port of its own")
    return wanted


def _backend_password(backend: "Backend") -> str:
    if not _has_terminal():
        hint = "write NAME:PASSWORD@ in the URL, or run this on a terminal to be asked"
        raise Mistake("the backend's login has no password", hint)
    return str(
        click.prompt(f"Password of {backend.user} at the backend", hide_input=True, err=True)
    )


def _chosen_password(user: str, from_stdin: bool) -> str:
    """Empty if one is to be generated."""
    if from_stdin:
        line = sys.stdin.buffer.readline().decode("utf-8-sig", "surrogateescape").rstrip("\r\n")
        if not line:
            raise Mistake("there is no password on standard input", "send it as the first line")
        return line
    while _has_terminal():
        question = f"Password for {user} (or Enter to generate one)"
        first = str(click.prompt(question, "", hide_input=True, show_default=False, err=True))
        if not first or first == click.prompt("Again", hide_input=True, err=True):
            return first
        click.echo("The two differ.", err=True)
    return ""


def _has_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty()


def _next_steps(starter: "Starter") -> str:
    davgate, url = _own_name(), f"http://{LOOPBACK}:{starter.port}"
    usual = starter.config == Path("davgate.yaml")
    config = "" if usual else f" --config {shlex.quote(str(starter.config))}"
    other = "ben" if starter.admin.lower() == "ana" else "ana"
    add = f"Add a user, then a rule in {starter.policy}:", f"{davgate} user add{config} {other}"
    if starter.htpasswd:
        add = f"Add rules for these users in {starter.policy}:", f"{davgate} user list{config}"
    steps = {
        "Start the gateway:": f"{davgate} serve{config}",
        f"Open {url}/ in a browser or a WebDAV client. The console is at": f"{url}/{RESERVED}/",
        add[0]: add[1],
        "Check the backend for ways around the policy:": f"{davgate} doctor{config}",
    }
    lines = (f"  {n}. {what}\n       {how}" for n, (what, how) in enumerate(steps.items(), 1))
    return "\nNext\n" + "\n".join(lines)


def _own_name() -> str:
    """What to type to run us again, which is not `davgate` outside the virtual environment."""
    program = Path(sys.argv[0])
    if program.name == "__main__.py":
        return shlex.join([sys.executable, "-m", "gateway"])
    found = shutil.which(program.name)
    on_path = found is not None and Path(found).resolve() == program.resolve()
    return program.name if on_path else shlex.quote(str(program))
