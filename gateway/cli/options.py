"""Options and arguments that several commands share."""

from pathlib import Path

import click

from gateway.paths import Segments, parse_path
from gateway.problems import Mistake

config_option = click.option(
    "--config",
    "-c",
    type=click.Path(path_type=Path),
    default="davgate.yaml",
    envvar="DAVGATE_CONFIG",
    show_default=True,
    help="The configuration file.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def typed_path(text: str) -> Segments:
    try:
        return parse_path(text)
    except ValueError as error:
        raise Mistake(str(error), "write it as clients see it: /a/b") from None
