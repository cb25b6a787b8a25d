"""What holds for every policy. DAVGATE_EXAMPLES=2000 makes a long run of it."""

import os

from hypothesis import given, settings

from gateway.policy import Decision, FileFacts, parse_rule, permissions
from gateway.policy.decision import MARKS
from tests.policy import reference
from tests.policy.policies import (
    NAMES,
    ask,
    compiled,
    decide,
    held,
    random_policies,
    random_requests,
    randoms,
)

EXAMPLES = int(os.environ.get("DAVGATE_EXAMPLES", "50"))


def outcome(decision):
    return decision.allowed, decision.forbidden, decision.visible


@settings(max_examples=3 * EXAMPLES)
@given(random_policies(), randoms)
def test_the_engine_agrees_with_the_reference(written, rng):
    policy = compiled(written)
    for request in random_requests(rng, written, 40):
        decision, verdicts = decide(policy, request), reference.verdicts(written, request)
        for name, bit in permissions.BITS.items():
            ours = "forbid" if decision.forbidden & bit else "deny"
            assert ("allow" if decision.allowed & bit else ours) == verdicts[name], (name, request)
        assert decision.visible == reference.visible(written, request), request


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_rule_order_changes_nothing(written, rng):
    named = [rule | {"id": f"r{number}"} for number, rule in enumerate(written["rules"])]
    first = compiled(written | {"rules": named})
    second = compiled(written | {"rules": rng.sample(named, len(named))})
    for request in random_requests(rng, written, 40):
        assert decide(first, request) == decide(second, request)


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_a_rule_means_the_same_in_the_store_as_in_the_file(written, rng):
    whole, part = compiled(written), compiled(written | {"rules": written["rules"][::2]})
    runtime = [parse_rule(rule, label="runtime", policy=part) for rule in written["rules"][1::2]]
    joined = part.with_rules(runtime, "1")
    for request in random_requests(rng, written, 40):
        assert outcome(decide(joined, request)) == outcome(decide(whole, request))


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_edits_lead_to_the_policy_that_compiling_afresh_gives(written, rng):
    file = compiled(written | {"rules": written["rules"][:1]})
    rules = [parse_rule(r, label=f"r{n}", policy=file) for n, r in enumerate(written["rules"])]
    versions = [(file, [])]
    for number in range(4):
        policy, old = versions[-1]
        new = [rule for rule in rules if rng.random() < 0.6]
        added, removed = ([r for r in a if r not in b] for a, b in ((new, old), (old, new)))
        versions.append((policy.edited(added, removed, str(number)), new))
    for number, (edited, runtime) in enumerate(versions[1:]):  # no edit has changed its basis
        afresh = file.with_rules(runtime, str(number))
        for request in random_requests(rng, written, 10):
            (one, path, facts), (other, *_) = ask(edited, request), ask(afresh, request)
            assert one.decide(path, facts) == other.decide(path, facts)
            assert one.shared_key(path) == other.shared_key(path)
            assert one.shows_all(path, None) == other.shows_all(path, None)


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_adding_a_forbid_never_grants(written, rng):
    first, *rest = written["rules"]
    forbid = {"forbid" if key in ("allow", "deny") else key: value for key, value in first.items()}
    before, after = (compiled(written | {"rules": each}) for each in (rest, [forbid, *rest]))
    for request in random_requests(rng, written, 60):
        assert held(after, request) <= held(before, request)
        assert decide(after, request).visible <= decide(before, request).visible


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_an_entry_is_listed_exactly_when_it_is_visible(written, rng):
    policy = compiled(written)
    for request in random_requests(rng, written, 6):
        view, folder = ask(policy, request)[0], request["path"][:-1]
        names = [*request["path"][-1:], *NAMES[2:]]
        names += rng.sample(
            ("É.key", "é.KEY", "e\u0301.key", "ß", "µ", "İ", "a/b", ""), rng.randrange(3)
        )
        files = [
            FileFacts(rng.choice((None, request.get("user"))), rng.choice(MARKS)) for _ in names
        ]
        facts = [(file,) for file in files] if view.varies_below(folder, 1) else None
        listed = view.visible_in(folder, names, facts)
        for name, (owner, mark), shown in zip(names, files, listed, strict=True):
            entry = request | {"path": (*folder, name), "owner": owner, "visibility": mark}
            assert shown == reference.visible(written, entry), entry


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_names_that_are_called_alike_get_one_decision(written, rng):
    policy = compiled(written)
    for request in random_requests(rng, written, 12):
        (view, path, file), names = ask(policy, request), rng.sample(NAMES, 2)
        if view.decides_alike(path, names):
            assert view.decide((*path, names[0]), file) == view.decide((*path, names[1]))


@settings(max_examples=2 * EXAMPLES)
@given(random_policies(), randoms)
def test_what_is_proved_of_a_subtree_holds_in_it(written, rng):
    policy = compiled(written)
    for request in random_requests(rng, written, 40):
        view, path, file = ask(policy, request)
        decision = view.decide(path, file)
        for folder, below in ((path[:n], path[n:]) for n in range(len(path))):
            depth = 1 if len(below) == 1 else None
            for bit in permissions.BITS.values():
                proved = view.proves(folder, bit, None) or view.proves(folder, bit, depth)
                proved |= below[0].startswith(".") and view.proves_dotted(folder, bit)
                assert not proved or decision.allowed & bit, (request, below, file, bit)
            assert decision.visible or not view.shows_all(folder, depth)
            if not view.varies_below(folder, depth):
                assert decision.visible == view.decide(folder + below).visible


@settings(max_examples=EXAMPLES)
@given(random_policies(), randoms)
def test_cached_and_uncached_verdicts_are_equal(written, rng):
    """Each request differs from the last in one fact, which a careless key would leave out."""
    replicas, memory, redis = [compiled(written), compiled(written)], {}, {}
    request = next(random_requests(rng, written, 1))
    for other in random_requests(rng, written, 150):
        fact = rng.choice(sorted(other.keys() - {"groups", "owner", "visibility"}))
        request = request | {fact: other[fact]}
        view, path, file = ask(rng.choice(replicas), request)
        stored = redis.setdefault(view.shared_key(path), view.decide(path).encode())
        cached = memory.setdefault(view.key(path), Decision.decode(stored))
        uncached = ask(replicas[0].with_rules((), ""), request)[0]
        assert cached == uncached.decide(path)
        # The gateway asks the store about the file only for the permissions in `varies`.
        assert not (cached.allowed ^ uncached.decide(path, file).allowed) & ~cached.varies
