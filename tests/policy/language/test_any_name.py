"""No byte in a name takes it out of a rule."""

import pytest

from gateway.policy.review import replay
from gateway.telemetry import search
from gateway.telemetry.lines import as_json
from tests.policy.policies import held, rules

OPEN = "path: /, who: everyone, allow: read"
# More than a few globs in one folder are matched by RE2, and not one by one.
CROWD = [f"path: '/a/*.x{number}', who: everyone, deny: all" for number in range(20)]


@pytest.mark.parametrize("odd", ["\n", "\r", "\\", "\x01", "\x7f", "\udcff"], ids=ascii)
@pytest.mark.parametrize(
    "deny",
    [
        "path: '/**/*.key'",
        "path: '/a/*.key'",
        "path: '/a/x?y.key'",
        r"path: /a, when: {uri: '^/a/.*\.key$'}",
        r"path: /a, when: {uri: '(?i)^/a/X.Y\.key$'}",
        r"path: /a, when: {uri: '^/a/[^/é]+\.key$'}",
    ],
)
def test_a_deny_holds(deny, odd):
    for others in ([], CROWD):
        policy = rules(OPEN, f"{deny}, who: everyone, deny: all", *others)
        assert not held(policy, {"path": ("a", f"x{odd}y.key")})
        assert "download" in held(policy, {"path": ("a", f"x{odd}y.txt")})


def test_a_doubled_backslash_names_one():
    policy = rules(OPEN, r"path: '/a\\b', who: everyone, deny: all")
    assert not held(policy, {"path": ("a\\b",)})
    assert held(policy, {"path": ("ab",)})


def test_a_replay_judges_the_byte_and_not_its_spelling_in_the_log():
    check = {"path": "/caf\udce9", "needs": ["download"], "allowed": True}
    record = {"request_id": "1", "time": "2031-03-03T00:00Z", "user": None, "method": "GET"}
    logged = search.parse(as_json(record | {"decision": "allow", "checks": [check]}))
    assert replay(rules(OPEN), logged) is None
    assert replay(rules(OPEN, "path: '/caf?', who: everyone, deny: all"), logged).decision == "deny"
