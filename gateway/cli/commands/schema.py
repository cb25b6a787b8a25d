import json

import click


@click.command("schema")
@click.argument("kind", type=click.Choice(["config", "policy"]), required=False)
def command(kind: str | None) -> None:
    """Print the JSON Schema of the configuration or of a policy, for editors.

    With no argument, both are printed, under the keys `config` and `policy`.
    """
    from gateway.config.policy import policy_schema
    from gateway.config.settings import settings_schema

    schemas = {"config": settings_schema(), "policy": policy_schema()}
    click.echo(json.dumps(schemas[kind] if kind else schemas, indent=2))
