"""A mistyped user or group gets a suggestion, and fails no command that used to accept it."""

import json

import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.identity.oidc.issuer import SHARED
from tests.support.gateway import Gateway
from tests.support.processes import HOST, free_port

POLICY = """
version: 1
groups: {staff: [ana]}
rules:
  - {path: /, who: [group:staff, group:finance, group:editors, maria], allow: read}
"""
RULE = "rule add --path /a --allow read"


@pytest.fixture
def davgate(scratch, redis, monkeypatch):
    redis.empty()
    monkeypatch.chdir(scratch)
    monkeypatch.delenv("DAVGATE_CONFIG", raising=False)

    def run(command, **auth):
        settings = {"backend": f"http://{HOST}:{free_port()}", "redis": redis.url}
        site = Gateway(scratch, POLICY, auth=auth | {"htgroup": "groups"}, **settings)
        site.write("groups", "editors: ben\n")
        return CliRunner().invoke(main, command.split(" "), catch_exceptions=False)

    return run


@pytest.mark.parametrize(
    ("command", "status", "meant"),
    [
        (f"{RULE} --who anna", 0, "'ana'"),
        (f"{RULE} --who Ana", 0, "'ana'"),
        (f"{RULE} --who authenticated --except user:benn", 0, "'ben'"),
        (f"{RULE} --who group:staf", 0, "'staff'"),
        (f"{RULE} --who group:Editors", 0, "'editors'"),
        (f"{RULE} --who staff", 0, "group:staff"),
        ("policy explain anna /", 0, "'ana'"),
        ("policy explain ben / --group finanse", 0, "'finance'"),
        ("policy what-can bne", 0, "'ben'"),
        ("policy explain marai / --policy policy.yaml", 0, "'maria'"),
        ("key list --user anna", 0, "'ana'"),
        ("lock list --user anna", 0, "'ana'"),
        ("user enable anna", 0, "'ana'"),
        ("user show anna", 1, "'ana'"),
        ("key create --user anna", 2, "'ana'"),
        ("user disable anna", 2, "'ana'"),
        ("user expire anna 30d", 2, "'ana'"),
        ("user passwd anna", 2, "'ana'"),
        ("user remove Ana", 2, "'ana'"),
    ],
)
def test_a_suggestion(davgate, command, status, meant):
    result = davgate(command)
    said = result.stdout if "show" in command else result.stderr
    assert (result.exit_code, f"did you mean {meant}?" in said) == (status, True), result.output


@pytest.mark.parametrize(
    "command",
    [
        f"{RULE} --who ana --who group:staff --who group:editors --who owner",
        "policy explain ana / --group finance/payroll",
        "policy explain stranger / --policy policy.yaml",
        "key list --user ana",
    ],
)
def test_a_right_name_draws_no_warning(davgate, command):
    result = davgate(command)
    assert (result.exit_code, result.stderr) == (0, "")


def test_a_name_that_a_provider_may_give_is_accepted_with_a_warning(davgate):
    result = davgate("user expire anna 30d", jwt=SHARED)
    assert (result.exit_code, "warning: " in result.stderr) == (0, True)
    assert "did you mean 'ana'?" in result.stderr
    result = davgate(f"{RULE} --who group:finance --who group:\u202eqqq", jwt=SHARED)
    assert (result.exit_code, result.stderr.count("warning: ")) == (0, 1)
    assert "only if a login source gives it" in result.stderr
    assert "\u202e" not in result.output


def test_a_new_user_is_told_of_the_expiry_that_their_name_has(davgate):
    assert davgate("user expire ben 2030-01-31").exit_code == 0
    assert davgate("user remove ben").exit_code == 0
    added = CliRunner().invoke(main, ["user", "add", "ben", "--generate"])
    assert (added.exit_code, "expiry 2030-01-31T00:00:00Z" in added.stderr) == (0, True)
    assert "warning" not in davgate("user add eve --generate").stderr


@pytest.mark.parametrize("variable", [{}, {"DAVGATE_CONFIG": ""}])
def test_replay_knows_the_group_file_without_being_told(davgate, scratch, monkeypatch, variable):
    for name, value in variable.items():
        monkeypatch.setenv(name, value)
    record = {"version": 1, "time": "2026-03-01T09:00:00.000Z", "request_id": "a", "user": "ben"}
    record |= {"method": "GET", "path": "/a", "decision": "allow", "reason": "allow_rule"}
    record |= {"status": 200, "checks": [{"path": "/a", "needs": ["download"], "allowed": True}]}
    (scratch / "old.jsonl").write_text(json.dumps(record) + "\n")
    replayed = davgate("policy replay old.jsonl policy.yaml")
    assert (replayed.exit_code, replayed.stdout) == (0, "1 request: none would end differently.\n")


def test_show_says_when_it_cannot_read_the_groups(davgate, scratch):
    davgate("user list")
    (scratch / "groups").write_text("oops\n")
    assert "groups is faulty" in CliRunner().invoke(main, ["user", "show", "ben"]).stderr
