"""Policy files as people save and type them, and what they are told about mistakes."""

import jsonschema
import pytest
import yaml
from hypothesis import given, settings

from gateway.config.policy import load_policy, load_source, policy_schema
from gateway.config.text import MAX_SIZE
from gateway.policy import Caller, Context
from gateway.policy.embedded_tests import TEST_KEYS
from gateway.policy.language.conditions import PARSERS
from gateway.policy.language.syntax import RULE_KEYS
from gateway.policy.loader import POLICY_KEYS
from gateway.policy.permissions import READ
from gateway.problems import InvalidFile
from tests.policy.policies import SHIPPED, random_policies

CLEAN = """\
version: 1
timezone: Europe/Paris
groups:
  staff: [zoé]
rules:
  - {id: r, path: /été, who: [group:staff], allow: [read], when: {hours: [Mon-Fri/09:00/17:30]}}
"""
SCHEMA = jsonschema.Draft202012Validator(policy_schema())


@pytest.fixture
def save(tmp_path):
    def write(content, name="policy.yaml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def meaning(policy):
    rules = [
        (r.label, r.path.segments, r.who, r.effect, r.permissions, [c.values for c in r.conditions])
        for r in policy.rules
    ]
    return rules, policy.principals.members, policy.options


def problems(path):
    with pytest.raises(InvalidFile) as caught:
        load_policy(path)
    return caught.value.problems


VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be, unmarked": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "comments and blank lines": "---\n# ours\n\n" + CLEAN.replace("\n", "  # why\n\n"),
    "final slash": CLEAN.replace("/été", "/été/"),
    "decomposed path": CLEAN.replace("été", "e\u0301te\u0301"),
    "single values": CLEAN.replace("[", "").replace("]", ""),
    "keys in capitals": CLEAN.replace("rules", "Rules").replace("allow", "ALLOW"),
    "words in capitals": CLEAN.replace("read", "READ").replace("group:", "Group:"),
    "days and zone in small letters": CLEAN.replace("Mon-F", "monday-f").replace(
        "Europe", "europe"
    ),
    "quoted version": CLEAN.replace("version: 1", "version: '1'"),
    "group with a slash": CLEAN.replace("  staff", "  /staff"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_reads_the_same_however_it_was_saved(save, variant):
    assert meaning(load_policy(save(VARIANTS[variant]))) == meaning(load_policy(save(CLEAN)))


@pytest.mark.parametrize("name", ["no", "007", "17:30", "null", "~", "1e3", "0x1F", "2030-01-01"])
def test_yaml_retypes_no_name(save, name):
    rule = f"  - path: /{name}\n    who: group:{name}\n    allow: read\n"
    member = f"user:{name}" if ":" in name else name
    policy = load_policy(save(f"version: 1\ngroups:\n  {name}:\n    - {member}\nrules:\n{rule}"))
    assert policy.view(Caller(name), Context()).decide((name,)).allowed == READ


def rule(text):
    return f"rules: [{{path: /a, who: ana, {text}}}]"


# The second line of a policy, the message, the hint, and whether the JSON Schema objects too.
MISTAKES = [
    ("rulez: []", "unknown key 'rulez'", "did you mean 'rules'?", True),
    ("who: ana", "unknown key 'who'", "under `rules`", True),
    (rule("deny: all, ip: 10.0.0.1"), "unknown key 'ip'", "under `rules.when`", True),
    (rule("deny: all, admins: ana"), "unknown key 'admins'", "at the top level", True),
    ("tests: [{id: a, path: /a, who: b, deny: all}]", "looks like a rule", "`rules:`", True),
    ("roots: [{path: /a, who: b, allow: read}]", "looks like a rule", "`rules:`", True),
    ("version: 1", "the key 'version' is repeated (first on line 1)", "merge", False),
    ("Version: 1", "the key 'version' is repeated", "keep one", True),
    ("default: maybe", "'maybe' is not a choice here", "deny, allow", True),
    ("timezone: Paris", "unknown timezone 'Paris'", "IANA", False),
    ("roles: {a: role:b, b: role:a}", "a role includes itself", "take one out", False),
    ("groups: {a: group:b}", "a group lists users", "nest groups by name", False),
    ("admins: everyone", "'everyone' cannot be listed here", "user:everyone", False),
    ("users: [ana]", "`users` must be a mapping", "key: value", True),
    ("rules: [{path: /a, allow: read}]", "`who` is missing", "add `who", True),
    ("rules: [{path: a, who: b, deny: all}]", "does not start with /", "/a/b", True),
    ("rules: [{path: /a/../b, who: b, deny: all}]", "contains . or ..", "whole path", False),
    ("rules: [{path: /, who: grp:x, deny: all}]", "not a kind of subject", "group:", False),
    ("rules: [{path: /, who: [group: x], deny: all}]", "must be text", "group:NAME", True),
    ("rules: [{path: /, who: 'ana, ben', deny: all}]", "several names", "[ana, ben]", False),
    ("rules: [{path: /, who: role:x, deny: all}]", "role 'x' is not defined", "`roles`", False),
    (rule("depth: 1"), "exactly one of `allow`, `deny` and `forbid`", "add `allow", True),
    (rule("allow: read, deny: write"), "exactly one of", "split it", True),
    (rule("allow: raed"), "unknown permission 'raed'", "did you mean 'read'?", True),
    (rule("allow: 'read, write'"), "unknown permission", "[read, write]", True),
    (rule("allow: read, write"), "unknown key 'write'", "write a list as [a, b]", True),
    (rule("deny: []"), "`deny` has no value", "at least one", True),
    (rule("deny: all, depth: -1"), "`depth` cannot be '-1'", "0 is the path itself", True),
    (rule("deny: all, when: {}"), "`when` has no condition", "remove it", True),
    (rule("deny: all, when: {ips: 10.0.0.1}"), "unknown key 'ips'", "'ip'?", True),
    (
        rule("deny: all, when: {ip: 10.0.0.256}"),
        "not an address or a network",
        "10.1.0.0/16",
        False,
    ),
    (rule("deny: all, when: {ip: 10.0.0.1/8}"), "not an address", "10.0.0.0/8?", False),
    (rule("deny: all, when: {after: 01/02/2030}"), "not an ISO 8601 time", "2030-02-28", False),
    (rule("deny: all, when: {after: 2030-01-02T09:00}"), "has no offset", "timezone", False),
    (rule("deny: all, when: {hours: Mon/9:00/17:00}"), "needs a timezone", "Europe/", False),
    (rule("deny: all, when: {hours: Mon/9:00/24:00}"), "not a time of day", "23:59", False),
    (rule("deny: all, when: {hours: Mnoday/9:00/17:00}"), "not a day", "'monday'?", False),
    (
        rule("deny: all, when: {period: 2031-01-01T00Z/2030-01-01T00Z}"),
        "not end after",
        "first",
        False,
    ),
    (rule("deny: all, when: {uri: '(?=x)'}"), "not an RE2 expression", "look-around", False),
    (rule("deny: all, when: {protocol: ftp}"), "not a choice", "http", True),
    (rule("deny: all, unless: {password: hunter2}"), "must be a bcrypt", "htpasswd", False),
    ("tests: {path: /a, user: group:a, refused: all}", "not the name of a user", "groups", False),
    ("tests: [{path: /a}]", "the test expects nothing", "add `allowed`", True),
    ("tests: [{path: /a, ip: 10.0.0.0/8, refused: all}]", "not an IP address", "one", False),
    (
        "tests: [{path: /a, allowed: list}]",
        "list should be allowed, but is refused",
        "explain",
        False,
    ),
    ("rules: [{path: /home/{user}, who: a}]", "is not valid YAML", "quote text", None),
    ("admins: *ana", "reads as an alias", "quotes", None),
]


@pytest.mark.parametrize(
    ("line", "message", "hint", "in_schema"), MISTAKES, ids=lambda v: str(v)[:40]
)
def test_a_mistake_is_told_with_its_line_and_a_hint(save, line, message, hint, in_schema):
    text = f"version: 1\n{line}\n"
    [problem] = problems(path := save(text))
    assert str(problem).startswith(f"{path}:2: ")
    assert message in problem.message
    assert hint in problem.hint
    assert "hunter2" not in str(problem)
    if in_schema:
        assert not SCHEMA.is_valid(yaml.safe_load(text))


@pytest.mark.parametrize("spaces", [0, 4])
def test_a_first_rule_with_another_indentation_is_named(save, spaces):
    item = "- {path: /a, who: ana, allow: read}\n"
    [problem] = problems(save(f"version: 1\nrules:\n{' ' * spaces}{item}  # ours\n  {item}"))
    assert f"line 3 is indented by {spaces} spaces and line 5 by 2" in problem.hint


def test_all_mistakes_are_told_at_once(save):
    text = "version: 1\ncase: odd\nrules:\n- path: a\n  who: role:x\n  allow:\n  - read\n  - fly\n"
    assert [problem.line for problem in problems(save(text))] == [2, 4, 5, 8]


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("", 1, "`version` is missing"),
        ("version: 2", 1, "cannot read policy version '2'"),
        (CLEAN.encode("cp1252"), 4, "the byte 0xE9 is not UTF-8 text"),
        ("version: 1\nrules: " + "[" * 100, 2, "nested more than 32 deep"),
        (b"#" * (MAX_SIZE + 1), 0, "larger than the limit of 16,777,216 bytes"),
    ],
    ids=["empty", "newer", "code page", "nested", "oversized"],
)
def test_a_file_that_cannot_be_read_is_refused_whole(save, content, line, message):
    [problem] = problems(save(content))
    assert (problem.line, message in problem.message) == (line, True), problem


def test_an_alias_bomb_is_refused_before_it_expands(save):
    levels = (f"  g{n}: &g{n} [{', '.join([f'*g{n - 1}'] * 9)}]\n" for n in range(1, 30))
    [problem] = problems(save("version: 1\ngroups:\n  g0: &g0 [ana]\n" + "".join(levels)))
    assert "aliases expand to more than 1,000,000 values" in problem.message


def test_aliases_and_merge_keys_work(save):
    text = "version: 1\nrules:\n  - &r {path: /a, who: ana, allow: read}\n  - {<<: *r, path: /b}\n"
    assert str(load_policy(save(text)).rules[1]) == "allow read on /b for user:ana"


def test_a_folder_is_merged(save, tmp_path):
    save("rules: [{path: /a, who: role:all, allow: read}]\ngroups: {g: [ben]}", "a.yml")
    save("version: 1\nroles: {all: group:g}\ngroups: {g: [ana]}", "b.yaml")
    save("not: [yaml", ".b.yaml")
    save("not: [yaml", "README.txt")
    policy = load_policy(tmp_path)
    for user in ("ana", "ben"):
        decision = policy.view(Caller(user), Context()).decide(("a",))
        assert decision.causes == ((READ, "allow_rule", "a.yml:1"),)
    save("", "c.yaml")
    assert load_policy(tmp_path).revision != policy.revision


def test_files_of_a_folder_may_not_contradict_each_other(save, tmp_path):
    text = "version: 1\ndefault: {}\nrules: [{{id: r, path: /, who: ana, allow: read}}]"
    first = save(text.format("deny"), "a.yaml")
    save(text.format("allow"), "b.yaml")
    assert [each.message for each in problems(tmp_path)] == [
        f"`default` is already deny in {first}",
        f"the id 'r' is already used at {first}:3",
    ]


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.yaml")), ids=lambda path: path.name)
def test_a_shipped_policy_passes_its_tests_and_the_schema(path):
    source = load_source(path)
    assert len(source.tests) > 5
    assert source.failures() == []
    SCHEMA.validate(yaml.safe_load(path.read_text()))


def test_the_schema_has_the_keys_of_the_loader():
    schema = policy_schema()
    SCHEMA.check_schema(schema)
    assert set(schema["properties"]) == set(POLICY_KEYS)
    for name, keys in (("rule", RULE_KEYS), ("test", TEST_KEYS), ("conditions", PARSERS)):
        assert set(schema["$defs"][name]["properties"]) == set(keys)


@settings(max_examples=20)
@given(random_policies())
def test_the_schema_accepts_what_the_loader_does(written):
    SCHEMA.validate(written)
