"""The review tools never understate access, and never claim what the engine would not do."""

from dataclasses import asdict
from datetime import datetime

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from gateway.paths import parse_path
from gateway.policy import Caller, Policy, permissions, review
from gateway.policy.lint import lint
from gateway.policy.review.people import OTHERS
from tests.policy import reference
from tests.policy.policies import (
    HASHES,
    START,
    USERS,
    ask,
    compiled,
    held,
    random_policies,
    random_requests,
    random_rules,
    rules,
)
from tests.policy.test_properties import EXAMPLES, randoms

NOW = START.timestamp()
KNOWN = [Caller(name) for name in USERS]
# Doubts about who is in a group, or who else has an account, leave the known callers decided.
ABOUT_OTHERS = ("Only the identity source", "an unknown account")


def expand(words):
    return set(permissions.names(permissions.parse(words)))


@st.composite
def edits(draw):
    any_rule = random_rules(expressions=False)
    old = draw(random_policies(any_rule, most=4))
    key = draw(st.sampled_from([*["rules"] * 3, "add", "drop", "path", *list(old)[2:-1]]))
    first, *rest = old["rules"]
    other = draw(any_rule)
    edited = {
        "rules": [other, *rest],
        "add": [other, first, *rest],
        "drop": rest,
        "path": [first | {"path": other["path"]}, *rest],
    }
    if key in edited:
        return old, old | {"rules": edited[key]}
    return old, old | {key: draw(random_policies(any_rule, most=2))[key]}


def request_of(example):
    request = {key: value for key, value in asdict(example).items() if value is not None}
    request["unlocked"] = [each for each in HASHES if Policy.fingerprint(each) in example.unlocked]
    request["time"] = example.time and datetime.fromisoformat(example.time)
    return request | {"path": parse_path(example.path)}


@settings(max_examples=EXAMPLES)
@given(edits(), randoms)
def test_diff_misses_no_gain_or_loss_and_invents_none(edit, rng):
    old, new = map(compiled, edit)
    found = review.diff(old, new, now=NOW, users=KNOWN)
    for change in found.changes:
        before, after = (reference.allowed(each, request_of(change.example)) for each in edit)
        assert expand(change.permissions) <= (after - before if change.gain else before - after)
    assume(all(any(text in doubt for text in ABOUT_OTHERS) for doubt in found.undecided))
    for request in random_requests(rng, 200, whole=True):
        user = request.get("user", "anonymous")
        prefixes = (f"{user}, if in", "anyone in", OTHERS) if "groups" in request else ()
        told = {True: set(), False: set()}
        for change in found.changes:
            if any(who == user or who.startswith(prefixes) for who in change.who):
                told[change.gain] |= expand(change.permissions)
        before, after = held(old, request), held(new, request)
        assert after - before <= told[True], request
        assert before - after <= told[False], request


@pytest.mark.parametrize("budget", [0, 5, 50])
def test_a_diff_that_is_cut_short_says_so(budget):
    lines = [f"path: /d{n}, who: u{n}, allow: read" for n in range(40)]
    old, new = rules(*lines, "path: '/**/*.key', who: everyone, forbid: all"), rules(*lines)
    whole, part = review.diff(old, new, now=NOW), review.diff(old, new, now=NOW, budget=budget)
    assert (len(whole.changes), whole.undecided) == (40, ())
    assert len(part.changes) < 40
    assert any("unfinished" in doubt or "not all were" in doubt for doubt in part.undecided)


@settings(max_examples=EXAMPLES)
@given(random_policies(most=6), randoms)
def test_who_can_bounds_every_real_verdict(written, rng):
    policy = compiled(written)
    requests = list(random_requests(rng, 40, whole=True))
    path = requests[0]["path"]
    standings = {h.who: h.standing for h in review.who_can(policy, path, now=NOW, users=KNOWN)}
    for request in requests:
        real = reference.allowed(written, request | {"path": path, "groups": []})
        standing = standings.get(request.get("user", "anonymous"))
        always = expand(standing.always if standing else ())
        assert always <= real <= always | expand(standing.sometimes if standing else ()), request


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_explain_names_the_rule_that_the_gateway_logs(written, rng):
    policy = compiled(written)
    for request in random_requests(rng, 10):
        view, path, file = ask(policy, request)
        caller = Caller(request.get("user"), frozenset(request.get("groups", ())))
        context = view.asker.situation.context
        for ruling in review.explain(policy, caller, path, context, file).rulings:
            reason, label = view.decide(path, file).grounds(permissions.BITS[ruling.permission])
            assert (ruling.reason, ruling.rule and ruling.rule.label) == (reason, label)
            assert ruling.allowed == (ruling.permission in reference.allowed(written, request))


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_a_rule_that_is_called_dead_changes_no_permission(written, rng):
    policy = compiled(written)
    dead = {each.line for each in lint(policy, None, None, NOW) if "never take" in each.message}
    pairs = zip(written["rules"], policy.rules, strict=True)
    pruned = compiled(written | {"rules": [text for text, rule in pairs if rule.line not in dead]})
    for request in random_requests(rng, 100, whole=True) if dead else ():
        assert held(policy, request) == held(pruned, request), request
