"""Every command can be scripted."""

import json

import click
import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.support.gateway import Gateway
from tests.support.processes import HOST, free_port

WITHOUT = {
    "serve": "runs until it is stopped",
    "demo": "runs until it is stopped",
    "schema": "prints nothing but JSON",
}


def leaves(command, words=()):
    if not isinstance(command, click.Group):
        yield " ".join(words), command
        return
    context = click.Context(command)
    for name in command.list_commands(context):
        yield from leaves(command.get_command(context, name), (*words, name))


def test_every_command_takes_json():
    options = {name: {o for p in each.params for o in p.opts} for name, each in leaves(main)}
    assert "user expire" in options
    assert {name for name in options if "--json" not in options[name]} == set(WITHOUT)


@pytest.fixture
def davgate(scratch, redis):
    redis.empty()
    site = Gateway(scratch, backend=f"http://{HOST}:{free_port()}", redis=redis.url, audit_log=None)

    def run(*words, status=0):
        result = CliRunner().invoke(main, [*map(str, words), "--json", "-c", str(site.config)])
        assert result.exit_code == status, result.output
        return json.loads(result.stdout) if result.stdout else result.stderr

    return run


def test_standard_output_holds_one_document_and_nothing_else(davgate, scratch):
    added = davgate("user", "add", "cy", "--generate")
    assert len(added["password"]) == 24
    assert davgate("user", "passwd", "cy", "--generate")["password"] != added["password"]
    key = davgate("key", "create", "--user", "cy", "--expires", "2099-01-31")
    assert key["expires"] == "2099-01-31T00:00:00Z"
    assert davgate("key", "revoke", key.pop("secret")) == key
    state = {"name": "cy", "changed": True, "disabled": True, "expires": None}
    assert davgate("user", "disable", "cy") == state
    assert davgate("user", "disable", "cy") == state | {"changed": False}
    state["expires"] = "2099-01-31T17:00:00Z"
    assert davgate("user", "expire", "cy", "2099-01-31 18:00+01:00") == state
    assert davgate("user", "enable", "cy") == state | {"disabled": False}
    assert davgate("user", "show", "cy")["expires"] == state["expires"]

    held = davgate("store", "export", scratch / "backup")["holds"]
    assert (held["expiries"], held["disabled"]) == (1, 0)
    assert davgate("store", "import", scratch / "backup", "--replace")["holds"] == held
    assert (
        davgate("store", "reset", "--yes")["holds"] == davgate("store", "status")["holds"] == held
    )
    assert "name a FILE" in davgate("store", "export", status=2)
    assert davgate("user", "remove", "cy") == {"name": "cy", "keys_revoked": 0}
