"""The `davgate` command. Each module in `commands` is one subcommand, imported on use."""

import pkgutil
from importlib import import_module
from typing import Any

import click

from gateway.cli import commands
from gateway.cli.mistyped import with_suggestion
from gateway.problems import InvalidFile, Mistake
from gateway.refusals import Refusal


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted(module.name for module in pkgutil.iter_modules(commands.__path__))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        command: click.Command = import_module(f"{commands.__name__}.{cmd_name}").command
        return command

    def invoke(self, ctx: click.Context) -> Any:
        """The one place where an expected failure becomes a message and an exit status."""
        try:
            return super().invoke(ctx)
        except click.NoSuchCommand as unknown:
            raise with_suggestion(unknown) from None
        except InvalidFile as invalid:
            click.echo(str(invalid), err=True)
            ctx.exit(2)
        except Mistake as mistake:
            hint = f"\n  hint: {mistake.hint}" if mistake.hint else ""
            click.echo(f"Error: {mistake.message}{hint}", err=True)
            ctx.exit(2)
        except Refusal as refusal:
            detail = f" ({refusal.detail})" if refusal.detail else ""
            raise click.ClickException(f"{refusal}{detail}") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="davgate", prog_name="davgate")
def main() -> None:
    """An access gateway for WebDAV and HTTP file servers."""
