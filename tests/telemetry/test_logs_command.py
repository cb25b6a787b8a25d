import gzip
import json
import os
import re
import subprocess
import time
from pathlib import Path

import pytest
from click.testing import CliRunner

import gateway
from gateway.cli import main
from gateway.dates import parse_date
from gateway.policy.permissions import WORDS
from gateway.telemetry.actions import ACTIONS
from gateway.telemetry.lines import as_json, entry
from gateway.telemetry.record import Record
from tests.support.gateway import DAVGATE, davgate
from tests.support.processes import eventually


def line(request_id, user, path, reason="allow_rule", age=0, **values):
    decision = "allow" if reason == "allow_rule" else "deny"
    values |= {"user": user, "path": path, "decision": decision, "reason": reason}
    return as_json(entry(Record(time.time() - age, request_id, "GET", **values)))


WOULD_DENY = {"decision": "deny", "reason": "forbid_rule", "rule": "frozen"}
LOG = b"".join(
    [
        line("a1", "ana", "/hr/pay.ods", age=7200),
        line("b1", "ben", "/HR/pay.ods", "deny_rule", rule="hr-closed"),
        line("b2", "ben", "/hrx", destination="/hr/new", shadow=WOULD_DENY),
        line("c1", None, "/hrx", "no_rule", status=401),
        line("d1", "dan\x1b[2J", "/hr", "deny_rule", rule="hr-closed"),
        line("d2", "dan", "/other", "no_rule"),
    ]
)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "audit.jsonl").write_bytes(LOG)
    return tmp_path / "audit.jsonl"


def logs(*arguments):
    return CliRunner().invoke(main, ["logs", *map(str, arguments)], color=True)


def ids(output):
    return " ".join(json.loads(line)["request_id"] for line in output.splitlines())


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "a1 b1 b2 c1 d1 d2"),
        ("--user ben", "b1 b2"),
        ("--user -", "c1"),
        ("--path /hr/", "a1 b1 b2 d1"),
        ("--decision DENY --path /hr", "b1 d1"),
        ("--reason no_rule", "c1 d2"),
        ("--request-id b", "b1 b2"),
        ("--since 1h --path /hr/pay.ods", "b1"),
        ("--since 2001-01-01 --user ana", "a1"),
        ("--shadow", "b2"),
        ("-n 2", "d1 d2"),
        ("-n 0", ""),
        ("--since 3600 --path /hr/pay.ods", "b1"),
        ("--since 1w --until 1h", "a1"),
        ("--until 2001-01-01T00:00+01:00", ""),
    ],
)
def test_filters(log, options, expected):
    assert ids(logs(log, "--json", *options.split()).stdout) == expected


HISTORY = {
    "put": ("PUT", "upload", "/team/q1/plan.txt"),
    "list-parent": ("PROPFIND", "list", "/team/q1"),
    "delete-sibling": ("DELETE", "delete", "/team/q1/plan"),
    "delete-lookalike": ("DELETE", "delete", "/team/q"),
    "move-onto": ("MOVE", "move", "/tmp/x", "/team/q1/plan.txt"),
    "copy-parent": ("COPY", "copy", "/team", "/backup"),
    "move-parent": ("MOVE", "move", "/team/Q1", "/old"),
    "copy-onto-parent": ("COPY", "copy", "/old", "/team/q1"),
    "move-beside": ("MOVE", "move", "/tmp/y", "/team/q1/y"),
    "delete-parent": ("DELETE", "delete", "/TEAM"),
    "restore-parent": ("CLI", "trash_restore", "/team"),
    "mark": ("PUT", "visibility_set", "/.davgate/api/visibility"),
}


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            "",
            "put move-onto copy-parent move-parent copy-onto-parent delete-parent "
            "restore-parent mark",
        ),
        ("--action DELETE", "delete-parent"),
        ("--action upload,delete --action trash_restore", "put delete-parent restore-parent"),
        ("--method copy --method cli", "copy-parent copy-onto-parent restore-parent"),
    ],
)
def test_who_did_what_to_a_file(log, options, expected):
    with log.open("wb") as file:
        for name, (method, action, path, *to) in HISTORY.items():
            record = Record(0, name, method, action=action, path=path, destination="".join(to))
            record.change = {"path": "/team/q1/plan.txt"} if name == "mark" else None
            file.write(as_json(entry(record)))
    assert ids(logs(log, "--json", "-p", "/team/q1/plan.txt", *options.split()).stdout) == expected


def test_an_empty_answer_names_what_was_probably_meant(log):
    result = logs(log, "--user", "Ben", "--method", "gte")
    assert (result.exit_code, result.stdout) == (0, "")
    assert result.stderr.splitlines()[1:] == [
        "No record has the user 'Ben'; did you mean 'ben'?",
        "'GTE' is not a method that the gateway serves; did you mean 'GET'?",
    ]
    assert "did you mean" not in logs(log, "--user", "ana", "--decision", "deny").stderr


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ("--action delete,mvoe", "'mvoe' is not an action; did you mean 'move'?"),
        ("--action delete,rename", "did you mean 'move'?"),
        ("--action delete,modify", "did you mean 'upload,set_properties'?"),
        ("--action delete,create", "did you mean 'upload,mkdir'?"),
        ("--action delete,PUT", "did you mean 'upload'?"),
        ("--action delete,key", "did you mean 'key_create,key_revoke'?"),
        ("--action delete,cli", "did you mean --method CLI?"),
        ("--action delete,zzz", "use one of: options, download,"),
        ("--action delete,\x1b[2J", "'\\x1b[2j' is not an action"),
        ("--method delete,mvoe", "did you mean 'MOVE'?"),
        ("--method delete,upload", "did you mean --action upload?"),
        ("--method delete,search", "'SEARCH' is not a method that the gateway serves"),
        ("--path /hr/my%20file.txt", "did you mean '/hr/my file.txt'?"),
        ("--path /hr/caf%E9%1B", "did you mean '/hr/caf\\udce9\\x1b'?"),
    ],
)
def test_a_mistake_gets_its_hint_though_something_matches(log, options, hint):
    log.write_bytes(as_json(entry(Record(0, "id", "DELETE", action="delete", path="/hr"))))
    result = logs(log, "--json", *options.split())
    assert (result.exit_code, ids(result.stdout)) == (0, "id")
    assert hint in result.stderr.splitlines()[1]


@pytest.mark.parametrize("options", ["--action unlock", "--method put,cli", "--path /100%"])
def test_what_is_right_but_absent_gets_no_hint(log, options):
    log.write_bytes(as_json(entry(Record(0, "id", "LOCK", action="lock"))))
    assert logs(log, *options.split()).stderr.splitlines()[1:] == []


def test_following_gives_its_hints_first(tmp_path):
    result = logs(tmp_path / "missing", "--follow", "--action", "mvoe")
    assert result.stderr.startswith("'mvoe' is not an action; did you mean 'move'?\n")


def test_each_word_of_the_policy_leads_to_actions(log):
    for word in WORDS.keys() - {"all", *ACTIONS}:
        [meant] = re.findall("did you mean '(.*)'", logs(log, "--action", word).stderr)
        assert set(meant.split(",")) <= set(ACTIONS), word


def test_every_action_that_the_gateway_logs_is_known():
    source = "".join(map(Path.read_text, Path(gateway.__file__).parent.rglob("*.py")))
    before = r'record\.action(?:, [\w.]+)* = |\n +action=(?="\w+",\n +path)|ACTION = |audit_log, '
    logged = set(re.findall(f'(?:{before})"(\\w+)"', source))
    assert {"home_create", "settle", "lock_break", "user_enable"} <= logged <= set(ACTIONS)


@pytest.mark.parametrize("option", ["--since", "--until"])
@pytest.mark.parametrize(
    ("number", "meant"),
    [
        (20300131, "2030-01-31"),
        (202603, "2026-03-01"),
        (2026, "2026-01-01"),
        (1772323200, "2026-03-01T00:00:00Z"),
        (3600, None),
        (604800, None),
        (31536000, None),
    ],
)
def test_a_bare_number_is_seconds_and_the_instant_is_shown(log, option, number, meant):
    said = logs(log, option, number).stderr
    shown = re.match(rf"{option} {number} is (\S+)\.\n", said)[1]
    assert parse_date(shown).timestamp() == pytest.approx(time.time() - number, abs=60)
    hints = re.findall(r"an age in seconds; did you mean (.*)\?", said)
    assert hints == ([meant] if meant else [])


def test_both_ends_of_the_period_are_shown_in_utc(log):
    result = logs(log, "--since", "2001-01-01", "--until", "2002-01-01T00:00+01:00")
    assert result.stderr.splitlines()[:2] == [
        "--since 2001-01-01 is 2001-01-01T00:00:00Z.",
        "--until 2002-01-01T00:00+01:00 is 2001-12-31T23:00:00Z.",
    ]


def test_the_summary_ranks_causes_and_leaves_out_challenges(log):
    assert logs(log, "--summary").stdout.splitlines() == [
        "COUNT  REASON     RULE       USERS            PATHS",
        "2      deny_rule  hr-closed  ben, dan\\x1b[2J  /HR/pay.ods, /hr",
        "1      no_rule    -          dan              /other",
    ]


def test_the_summary_of_a_shadow_policy_ranks_what_it_would_do(log):
    assert logs(log, "--summary", "--shadow").stdout.splitlines() == [
        "COUNT  WOULD  REASON       RULE    USERS  PATHS",
        "1      deny   forbid_rule  frozen  ben    /hrx",
    ]
    assert logs(log, "--summary", "--shadow", "-u", "ana").stdout == "No differences.\n"
    summary = json.loads(logs(log, "--summary", "--shadow", "--json").stdout)
    assert summary == {"count": 1, **WOULD_DENY, "users": ["ben"], "paths": ["/hrx"]}


def test_a_users_text_cannot_drive_the_terminal(log):
    assert "dan\\x1b[2J" in logs(log).stdout


def test_compressed_files_and_foreign_lines(log):
    rotated = log.with_suffix(".1")
    rotated.write_bytes(gzip.compress(line("old", "ana", "/") + b"INFO listening\n[]\n\xff\n"))
    result = logs(rotated, log, "--json", "--user", "ana")
    assert ids(result.stdout) == "old a1"
    assert "not audit records: 3" in result.stderr


def test_standard_input():
    assert ids(davgate("logs", "-", "--json", "-u", "ana", stdin=LOG.decode()).stdout) == "a1"


FULL = "Error: cannot write to standard output: No space left on device\n"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
@pytest.mark.parametrize(
    ("rest", "status", "said"),
    [
        ("audit.jsonl >/dev/full", 2, FULL),
        ("audit.jsonl --summary --json >/dev/full", 2, FULL),
        ("audit.jsonl >&-", 2, "Error: cannot write to standard output: it is closed\n"),
        ("- <&-", 2, "Error: cannot read -: standard input is closed\n"),
        ("audit.jsonl 2>&-", 0, ""),
    ],
)
def test_a_full_or_closed_stream_ends_in_no_traceback(log, rest, status, said):
    command = ["sh", "-c", f'exec "$@" logs {rest}', "sh", *DAVGATE]
    result = subprocess.run(command, cwd=log.parent, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (status, said)


def test_a_name_that_the_locale_lacks_is_spelled_out(log):
    log.write_bytes(line("id", "ana", "/文"))
    assert "/\\u6587" in CliRunner(charset="latin-1").invoke(main, ["logs", str(log)]).stdout


def test_the_configured_log_is_the_default(log):
    config = log.with_name("davgate.yaml")
    config.write_text("version: 1\npolicy: p\nmounts: [{path: /, backend: 'http://127.0.0.1:1'}]\n")
    assert "sets no `audit_log`" in logs("--config", config).stderr
    config.write_text(config.read_text() + "audit_log: audit.jsonl\n")
    assert ids(logs("--config", config, "--json", "-n", 1).stdout) == "d2"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--reason deny_rul", "did you mean 'deny_rule'?"),
        ("--since yesterday", "write it like 15m"),
        ("--until 5x", "write it like 15m"),
        ("--since 1h --until 2h", "--since must be before --until"),
        ("--action delete,", "give one name"),
        ("--follow --until 1h", "no --summary or --until"),
        ("--path hr", "does not start with /"),
        ("--path https://files.example/hr/a%20b?x", "did you mean '/hr/a b'?"),
        ("--until 20300131090000", "did you mean 2030-01-31T09:00:00Z?"),
        ("--follow --summary", "--follow takes one file"),
        ("missing.jsonl", "cannot read missing.jsonl: No such file"),
    ],
)
def test_bad_input(log, options, message):
    result = logs(log, *options.split())
    assert (result.exit_code, message in result.stderr) == (2, True), result.output


def test_following_through_half_lines_and_rotations(log, tmp_path):
    shown = tmp_path / "shown"

    def expect(request_ids):
        eventually(lambda: ids(shown.read_text()) == request_ids, request_ids)

    command = [*DAVGATE, "logs", log, "--follow", "--json", "--user", "ben", "-n", "1"]
    with shown.open("wb") as out, subprocess.Popen(command, stdout=out) as follower:
        try:
            with log.open("ab", buffering=0) as file:
                file.write((slow := line("b3", "ben", "/"))[:50])
                expect("b2")
                file.write(slow[50:])
                expect("b2 b3")
                log.rename(log.with_suffix(".1"))
                file.write(line("b4", "ben", "/"))
            log.write_bytes(line("b5", "ben", "/a/longer/path"))
            expect("b2 b3 b4 b5")
            os.truncate(log, 0)
            log.write_bytes(line("b6", "ben", "/"))
            expect("b2 b3 b4 b5 b6")
        finally:
            follower.terminate()
