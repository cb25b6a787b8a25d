"""The review tools never understate access, and never claim what the engine would not do."""

from collections import defaultdict
from dataclasses import asdict
from datetime import datetime

import pytest
from hypothesis import given, settings

from gateway.paths import parse_path
from gateway.policy import Caller, Policy, permissions, review
from gateway.policy.lint import lint
from gateway.policy.review.people import OTHERS
from tests.policy import reference
from tests.policy.engine.test_properties import EXAMPLES
from tests.policy.policies import (
    HASHES,
    SETTINGS,
    START,
    USERS,
    ask,
    caller_of,
    compiled,
    decide,
    held,
    random_policies,
    random_requests,
    randoms,
    rules,
)

NOW = START.timestamp()
KNOWN = [Caller(name) for name in USERS]
# Doubts about who is in a group, or who else has an account, leave the known callers decided.
ABOUT_OTHERS = ("Only the login source", "an unknown account")


def expand(words):
    return set(permissions.names(permissions.parse(words)))


def edited(rng, written):
    """A policy without its first rule, and the same with one thing changed."""
    spare, first, *rest = written["rules"]
    old = written | {"rules": [first, *rest]}
    edits = [
        *({key: rng.choice(values)} for key, values in SETTINGS.items()),
        *[{"rules": rest}, {"rules": [spare, *rest]}, {"rules": [spare, first, *rest]}] * 2,
        {"rules": [first | {"path": spare["path"]}, *rest]},
    ]
    return old, old | rng.choice([e for e in edits if old | e != old])


def grounds(policy, label):
    """What the deciding rule says: any rule that says the same would do in its place."""
    rule = next((rule for rule in policy.rules if rule.label == label), None)
    if rule is None or rule.effect == "forbid":
        return rule and rule.effect
    return rule.effect, rule.permissions, rule.who, rule.excepted, rule.conditions


def cause(policies, before, after, admin):
    return "admin" if admin else tuple(map(grounds, policies, (before, after)))


def request_of(example):
    request = {key: value for key, value in asdict(example).items() if value is not None}
    request["unlocked"] = [each for each in HASHES if Policy.fingerprint(each) in example.unlocked]
    request["time"] = example.time and datetime.fromisoformat(example.time)
    return request | {"path": parse_path(example.path)}


@settings(max_examples=2 * EXAMPLES)
@given(random_policies(most=6), randoms)
def test_diff_misses_no_gain_or_loss_and_invents_none(written, rng):
    edit = edited(rng, written)
    policies = old, new = [compiled(each) for each in edit]
    found = review.diff(old, new, now=NOW, users=KNOWN)
    told = defaultdict(set)
    for change in found.changes:
        before, after = (reference.allowed(each, request_of(change.example)) for each in edit)
        assert expand(change.permissions) <= (after - before if change.gain else before - after)
        why = cause(
            policies, change.before, change.after, "admins" in (change.before, change.after)
        )
        for name in expand(change.permissions):
            told[name, change.gain, why].update(change.who)
    if not all(any(text in doubt for text in ABOUT_OTHERS) for doubt in found.undecided):
        return
    for request in random_requests(rng, written, 150, whole=True, doubts=False):
        user = request.get("user", "anonymous")
        prefixes = (f"{user}, if in", "anyone in", OTHERS) if "groups" in request else ()
        before, after = decide(old, request), decide(new, request)
        for name in permissions.names(before.allowed ^ after.allowed):
            bit = permissions.BITS[name]
            reasons, labels = zip(before.grounds(bit), after.grounds(bit), strict=True)
            named = told[
                name, bool(after.allowed & bit), cause(policies, *labels, "admin" in reasons)
            ]
            assert any(who == user or who.startswith(prefixes) for who in named), (name, request)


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
    requests = list(random_requests(rng, written, 40, whole=True, doubts=False))
    path = requests[0]["path"]
    standings = {h.who: h.standing for h in review.who_can(policy, path, now=NOW, users=KNOWN)}
    for request in requests:
        real = reference.allowed(written, request | {"path": path, "groups": []})
        standing = standings.get(request.get("user", "anonymous"))
        always = expand(standing.always if standing else ())
        assert always <= real <= always | expand(standing.sometimes if standing else ()), request


@settings(max_examples=EXAMPLES)
@given(random_policies(most=6), randoms)
def test_who_can_counts_what_a_source_says_of_an_account(written, rng):
    policy = compiled(written)
    for request in (
        each for each in random_requests(rng, written, 4, whole=True) if "user" in each
    ):
        user, path = request["user"], request["path"]
        found = review.who_can(policy, path, now=NOW, accounts={user: caller_of(request)})
        standings = [holder.standing for holder in found if holder.who == user]
        always = expand([each for standing in standings for each in standing.always])
        most = always | expand([each for standing in standings for each in standing.sometimes])
        assert always <= reference.allowed(written, request) <= most, request


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_explain_names_the_rule_that_the_gateway_logs(written, rng):
    policy = compiled(written)
    for request in random_requests(rng, written, 10):
        view, path, file = ask(policy, request)
        context = view.requester.situation.context
        for ruling in review.explain(policy, caller_of(request), path, context, file).rulings:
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
    for request in random_requests(rng, written, 100, whole=True, doubts=False) if dead else ():
        assert held(policy, request) == held(pruned, request), request
