from dataclasses import asdict, replace
from json import dumps
from pathlib import Path

import click

from gateway.cli.options import config_option, json_option


@click.command("check")
@config_option
@json_option
def command(config: Path, as_json: bool) -> None:
    """Report every mistake in the configuration and the files that it names.

    Exits 0 if the gateway could start, warnings or not, and 2 if it could not.
    """
    from gateway.cli.checking import check

    errors, warnings = check(config)
    if as_json:
        found = {"errors": list(map(asdict, errors)), "warnings": list(map(asdict, warnings))}
        click.echo(dumps(found, indent=2))
    else:
        for error in errors:
            click.echo(str(error), err=True)
        for warning in warnings:
            click.echo(str(replace(warning, message=f"warning: {warning.message}")))
        verdict = _count(len(errors), "error") if errors else "OK"
        click.echo(f"{config}: {verdict}, {_count(len(warnings), 'warning')}")
    raise SystemExit(2 if errors else 0)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
