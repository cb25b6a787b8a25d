from pathlib import Path

import click

from gateway.cli.options import config_option


@click.command("serve")
@config_option
def command(config: Path) -> None:
    """Run the gateway.

    SIGHUP reloads the policy, password files and certificate, as does changing them. SIGTERM
    lets transfers finish within `shutdown_grace`. Ctrl-C stops at once.
    """
    from gateway.config.settings import load_settings
    from gateway.server.run import serve

    serve(load_settings(config))
