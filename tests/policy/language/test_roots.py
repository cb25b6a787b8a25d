"""Whose root, and whose home, is which folder."""

import pytest

from gateway.paths import show
from gateway.policy import Context
from gateway.policy.lint import lint
from gateway.policy.lint.roots import doubtful_roots
from gateway.policy.review import diff, explain
from gateway.problems import InvalidFile
from gateway.refusals import Reason, Refusal
from tests.policy.policies import caller_of, compiled, rules

ROOTS = compiled("""
admins: [root]
groups: {partners: [pia]}
roles: {outside: [group:agents]}
roots:
  - {who: group:customers, path: "/ext/customers/{user}"}
  - {who: [group:partners, role:outside], path: /ext/partners}
  - {who: group:staff, path: /}
  - {who: kim, path: /kiosk/a}
  - {who: [kim, lee], path: /kiosk/b}
  - {who: anonymous, path: /public}
""")


@pytest.mark.parametrize(
    ("caller", "root"),
    [
        ({"user": "acme", "groups": ["customers"]}, "/ext/customers/acme"),
        ({"user": "acme", "groups": ["customers/gold"]}, "/ext/customers/acme"),
        ({"user": "a*", "groups": ["customers"]}, "/ext/customers/a*"),
        ({"user": "al", "groups": ["agents"]}, "/ext/partners"),
        ({"user": "pia", "groups": ["customers"]}, "/ext"),
        ({"user": "acme", "groups": ["customers", "staff"]}, "/"),
        ({"user": "lee", "groups": ["staff"]}, "/kiosk/b"),
        ({"user": "kim"}, "/kiosk"),
        ({"user": "zoe"}, "/"),
        ({}, "/public"),
        # Doubt confines, and never widens.
        ({"user": "Lee", "groups": ["staff"]}, "/kiosk/b"),
        ({"user": "l.e", "aliases": ["lee"]}, "/kiosk/b"),
        ({"user": "acme", "groups": ["Customers"]}, "/ext/customers/acme"),
        ({"user": "acme", "doubtful_groups": ["customers"]}, "/ext/customers/acme"),
        ({"user": "pia", "doubtful_groups": ["staff"]}, "/ext/partners"),
        ({"user": "sam", "groups": ["staff"], "unknown_groups": True}, "/"),
        ({"user": "lee", "unknown_groups": True}, "/kiosk/b"),
        ({"user": "root", "unknown_groups": True}, "/"),
    ],
)
def test_a_callers_root(caller, root):
    assert show(ROOTS.root(caller_of(caller))) == root


@pytest.mark.parametrize(
    "caller",
    [
        {"user": "zoe", "unknown_groups": True},
        {"user": "pia", "unknown_groups": True},
        *({"user": name, "groups": ["customers"]} for name in ("..", "a/b", "CORP\\acme")),
    ],
)
def test_a_root_that_cannot_be_told_refuses(caller):
    with pytest.raises(Refusal) as refused:
        ROOTS.root(caller_of(caller))
    assert refused.value.reason is Reason.UNKNOWN_ROOT


def test_user_in_a_root_means_nothing_to_an_anonymous_caller_and_cannot_be_the_console():
    policy = compiled("""\nroots: {who: everyone, path: "/{user}"}""")
    assert policy.root(caller_of({})) == ()
    with pytest.raises(Refusal):
        policy.root(caller_of({"user": ".davgate"}))


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ("{who: ana, path: /a/*}", "has a wildcard"),
        ("{who: ana, path: a}", "does not start with /"),
        ("{who: ana, path: /a/../b}", "contains . or .."),
        ("{who: ana, path: /.davgate/x}", "the gateway's own"),
        ("{who: owner, path: /a}", "can have no root"),
        ("{who: role:none, path: /a}", "is not defined"),
        ("{path: /a}", "`who` is missing"),
        ("{who: ana, path: /a, allow: read}", "unknown key 'allow'"),
    ],
)
def test_a_mistake_in_a_root_is_named_with_its_line(entry, words):
    with pytest.raises(InvalidFile) as invalid:
        compiled(f"\nroots:\n  - {entry}\n")
    [problem] = invalid.value.problems
    assert (problem.line, words in problem.message) == (3, True), problem


def test_an_explanation_names_the_root():
    acme = caller_of({"user": "acme", "groups": ["customers"]})
    inside, outside = (explain(ROOTS, acme, p) for p in (("ext", "customers", "acme", "a"), ("a",)))
    assert (inside.root, inside.seen_as, outside.seen_as) == ("/ext/customers/acme", "/a", None)
    assert explain(ROOTS, caller_of({"user": "zoe", "unknown_groups": True}), ()).root is None


@pytest.mark.parametrize(
    ("rule", "warning"),
    [
        ('path: "/customers/{user}", who: group:customers, allow: all', None),
        ("path: /customers/acme/in, who: acme, allow: create", None),
        ("path: /, who: authenticated, allow: read", None),
        ('path: "/custmers/{user}", who: group:customers, allow: all', "no rule lets"),
        ("path: /, who: acme, allow: read", "no rule lets"),
        ("path: /customers, who: everyone, allow: [list, create]", "only after a 401"),
    ],
)
def test_warnings_about_roots(rule, warning):
    policy = rules(rule, top='roots: {who: group:customers, path: "/customers/{user}"}')
    found = [problem.message for problem in doubtful_roots(policy)]
    assert [warning in message for message in found] == ([True] if warning else [])


def test_another_word_in_braces_is_found():
    policy = rules("path: /, who: ana, allow: read", top='roots: {who: ana, path: "/{username}"}')
    assert [each.message for each in doubtful_roots(policy)] == ["{username} is taken literally"]


def test_a_misspelt_name_in_a_root_is_found():
    policy = rules("path: /, who: authenticated, allow: read", top="roots: {who: acne, path: /a}")
    [problem] = lint(policy, ["acme"], [])
    assert (problem.line, "'acne'" in problem.message) == (4, True)


def test_a_comparison_does_not_pass_over_a_change_of_root():
    old, new = (compiled(f"\nroots: {{who: ana, path: {path}}}") for path in ("/a", "/b"))
    assert diff(old, old, now=0).undecided == ()
    [line] = diff(old, new, now=0).undecided
    assert "user:ana" in line
    assert "from /a to /b" in line


@pytest.mark.parametrize(
    ("rule", "homes"),
    [
        ('path: "/home/{user}", who: authenticated, allow: all', ["/home/ana.b"]),
        ('path: "/in/u-{user}/.config", who: everyone, allow: create', ["/in/u-ana.b/.config"]),
        ('path: "/home/{user}/**", who: authenticated, allow: write', ["/home/ana.b"]),
        ('path: "/home/{user}", who: authenticated, allow: [read, modify]', []),
        ('path: "/home/{user}", who: group:staff, allow: all', []),
        ('path: "/home/{user}", who: authenticated, except: ana.b, allow: all', []),
        ('path: "/home/{user}", who: authenticated, allow: all, when: {ip: 10.0.0.0/8}', []),
        ('path: "/home/{user}", who: owner, allow: all', []),
        ('path: "/*/{user}", who: authenticated, allow: all', []),
        ('path: "/closed/{user}", who: authenticated, allow: all', []),
        ('path: "/reports/{user}.pdf", who: authenticated, allow: all', []),
        ('path: "/backups/{user}.7z", who: authenticated, allow: all', []),
        ('path: "/data/{user}.sqlite", who: authenticated, allow: all', []),
        ('path: "/home/{user}/notes.txt", who: authenticated, allow: all', []),
        ('path: "/cards/{user}", who: authenticated, allow: all, depth: 0', []),
        ("path: /inbox, who: authenticated, allow: create", []),
    ],
)
def test_which_rules_give_a_home(rule, homes):
    policy = rules(rule, "path: /closed, who: everyone, forbid: create")

    def homes_of(user):
        view = policy.view(caller_of({"user": user}), Context(0, "192.0.2.1"))
        return list(map(show, policy.homes(view)))

    assert homes_of("ana.b") == homes
    assert homes_of(None) == homes_of("..") == homes_of("a/b") == []
