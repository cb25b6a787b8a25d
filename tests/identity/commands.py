"""Runs `davgate` in this process, which saves starting Python each time."""

from click.testing import CliRunner

from gateway.cli import main


def run(gateway, *arguments, stdin=None, status=0) -> str:
    arguments = [*arguments, "--config", str(gateway.config)]
    result = CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output
