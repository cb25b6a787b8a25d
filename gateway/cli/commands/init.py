import secrets
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gateway.cli.options import config_option
from gateway.cli.ports import LOOPBACK, USUAL_PORT, is_free
from gateway.paths import RESERVED
from gateway.problems import Mistake

if TYPE_CHECKING:
    from gateway.cli.starter.backend import Backend
    from gateway.cli.starter.files import Starter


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
    "--port",
    type=click.IntRange(1, 65535),
    help=f"The gateway's port on loopback.  [default: the first free one from {USUAL_PORT}]",
)
@click.option(
    "--ca-file",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="The certificate of the private authority behind an https backend.",
)
@config_option
def command(
    backend: str,
    user: str,
    password_stdin: bool,
    port: int | None,
    ca_file: Path | None,
    config: Path,
) -> None:
    """Write a first configuration, policy and user.

    The policy is closed: only the first user can reach anything. On a terminal that user's
    password is asked for; without one it is generated and shown once. The files go beside the
    configuration file, and nothing is ever overwritten.
    """
    from gateway.cli.starter.backend import probe, split_login
    from gateway.cli.starter.files import Starter

    server = split_login(backend)
    starter = Starter(config, server, _port(port, server), user, ca_file)
    starter.refuse_to_overwrite()
    if server.user and not server.password:
        starter = replace(starter, backend=replace(server, password=_backend_password(server)))
    chosen = _chosen_password(user, password_stdin)
    password = chosen or secrets.token_hex(12)

    written = starter.write(password)
    width = max(len(str(path)) for path in written)
    click.echo("Wrote")
    for path, purpose in written.items():
        click.echo(f"  {path!s:{width}}  {purpose}")
    if not chosen:
        click.echo(f"\nThe password of {user}, shown only now: {password}")

    usable, finding = probe(config)
    if usable:
        click.echo(f"\nThe backend answers: {finding}.")
    else:
        click.echo(f"\nWarning: the backend cannot be used yet: {finding}.", err=True)
    click.echo(_next_steps(starter))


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
    return str(click.prompt(f"Password of {backend.user} at the backend", hide_input=True))


def _chosen_password(user: str, from_stdin: bool) -> str:
    """Empty if one is to be generated."""
    if from_stdin:
        line = sys.stdin.buffer.readline().decode("utf-8-sig", "surrogateescape").rstrip("\r\n")
        if not line:
            raise Mistake("there is no password on standard input", "send it as the first line")
        return line
    while _has_terminal():
        question = f"Password for {user} (or Enter to generate one)"
        first = str(click.prompt(question, "", hide_input=True, show_default=False))
        if not first or first == click.prompt("Again", hide_input=True):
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
    steps = {
        "Start the gateway:": f"{davgate} serve{config}",
        f"Open {url}/ in a browser or a WebDAV client. The console is at": f"{url}/{RESERVED}/",
        f"Add a user, then a rule in {starter.policy}:": f"{davgate} user add{config} {other}",
        "See what the backend does that path rules cannot cover:": f"{davgate} doctor{config}",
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
