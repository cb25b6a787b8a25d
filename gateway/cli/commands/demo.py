from importlib.util import find_spec

import click

from gateway.cli.ports import LOOPBACK, USUAL_PORT, is_free
from gateway.problems import Mistake


@click.command("demo")
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=USUAL_PORT,
    show_default=True,
    help="The port on loopback. If it is taken, or 0, a free one is used.",
)
def command(port: int) -> None:
    """Try the gateway in front of a sample WebDAV server.

    Prints logins and commands to try. Everything is on loopback and in a temporary folder, which
    is removed when the demo stops.
    """
    if missing := [name for name in ("wsgidav", "cheroot") if find_spec(name) is None]:
        raise Mistake(
            f"the demo needs davgate's extra `demo` ({' and '.join(missing)} not found)",
            "in a checkout, run `make demo` or `pip install '.[demo]'`; "
            "elsewhere, `pip install wsgidav cheroot`",
        )
    from gateway.demo.run import run_demo

    if not is_free(port):
        click.echo(f"Port {port} cannot be used, so the demo takes a free one.", err=True)
        port = 0
    run_demo(LOOPBACK, port, click.echo)
