"""`explain` names the rules that only the clock keeps from applying."""

from dataclasses import replace

import pytest
from hypothesis import given, settings

from gateway.policy import Caller, Context, review
from gateway.sharing.as_of import rules_as_of
from gateway.sharing.in_force import with_stored_rules
from gateway.store.rule_records import RuleRecord, RuleTable, StoredRule
from tests.policy.policies import (
    START,
    ask,
    caller_of,
    compiled,
    held,
    random_policies,
    random_requests,
    randoms,
    rules,
)

NOW = START.timestamp()  # Monday 2031-03-03, at midnight
READ = ("list", "download", "copy")
JAN, MAY = "2031-01-01T00:00:00Z", "2031-05-01T00:00:00Z"
TIMED = ("after", "before", "period", "hours")


def explain(policy, time=NOW, expired=None, user="ana"):
    return review.explain(policy, Caller(user), ("a", "b"), Context(time), expired=expired)


def untimely(*lines, **asked):
    return explain(rules(*lines, top="timezone: UTC\nadmins: [root]"), **asked).out_of_time


@pytest.mark.parametrize(
    ("clauses", "state", "at", "why"),
    [
        (f"when: {{before: {JAN}}}", "expired", JAN, "it expired at"),
        ("when: {before: 2031-03-03}", "expired", "2031-03-03T00:00:00Z", "it expired at"),
        (f"when: {{before: {JAN}, hours: Tue/09:00/10:00}}", "expired", JAN, "it expired at"),
        (f"when: {{after: {MAY}, before: 2032-01-01}}", "not_begun", MAY, "it begins at"),
        (f"when: {{period: [2030-01-01/{JAN}, {MAY}/2032-01-01]}}", "not_begun", MAY, "begins"),
        (f"when: {{after: {JAN}, hours: Tue/09:00/10:00}}", "outside_hours", None, "Tue/09:00"),
        (f"unless: {{after: {JAN}}}", "expired", JAN, "it expired at"),
        (f"unless: {{period: {JAN}/{MAY}}}", "not_begun", MAY, "it does not apply until"),
        ("unless: {hours: Sun/22:00/06:00}", "outside_hours", None, "not apply in the hours Sun"),
    ],
)
def test_why(clauses, state, at, why):
    [found] = untimely(f"path: /a, who: ana, allow: read, {clauses}")
    assert (found.state, found.at, found.would_allow, found.would_refuse) == (state, at, READ, ())
    assert why in found.why


@pytest.mark.parametrize(
    "line",
    [
        f"path: /a, who: ana, allow: read, when: {{before: {MAY}}}",
        f"path: /a, who: ben, allow: read, when: {{before: {JAN}}}",
        f"path: /c, who: ana, allow: read, when: {{before: {JAN}}}",
        f"path: /a, who: everyone, except: ana, allow: read, when: {{before: {JAN}}}",
        f"path: /a, who: ana, allow: read, when: {{before: {JAN}, protocol: https}}",
        f"path: /a, who: ana, allow: read, when: {{before: {JAN}}}, unless: {{visibility: unset}}",
    ],
)
def test_a_rule_that_applies_or_fails_for_another_reason_is_not_listed(line):
    assert untimely(line) == ()


def test_what_a_rule_would_turn():
    late = f"when: {{before: {JAN}}}"
    lines = ("path: /, who: everyone, allow: read", f"path: /a, who: everyone, deny: all, {late}")
    assert [each.would_refuse for each in untimely(*lines)] == [READ]
    assert [each.would_refuse for each in untimely(*lines, user="root")] == [()]
    lines = ("path: /a/b, who: ana, deny: list", f"path: /a, who: ana, allow: read, {late}")
    assert [each.would_allow for each in untimely(*lines)] == [("download", "copy")]


def test_a_runtime_rule_counts_between_its_creation_and_its_expiry():
    body = {"path": "/a", "who": "ana", "allow": "read"}
    record = RuleRecord(StoredRule("lent", body, "root", NOW - 100, NOW))
    table = RuleTable().changed("g", {"lent": record.text}, whole=True)

    def told(now, asked, record=record):
        policy = with_stored_rules(rules("path: /c, who: ana, allow: read"), table, now)
        then, expired = rules_as_of(policy, [record], asked)
        found = explain(then, asked, expired)
        return found.visible, [(each.rule.label, each.would_allow) for each in found.out_of_time]

    assert told(NOW - 1, NOW - 1) == told(NOW + 1, NOW - 1) == (True, [])
    assert told(NOW - 1, NOW) == told(NOW + 1, NOW + 1) == (False, [("lent", READ)])
    assert told(NOW + 1, NOW - 200) == (False, [])
    assert told(NOW + 1, NOW + 1, replace(record, suspended_by="a write")) == (False, [])


@settings(max_examples=60)
@given(random_policies(), randoms)
def test_what_a_rule_would_turn_is_what_it_does_without_its_times(written, rng):
    for number, rule in enumerate(written["rules"]):
        rule["id"] = f"r{number}"
        if number % 2:
            rule["when"] = rule.get("when", {}) | {"hours": ["Tue/09:00/10:00"]}
    policy = compiled(written)
    for request in random_requests(rng, written, 3, whole=True):
        view, path, file = ask(policy, request)
        context = view.requester.situation.context
        for found in review.explain(policy, caller_of(request), path, context, file).out_of_time[
            :1
        ]:
            timeless = [_always(r) if r["id"] == found.rule.label else r for r in written["rules"]]
            before, after = (
                held(policy, request),
                held(compiled(written | {"rules": timeless}), request),
            )
            assert ({*found.would_allow}, {*found.would_refuse}) == (after - before, before - after)


def _always(rule):
    """It keeps a condition, as a deny with none may be a closing rule."""
    when = {key: value for key, value in rule.get("when", {}).items() if key not in TIMED}
    lifted = any(key in TIMED for key in rule.get("unless", ()))
    rest = {key: value for key, value in rule.items() if key != "unless" or not lifted}
    return rest | {"when": when | {"after": "2001-01-01"}}
