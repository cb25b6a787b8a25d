"""The warning that people may delete what they cannot see: true whenever it is given."""

import re

import pytest
from hypothesis import given, settings

from gateway.policy import Caller, Context
from gateway.policy.lint import lint
from gateway.policy.permissions import DELETE
from tests.policy.policies import SHIPPED, START, compiled, random_policies, rules

TOP = "timezone: UTC\nadmins: [root]\ngroups: {staff: [ana, ben]}\n"
WRITE = "path: /a, who: group:staff, allow: write"
ALL = "path: /, who: authenticated, allow: all"


def blind(policy):
    found = lint(policy, None, None, START.timestamp())
    return [each for each in found if "cannot see it" in each.message]


@pytest.mark.parametrize(
    ("lines", "example"),
    [
        ((WRITE,), "ana may delete /a/file"),
        (
            ("path: /in, who: authenticated, allow: [create, delete]",),
            "a logged-in user may delete /in/file",
        ),
        (("path: /a, who: group:ops, allow: delete",), "a member of group:ops may delete /a/file"),
        (("path: '/h/{user}', who: ben, allow: write",), "ben may delete /h/ben/file"),
        ((WRITE, "path: /, who: ana, allow: read"), "ben may delete /a/file"),
        ((WRITE, "path: /a, who: everyone, allow: read, depth: 1"), "delete /a/file/file"),
        ((WRITE, "path: /a, who: everyone, allow: read, when: {ip: 10.0.0.0/8}"), "ana may"),
        ((WRITE, ALL, "path: /a, who: everyone, deny: all"), "ana may delete /a/file"),
        (("path: /a/hr, who: ben, deny: read", ALL), "hides what policy.yaml:4 lets people delete"),
        (("path: /a, who: ben, deny: read", WRITE), "ben may delete /a/file"),
        (("path: '/**/*.key', who: everyone, forbid: list", ALL), "may delete /file.key,"),
        (
            ("path: '/**/*.key', who: everyone, forbid: read", "path: /hr/x, who: ben, allow: all"),
            "ben may delete /hr/x/file.key,",
        ),
        (
            ("path: /v1.2, who: ben, allow: write", "path: /v1.2, who: ben, allow: read, depth: 0"),
            "ben may delete /v1.2/file,",
        ),
        (
            ("path: /, who: everyone, forbid: read, when: {visibility: private}", ALL),
            "a logged-in user",
        ),
    ],
)
def test_the_rule_at_fault_is_named_with_an_example(lines, example):
    others = ("path: /, who: ana, allow: read",) if "deny: read" in lines[0] else ()
    [warning] = blind(rules(*lines, *others, top=TOP))
    assert (warning.line, example in warning.message) == (3, True), warning
    assert "`list` too" in warning.hint or "`delete` too" in warning.hint


def test_what_the_default_allows():
    [warning] = blind(rules("path: /a, who: ben, deny: list", top="default: allow"))
    assert "hides what `default: allow` lets people delete: ben may" in warning.message


@pytest.mark.parametrize(
    "lines",
    [
        ("path: /a, who: authenticated, allow: [create, modify]",),
        ("path: /a, who: root, allow: delete",),
        ("path: /a, who: owner, allow: delete",),
        (WRITE, "path: /, who: authenticated, allow: list"),
        (WRITE, "path: /a, who: ana, allow: read", "path: /, who: ben, allow: read"),
        (f"{WRITE}, except: ben", "path: /a, who: ana, allow: read"),
        (WRITE, "path: /, who: everyone, forbid: delete"),
        (f"{WRITE}, when: {{before: 2030-01-01}}",),
        (f"{WRITE}, when: {{ip: 10.1.0.0/16}}", f"{ALL}, when: {{ip: 10.0.0.0/8}}"),
        (WRITE, "path: /a, who: everyone, allow: list, when: {method: [GET, PROPFIND]}"),
        ("path: /a/*.tmp, who: ana, allow: delete", "path: /a, who: ana, allow: read, depth: 1"),
        (ALL, "path: /a, who: ben, deny: read", "path: /a, who: group:staff, deny: write"),
        ("path: /, who: everyone, allow: read", "path: /a, who: ben, deny: read"),
    ],
)
def test_no_warning_where_nobody_can(lines):
    assert blind(rules(*lines, top=TOP)) == []


def test_the_policies_of_the_readme_and_of_init_are_sound():
    root = SHIPPED.parent
    readme = re.search(r"```yaml\nversion: 1(.*?)```", (root / "README.md").read_text(), re.DOTALL)
    starter = (root / "gateway/cli/starter/policy.yaml").read_text().partition("version: 1")[2]
    for text in (readme[1], re.sub(r"(?m)^( *)#(?=\S)", r"\1", starter)):
        policy = compiled(text)
        assert len(policy.rules) >= 4
        assert blind(policy) == []


@settings(max_examples=60)
@given(random_policies())
def test_each_example_is_real(written):
    plain = [{k: v for k, v in r.items() if k not in ("when", "unless")} for r in written["rules"]]
    policy = compiled(written | {"rules": plain})
    for warning in blind(policy):
        who, path = re.search(r".*: (.*) may delete (/.*), but", warning.message).groups()
        group = who.partition("a member of group:")[2]
        name = {"a logged-in user": "someone", "an anonymous caller": None}.get(who, who)
        caller = Caller("someone", frozenset({group})) if group else Caller(name)
        decision = policy.view(caller, Context()).decide(tuple(path[1:].split("/")))
        assert (bool(decision.allowed & DELETE), decision.visible) == (True, False)
