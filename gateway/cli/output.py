"""What a command says: its result on standard output, and all else on standard error."""

import json

import click

from gateway.problems import printable


def echo_result(as_json: bool, document: object, *lines: str) -> None:
    """Either one JSON document, or those of `lines` that are not empty."""
    if as_json:
        click.echo(json.dumps(document, indent=2))
    else:
        click.echo("\n".join(printable(line) for line in lines if line))


def warn(*warnings: str) -> None:
    """An empty one is passed over."""
    for warning in filter(None, warnings):
        click.echo(printable(f"warning: {warning}"), err=True)
