"""`davgate policy`, as an operator uses it."""

import csv
import gzip
import io
import json

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.cli.policy import replaying
from tests.policy.policies import SHIPPED
from tests.support.gateway import htpasswd
from tests.support.site import run_site

STARTER = (SHIPPED / "starter.yaml").read_text()
RULES = STARTER.partition("\n# A policy that fails")[0]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs in a folder that holds the starter as policy.yaml, and each keyword as NAME.yaml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DAVGATE_CONFIG", raising=False)

    def invoke(line, *more, **files):
        for name, text in ({"policy": STARTER} | files).items():
            (tmp_path / f"{name}.yaml").write_text(text)
        arguments = ["policy", *line.split(), *map(str, more)]
        return CliRunner().invoke(main, arguments, catch_exceptions=False)

    return invoke


def without(label):
    return "".join(line for line in RULES.splitlines(True) if f"id: {label}," not in line)


def test_test_exits_0_1_or_2(run):
    passed = run("test policy.yaml")
    assert (passed.exit_code, passed.stdout) == (0, "policy.yaml: 9 tests, all pass\n")
    wrong = RULES + "\ntests: [{name: pay, user: ben, path: /projects/hr, allowed: list}]"
    failed = run("test policy.yaml", policy=wrong)
    assert failed.exit_code == 1
    assert (
        ": pay: ben at /projects/hr: list should be allowed, but is refused by hr-closed"
        in failed.stdout
    )
    assert (
        json.loads(run("test policy.yaml --json", policy=wrong).stdout)["failures"][0]["rule"]
        == "hr-closed"
    )
    invalid = run("test policy.yaml", policy="version: 1\nrule: []")
    assert (invalid.exit_code, invalid.stderr[:14]) == (2, "policy.yaml:2:")


def test_explain_shows_the_winner_the_losers_and_the_groups(run):
    assert run("explain ana /projects/hr/pay.ods -p policy.yaml").stdout.splitlines() == [
        "ana at /projects/hr/pay.ods: visible",
        "",
        "allowed  list, download, copy, create, modify, delete, rename, move",
        "  by     hr-team (policy.yaml:18): allow read, write on /projects/hr for group:staff/hr",
        "  over   hr-closed (policy.yaml:17): deny all on /projects/hr for everyone",
        "         (a closing rule yields to an allow beside it)",
        "  over   projects (policy.yaml:15): allow read, write on /projects for group:staff",
        "         (hr-team already says so)",
        "refused  manage",
        "  by     hr-closed (policy.yaml:17): deny all on /projects/hr for everyone",
        "",
        "MEMBER OF         HOW",
        "profile:standard  the default",
        "group:staff/hr    the policy lists user:ana in it",
        "group:staff       group:staff/hr is nested in it",
    ]


@pytest.mark.parametrize(
    ("name", "line", "told"),
    [
        ("starter", "cy /home", "visible, on the way to the grant of home"),
        ("starter", "root /a.key", "(rules do not apply to an admin)"),
        ("starter", "cy /home/cy/a.key", "(nothing overrides a forbid)"),
        ("starter", "cy /projects -g /staff", "from the login source"),
        ("starter", "ben /projects/hr", "(hr-closed is nearer)"),
        ("lfss", "fay /alice/a", "(the caller does not own this file)"),
        ("lfss", "bob /alice/d/a --owner bob", "(it excepts owner)"),
        ("pydio-cells", "jan /lab --ip 10.0.0.1", "(`when` is not met: ip 192.168.2.*)"),
        ("pydio-cells", "abe /marketing --protocol HTTPS", "(`unless` is met: protocol https)"),
        ("pydio-cells", "abe /books --time 2031-03-03T09:00", "allowed  list"),
        ("pydio-cells", "kim /", "the policy lists profile:shared in it"),
        ("filebrowser-quantum", "bob /files/board", "(`on_conflict: allow` lets the allow win)"),
        ("openlist", "- /locked/a", "An anonymous caller at /locked/a: hidden"),
    ],
)
def test_explain_says_why(run, name, line, told):
    assert told in run(f"explain {line} -p", SHIPPED / f"{name}.yaml").stdout


def test_explain_takes_a_folder_password_and_shows_no_hash(run):
    arguments = ("-p", SHIPPED / "openlist.yaml", "--password", "open sesame")
    printed = run("explain - /locked/a --json", *arguments).stdout
    assert [r["permission"] for r in json.loads(printed)["rulings"] if r["allowed"]] == [
        "list",
        "download",
        "copy",
    ]
    assert "$2b$" not in printed


def test_a_caller_may_be_written_as_in_a_rule(run):
    plain = run("explain kim /projects/hr -g staff/hr -p policy.yaml").stdout
    assert plain.startswith("kim at /projects/hr: visible")
    assert run("explain user:kim /projects/hr -g group:staff/hr -p policy.yaml").stdout == plain
    test = "tests: {user: user:kim, groups: group:staff, path: /projects, refused: read}"
    assert "kim at /projects: list" in run("test policy.yaml", policy=f"{RULES}\n{test}").stdout
    assert "write - for no login" in run("explain anonymous / -p policy.yaml").stderr


def test_who_can(run):
    assert run("who-can /inbox -p policy.yaml").stdout.splitlines() == [
        "WHO             ALWAYS       RULES",
        "ana             read, write  inbox-collect",
        "ben             create       inbox-drop",
        "root            all          admins",
        "group:staff/hr  read, write  inbox-collect",
        "any other user  create       inbox-drop",
    ]
    found = json.loads(run("who-can /home/unlisted/a -p policy.yaml --json").stdout)
    assert [holder["who"] for holder in found] == ["root", "unlisted"]


def test_who_can_does_not_overlook_conditional_access(run):
    def abe(line):
        found = json.loads(run(f"who-can {line} --json -p", SHIPPED / "pydio-cells.yaml").stdout)
        standings = [each["standing"] for each in found if each["who"] == "abe"]
        return [(each["always"], each["sometimes"]) for each in standings]

    assert abe("/lab") == [([], ["read"])]
    assert abe("/lab --ip 192.168.2.1") == [(["read"], [])]
    assert abe("/lab --ip 192.168.3.1") == []


@pytest.mark.parametrize("clause", ["when: {user_agent: .}", "unless: {user_agent: '[a-c]{9}'}"])
def test_who_can_never_calls_a_right_certain_that_hangs_on_an_expression(run, clause):
    policy = f"version: 1\nrules: [{{path: /, who: ana, allow: read, {clause}}}]"
    [ana] = json.loads(run("who-can / -p policy.yaml --json", policy=policy).stdout)
    assert (ana["standing"]["always"], ana["standing"]["sometimes"]) == ([], ["read"])


def test_what_can(run):
    assert run("what-can ben -p policy.yaml").stdout.splitlines() == [
        "PATH        ALWAYS             RULES",
        "/           (sees the folder)  -",
        "  **/*.key  -                  no-keys",
        "  home      (sees the folder)  -",
        "    ben     all                home",
        "  inbox     create             inbox-drop",
        "  projects  read, write        projects",
        "    hr      -                  hr-closed",
        "  public    read, write        public, publish",
    ]


def test_what_can_shows_where_a_depth_ends(run):
    policy = "version: 1\nrules: [{path: '/a\\*', depth: 1, who: ana, allow: list}]"
    found = json.loads(run("what-can ana -p policy.yaml --json", policy=policy).stdout)
    assert {each["path"]: each["standing"]["always"] for each in found} == {
        "/": [],
        r"/a\*": ["list"],
        r"/a\*/*": ["list"],
        r"/a\*/*/*": [],
    }


def test_what_can_does_not_overlook_a_grant_by_expression(run):
    policy = "version: 1\nrules: [{path: /a, who: ana, allow: read, when: {uri: 'pdf$'}}]"
    printed = run("what-can ana -p policy.yaml", policy=policy).stdout
    assert printed.splitlines()[-1].split() == ["a", "-", "read", "uri", "pdf$", "policy.yaml:2"]


def test_names_stay_text_in_a_spreadsheet_and_on_a_terminal(run):
    retyped = ["=1+1", "+1", "-1", "@a", "007", "1e3", "TRUE", "mar-1", "'a"]
    names = [*retyped, "zoé", 'a",b', "marc", "a\x1b[2J"]
    policy = json.dumps({"version": 1, "admins": [f"user:{name}" for name in names]})
    data = run("who-can / -p policy.yaml --csv", policy=policy).stdout_bytes
    rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))
    expected = {f"'{name}" for name in retyped} | {"zoé", 'a",b', "marc", r"a\x1b[2J"}
    assert {row["who"] for row in rows} == expected
    assert {(row["path"], row["manage"]) for row in rows} == {("/", "yes")}
    assert r"a\x1b[2J" in run("who-can / -p policy.yaml", policy=policy).stdout


def test_diff_exits_1_on_a_gain_and_gives_an_example(run):
    gained = run("diff policy.yaml new.yaml", new=without("hr-closed"))
    assert gained.exit_code == 1
    assert gained.stdout.splitlines()[:4] == [
        "GAIN  read, write at /projects/hr",
        "  who      ben; anyone in group:staff",
        "  example  PROPFIND /projects/hr as ben",
        "  rule     hr-closed -> projects",
    ]
    assert "Only the login source knows who else is in group:staff." in gained.stdout
    lost = run("diff new.yaml policy.yaml --json")
    assert lost.exit_code == 0
    assert {change["gain"] for change in json.loads(lost.stdout)["changes"]} == {False}


def test_diff_sees_through_a_rewording(run):
    reworded = RULES.replace("allow: [read, write]", "allow: [write, list, download, copy]")
    same = run("diff policy.yaml new.yaml --strict", new=f"# moved down\n{reworded}")
    assert (same.exit_code, same.stdout) == (0, "Nobody gains or loses any permission.\n")


@pytest.mark.parametrize(
    ("old", "new", "example"),
    [
        ("when: {ip: 10.0.0.0/25}", "when: {ip: 10.0.0.0/24}", "from 10.0.0.128"),
        (
            "when: {hours: Mon/09:00/17:00}",
            "when: {hours: Mon/09:00/17:01}",
            "at 2031-03-03T17:01:00",
        ),
        (
            "when: {visibility: public}",
            "unless: {visibility: [private, unset]}",
            "visibility protected",
        ),
        ("except: owner", "id: a", "on their own file"),
        ("except: group:temps", "id: a", "as ana in temps"),
        ("depth: 1", "depth: 2", "PUT /a/file/file as ana"),
        ("unless: {user_agent: '(?i)mobile'}", "id: a", "with User-Agent 'mobile'"),
        (r"unless: {uri: '\.exe$'}", "id: a", "PUT /a/file.exe"),
    ],
)
def test_diff_finds_a_request_in_the_gap(run, old, new, example):
    policy = "version: 1\ntimezone: UTC\nrules: [{{path: /a, who: ana, allow: create, {}}}]".format
    found = run("diff old.yaml new.yaml --since 2031-03-01", old=policy(old), new=policy(new))
    assert (found.exit_code, example in found.stdout) == (1, True), found.stdout


@pytest.mark.parametrize(
    ("old", "new", "who"),
    [
        ("  staff: [ben]", "  staff: [ben, cy]", "cy"),
        ("  staff/hr: [ana]", "  staff/hr: [ana, ben]", "ben"),
        ("admins: [root]", "admins: [root, group:ops]", "anyone in group:ops"),
        ("version: 1", "version: 1\ndefault: allow", "any other user"),
    ],
)
def test_diff_follows_changes_outside_the_rules(run, old, new, who):
    found = json.loads(run("diff policy.yaml new.yaml --json", new=RULES.replace(old, new)).stdout)
    assert any(who in change["who"] for change in found["changes"])
    assert all(change["gain"] for change in found["changes"])


def test_diff_says_what_it_cannot_decide(run):
    policy = "version: 1\nrules: [{{path: /, who: ana, allow: read, when: {{uri: '{}'}}}}]".format
    found = run("diff old.yaml new.yaml", old=policy("[a-c]{9}"), new=policy("[a-d]{9}"))
    assert "depends on an expression (uri [a-d]{9})" in found.stdout
    assert "Nobody gains" not in found.stdout
    assert (found.exit_code, run("diff old.yaml new.yaml --strict").exit_code) == (0, 1)


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ("explain ana /a", "give --policy FILE, or --config FILE"),
        ("test", "name the policy"),
        ("explain ana a -p policy.yaml", "does not start with /"),
        ("explain - /a -g staff -p policy.yaml", "has no groups"),
        ("who-can /a -p policy.yaml --ip 10.0.0", "not an IP address"),
        ("what-can ana -p policy.yaml --time monday", "not an ISO 8601 time"),
        ("what-can ana -p policy.yaml --csv --json", "not both"),
        ("diff policy.yaml missing.yaml", "missing.yaml: cannot be read"),
        ("replay missing.jsonl policy.yaml", "cannot read missing.jsonl"),
        ("replay policy.yaml policy.yaml", "contains no audit records"),
    ],
)
def test_bad_input_exits_2_with_a_reason(run, line, told):
    result = run(line)
    assert (result.exit_code, told in result.stderr) == (2, True), result.stderr


LOCK = htpasswd({"x": "sesame"}).strip().removeprefix("x:")
LOCKED = f"  - {{path: /locked, who: everyone, allow: read, when: {{password: '{LOCK}'}}}}\n"
SERVED = RULES + LOCKED


@pytest.fixture(scope="module")
def gateway(module_scratch):
    """One that has served and logged a few requests, and holds a runtime rule."""
    files = dict.fromkeys(("projects/a", "projects/d/a", "projects/hr/pay", "locked/a"), b"x")
    users = ("ana", "ben", "cy", "root")
    with run_site(module_scratch, "apache-dav", files, SERVED, users=users) as site:
        ben = site.client("ben")
        ben.get("/projects/a")
        ben.get("/projects/hr/pay")
        ben.copy("/projects/hr/pay", "/home/ana/pay")
        ben.get("/locked/a", {"X-Folder-Password": "sesame"})
        ben.delete("/projects/d/")
        site.gateway.record(ben.get("/%ff"))
        rule = ("--id=lent", "--path=/lent", "--who=cy", "--allow=list")
        added = site.gateway.cli("rule", "add", *rule)
        assert added.returncode == 0, added.stderr
        yield site.gateway


def replayed(run, gateway, policy):
    result = run("replay --json", gateway.folder / "audit.jsonl", "new.yaml", new=policy)
    lines = map(json.loads, result.stdout.splitlines())
    return result.exit_code, [(e["method"], e["path"], e["now"]["decision"]) for e in lines]


def test_replay_finds_the_requests_that_would_end_differently(run, gateway):
    # `**/*.key` made the gateway look inside the folder, and the log does not say what it saw.
    walked = ("DELETE", "/projects/d", "unknown")
    assert replayed(run, gateway, SERVED) == (0, [walked])
    opened = without("hr-closed") + LOCKED
    assert replayed(run, gateway, opened) == (1, [("GET", "/projects/hr/pay", "allow"), walked])
    assert replayed(run, gateway, without("projects"))[1] == [
        ("GET", "/projects/a", "deny"),
        ("GET", "/locked/a", "deny"),
        ("DELETE", "/projects/d", "deny"),
    ]


def test_replay_does_not_guess_a_mark_that_was_not_logged(run, gateway):
    marked = SERVED + "  - {path: /projects/a, who: ben, deny: all, when: {visibility: private}}\n"
    assert ("GET", "/projects/a", "unknown") in replayed(run, gateway, marked)[1]


def test_replay_of_a_long_damaged_compressed_log(run, gateway, tmp_path, monkeypatch):
    monkeypatch.setattr(replaying, "_PROGRESS_SECONDS", 0)
    line = json.dumps(gateway.record(path="/projects/a")) + "\n"
    damaged = 'starting\n\n{"request_id": "x"}\n' + line[:50]
    (tmp_path / "log.gz").write_bytes(gzip.compress((line * 5000 + damaged).encode()))
    result = run("replay log.gz new.yaml -n 2", new=without("projects"))
    assert result.stderr.startswith("4,096 lines read (")
    assert result.stdout.count("/projects/a") == 2
    assert result.stdout.endswith(
        "5,000 requests: 5,000 now refused. Lines skipped because they are not audit records: 3.\n"
    )


def test_a_configuration_adds_its_accounts_and_runtime_rules(run, gateway):
    found = json.loads(run("who-can /lent --json --config", gateway.config).stdout)
    assert [(each["who"], each["standing"]["rules"]) for each in found] == [
        ("cy", ["lent"]),
        ("root", ["admins"]),
    ]
    assert "lent (runtime rule)" in run("explain cy /lent -c", gateway.config).stdout
    compared = run("diff policy.yaml new.yaml -c", gateway.config, new=without("inbox-drop"))
    assert "  who      ben; cy; any other user\n" in compared.stdout
    assert "Not decided: 0" in compared.stdout
