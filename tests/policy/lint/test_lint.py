"""The warnings of `davgate check`: each with a near miss that must pass in silence."""

import pytest

from gateway.config.policy import load_policy
from gateway.policy.lint import lint
from tests.policy.policies import SHIPPED, START, compiled, rules

TOP = "timezone: UTC\nadmins: [root]\ngroups: {staff: [ana], staff/hr: [ben]}"
READ = "path: /a, who: ana, allow: read"
OFFICE = "path: /a, who: everyone, deny: write, unless: {ip: 10.0.0.0/8}"


def warnings(*lines, top=""):
    return lint(rules(*lines, top=f"{TOP}\n{top}"), None, None, START.timestamp())


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ((READ, "path: /, who: group:staff, forbid: all"), "policy.yaml:4 (forbid all on / for"),
        (
            ("path: /a/x.KEY, who: ana, allow: read", "path: '/**/*.key', who: ana, forbid: all"),
            "wins",
        ),
        ((READ, "path: /a, who: authenticated, deny: read"), "always wins"),
        (
            (READ, "path: /, who: ana, forbid: list", "path: /a, who: ana, deny: [copy, download]"),
            "wins",
        ),
        (
            ("path: /a, who: group:staff/hr, except: group:staff, allow: read",),
            "takes out everyone",
        ),
        (("path: '/{user}', who: anonymous, allow: read",), "has no {user}"),
        (("path: /a, who: root, deny: all",), "only admins"),
        (("path: /.davgate/x, who: ana, deny: all",), "gateway's own"),
        ((f"{READ}, when: {{after: 2040-01-01, before: 2039-01-01}}",), "rule each other out"),
        (
            (f"{READ}, when: {{ip: 10.1.0.0/16}}, unless: {{ip: 10.0.0.0/8}}",),
            "rule each other out",
        ),
        ((f"{READ}, when: {{uri: x}}, unless: {{uri: x}}",), "rule each other out"),
        ((f"{READ}, when: {{before: 2030-01-01}}",), "its time has passed"),
    ],
)
def test_a_rule_that_can_never_take_effect(lines, message):
    [warning] = warnings(*lines)
    assert warning.line == 3
    assert warning.message.startswith("this rule can never take effect: ")
    assert message in warning.message
    assert warning.hint


@pytest.mark.parametrize(
    ("lines", "message", "hint"),
    [
        (
            ("path: /a, who: everyone, allow: [read, create]",),
            "`everyone` may create",
            "authenticated",
        ),
        (
            ("path: /a, who: anonymous, allow: all",),
            "`anonymous` may write, manage",
            "authenticated",
        ),
        (
            (OFFICE, "path: /a/b, who: ana, allow: [list, write]"),
            "overridden by policy.yaml:4",
            "`forbid`",
        ),
        ((OFFICE, "path: '/*/b', who: group:staff, allow: all"), "overridden by", "`forbid`"),
        (("path: /my%20files, who: ana, deny: all",), "not percent-encoded", "/my files"),
        (("path: '/hr /a', who: ana, deny: all",), "invisible character U+0020", "remove it"),
        (("path: /h\u200br, who: ana, deny: all",), "invisible character U+200B", "remove it"),
        (("path: '/home/{name}', who: ana, deny: all",), "{name} is neither", "{user}"),
        (("path: '/home/${user}', who: ana, deny: all",), "${user} is neither", "{user}"),
        (("path: '/*.{key,pem}', who: ana, deny: all",), "{key,pem} is neither", "each choice"),
        (("path: /a/**.key, who: ana, deny: all",), "**.key matches within one", "/**/*.key"),
        ((r"path: '/a\hr', who: ana, deny: all",), r"\h matches no backslash", "with /"),
        (
            ("path: /a/*.docx, who: ana, allow: [list, write]",),
            "Office cannot save",
            "create, rename",
        ),
    ],
)
def test_a_rule_that_is_probably_not_meant(lines, message, hint):
    [warning] = warnings(*lines)
    assert (warning.line, message in warning.message, hint in warning.hint) == (3, True, True)


@pytest.mark.parametrize(
    "lines",
    [
        (READ, "path: /a, who: everyone, deny: all"),
        (r"path: '/a\\b', who: ana, allow: read",),
        (READ, "path: /, who: ana, deny: all"),
        (r"path: '/{User}/**/\{a,b}/\**/\${user}/**', who: ana, deny: all",),
        ("path: /**/a, who: ana, allow: read", "path: /**/a, who: everyone, deny: all"),
        (READ, "path: /, who: ana, forbid: list"),
        (READ, "path: /, depth: 1, who: ana, forbid: all"),
        (READ, "path: /, who: everyone, except: ana, forbid: all"),
        (READ, "path: /, who: group:staff/hr, forbid: all"),
        (READ, "path: /, who: ana, forbid: all, when: {protocol: http}"),
        (f"{READ}, when: {{after: 2040-01-01, hours: Sun/02:00/02:00}}",),
        (f"{READ}, when: {{ip: 10.0.0.0/8}}, unless: {{ip: 10.1.0.0/16}}",),
        ("path: /a, who: everyone, except: anonymous, allow: [list, write]",),
        (
            "path: /a/b.xlsx, who: ana, allow: modify",
            "path: /a, who: group:staff, allow: [list, write]",
        ),
        (OFFICE, "path: /, who: ana, allow: [list, write]"),
        (OFFICE, "path: /a/b, who: ana, allow: read"),
        (OFFICE, "path: /a/b, who: ana, allow: [list, write], when: {ip: 10.1.0.0/16}"),
        (f"{OFFICE}, except: group:staff", "path: /a/b, who: ana, allow: [list, write]"),
        (OFFICE.replace("deny", "forbid"), "path: /a/b, who: ana, allow: [list, write]"),
    ],
)
def test_no_warning_for_what_is_sound(lines):
    assert warnings(*lines) == []


NAMES = """
admins: [rot]
groups:
  staff:
    - ana
    - Ben
rules:
  - {path: /a, who: [group:Staff, group:ops, group:sales], allow: read}
  - {path: /b, who: [staff, profile:guest, ben], allow: read}
"""


def test_names_that_no_source_knows():
    found = lint(compiled(NAMES), {"ana", "ben", "root"}, {"/ops/night"})
    assert [(each.line, each.message) for each in found] == [
        (2, "no login source knows the user 'rot'"),
        (6, "the user 'Ben' differs from 'ben' only in letter case"),
        (8, "the group 'Staff' differs from 'staff' only in letter case"),
        (8, "no login source knows the group 'sales'"),
        (9, "no user has the profile 'guest'"),
        (9, "no login source knows the user 'staff'"),
    ]
    assert found[-1].hint == "did you mean group:staff?"


def test_names_are_not_doubted_when_a_directory_may_know_them():
    assert [each.message for each in lint(compiled(NAMES), None, None)] == [
        "the group 'Staff' differs from 'staff' only in letter case",
        "no user has the profile 'guest'",
        "the user 'ben' differs from 'Ben' only in letter case",
    ]


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.yaml")), ids=lambda path: path.name)
def test_shipped_policies_draw_no_warning(path):
    assert lint(load_policy(path), None, frozenset(), START.timestamp()) == []
