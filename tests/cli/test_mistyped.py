import pytest
from click.testing import CliRunner

from gateway.cli import main


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("lgos", "Did you mean 'logs'"),
        ("users", "Did you mean 'user'"),
        ("CHECK", "Did you mean 'check'?"),
        ("vis", "Did you mean 'visibility'?"),
        ("explain ben /a", "Did you mean 'policy explain'?"),
        ("explian", "Did you mean 'policy explain'?"),
        ("who-can", "Did you mean 'policy who-can'?"),
        ("useradd", "Did you mean 'user add'?"),
        ("add", "Did you mean 'rule add' or 'user add'?"),
        ("version", "Did you mean 'davgate --version'?"),
        ("user help", "Did you mean 'davgate user --help'?"),
        ("user disabel ben", "Did you mean 'disable'"),
        ("policy whocan /", "Did you mean 'who-can'"),
        ("key zzz", "Use one of: create, list, revoke."),
        ("\x1b[2J", "'\\x1b[2J'. Use one of: check, demo,"),
    ],
)
def test_a_mistyped_command_gets_a_suggestion(line, hint):
    result = CliRunner().invoke(main, line.split(), prog_name="davgate", color=True)
    assert (result.exit_code, result.stdout) == (2, "")
    assert hint in result.stderr
