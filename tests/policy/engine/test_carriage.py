"""The proof that a copy or a move does no harm to dot-files which are not listed."""

import pytest
from hypothesis import given, settings

from gateway.policy import Caller, Context, FileFacts, parse_rule
from gateway.policy.engine import outlook
from gateway.policy.engine.carriage import Carriage, End, Unseen
from gateway.policy.permissions import COPY, CREATE, DOWNLOAD, MOVE
from tests.policy.policies import (
    NAMES,
    SHIPPED,
    ask,
    compiled,
    random_path,
    random_policies,
    random_requests,
    randoms,
    rules,
)

TO_MOVE = DOWNLOAD | MOVE
ANA = "path: /, who: ana, allow: [read, write]"
HOMES = 'path: "/home/{user}", who: authenticated, allow: all'
BEN_AT_B = "id: ben, path: /b, who: ben, allow: read"
PRIVATE = "id: private, path: /, who: everyone, except: owner, forbid: read"
PRIVATE += ", when: {visibility: private}"


def keys(top="", effect="deny: all", who="everyone", more=""):
    return f'id: "keys{top}", path: "{top}/**/*.key", who: {who}, {effect}{more}'


def obstacle(policy, source="/a/x", destination="/b/x", unseen=None, user="ana", needs=TO_MOVE):
    mover = policy.view(Caller(user), Context(0.0, "10.0.0.1", "MOVE")).requester
    start, end = (tuple(each.split("/")[1:]) for each in (source, destination))
    carriage = Carriage(policy, mover)
    return carriage.obstacle([End(start, needs)], [End(end, CREATE)], unseen or Unseen())


def by_uri(expression):
    return f"id: uri, path: /, who: everyone, forbid: all, when: {{uri: '{expression}'}}"


HARMLESS = {
    "one deny for both": [keys(), BEN_AT_B],
    "one forbid for both": [keys(effect="forbid: all"), "path: /b/x/.a.key, who: ben, allow: read"],
    "a deny for each": [keys("/a"), keys("/b"), BEN_AT_B],
    "a wider deny there": [keys("/a"), 'path: "/**/.*", who: everyone, deny: all', BEN_AT_B],
    "an exception at both": [keys(more=", except: cy"), "path: /, who: cy, allow: read"],
    "an exception of no use there": [keys(more=", except: cy"), BEN_AT_B],
    "a condition at both": [keys(more=", unless: {ip: 10.9.9.9}")],
    "only reading is refused": [keys(effect="deny: read"), BEN_AT_B],
    "a share of a listed name": [keys(), "path: /b/x/a.key, who: ben, allow: read"],
    "a share of another dot-name": [
        "path: /*/x/.env, who: everyone, deny: all",
        "path: /b/x/.git, who: ben, allow: read",
    ],
    "a deny for others": [keys("/a", who="ben"), BEN_AT_B],
    "an ending by uri": [by_uri(r"(?i)\.(key|pem)$"), BEN_AT_B],
}
REFUSED = {
    "a deny at the source": ("keys/a", [keys("/a")]),
    "a deny at the destination": ("keys/b", [keys("/b")]),
    "no create there": ("ht", ['id: ht, path: "/b/**/.htaccess", who: everyone, deny: create']),
    "a nearer allow": ("keys", [keys(), "path: /b/x/.a.key, who: ben, allow: read"]),
    "a nearer pattern": ("keys", [keys(), 'path: "/b/*/.ssh/*.key", who: ben, allow: read']),
    "an excepted user gains": ("keys", [keys(more=", except: ben"), BEN_AT_B]),
    "a gain at some address": ("keys", [keys(more=", unless: {ip: 10.9.9.9}"), BEN_AT_B]),
    "fewer are refused there": (
        "keys/a",
        [keys("/a"), keys("/b", who="ana"), "path: /, who: ben, allow: read"],
    ),
    "less is refused there": ("keys/a", [keys("/a"), keys("/b", "deny: write")]),
    "less deep there": ("keys/a", [keys("/a"), keys("/b", more=", depth: 0")]),
    "a uri of the place": ("uri", [by_uri("^/a/.*key$")]),
    "anonymous gains": (
        "keys",
        [keys(who="authenticated"), "path: /b, who: everyone, allow: read"],
    ),
    "the mover becomes owner": ("keys", [keys(more=", except: owner")]),
}


@pytest.mark.parametrize("case", HARMLESS)
def test_harmless(case):
    assert obstacle(rules(ANA, *HARMLESS[case])) is None


@pytest.mark.parametrize("case", REFUSED)
def test_the_rule_in_the_way_is_named(case):
    label, lines = REFUSED[case]
    found = obstacle(rules(ANA, *lines))
    assert found.rule == label
    assert f"rule {label} " in found.why


def test_a_refused_create_is_not_excused_by_a_source_that_is_read_only():
    policy = rules(
        "path: /a, who: ana, allow: [read, move]",
        "path: /b, who: ana, allow: create",
        'id: ht, path: "/b/**/.htaccess", who: everyone, deny: all',
    )
    assert obstacle(policy).rule == "ht"


def test_a_home_is_open_to_its_user_whoever_that_is():
    lifted = 'path: "/home/{user}/*/.ssh/id.key", who: authenticated, allow: read'
    assert obstacle(rules(ANA, HOMES, keys()), "/a/x", "/home/ben/x") is None
    assert obstacle(rules(ANA, HOMES, keys(), lifted), "/a/x", "/home/ben/x")
    partial = rules(ANA, HOMES, keys(who="ana"))
    assert obstacle(partial, "/home/ben/x", "/home/ben/y") is None
    assert obstacle(partial, "/home/ben/x", "/home/cy/x")


def test_an_allow_that_stops_short_covers_no_dot_folder():
    assert obstacle(rules("path: /a, who: ana, allow: all, depth: 2", ANA.replace("/", "/b")))
    assert obstacle(rules("path: /b, who: ana, allow: all, depth: 2", ANA.replace("/", "/a")))


def test_owners_and_marks_count():
    policy = rules(ANA, PRIVATE, keys())
    assert obstacle(policy, unseen=Unseen((FileFacts("ben"),))) is None
    assert obstacle(policy, unseen=Unseen((FileFacts("ben", "private"),))).rule == "private"
    public = "path: /, who: everyone, allow: read, when: {visibility: public}"
    policy = rules(ANA, public, keys(who="ana"))
    assert obstacle(policy) is None
    assert obstacle(policy, unseen=Unseen(published=True))


def with_runtime(policy, *written):
    parsed = [parse_rule(each, label=f"r{n}", policy=policy) for n, each in enumerate(written)]
    return policy.with_rules(parsed, "1")


def test_a_runtime_refusal_guards_only_what_already_depends_on_it():
    deny = {"who": "everyone", "deny": "all"}
    assert obstacle(with_runtime(rules(ANA), deny | {"path": "/**/*.key"})) is None
    assert obstacle(with_runtime(rules(ANA, keys("/a")), deny | {"path": "/b/**/*.key"}))


def test_a_share_that_follows_must_meet_the_same_refusals():
    lines = ANA, keys(who="ana"), keys("/a", who="ben")
    assert obstacle(rules(*lines)) is None
    assert obstacle(with_runtime(rules(*lines), {"path": "/a/x", "who": "ben", "allow": "read"}))


@pytest.mark.parametrize(
    ("name", "user", "source", "destination"),
    [
        ("starter", "ben", "/projects/x", "/home/ben/x"),
        ("starter", "ana", "/home/ana/x", "/projects/hr/x"),
        ("starter", "ben", "/home/ben/x", "/public/x"),
        ("openlist", "alice", "/v/x", "/t/x"),
        ("lfss", "bob", "/alice/x", "/bob/x"),
        ("filebrowser-quantum", "alice", "/files/x", "/files/vip/x"),
        ("pydio-cells", "jan", "/management/x", "/personal/jan/x"),
    ],
)
def test_the_shipped_policies_allow_ordinary_work(name, user, source, destination):
    policy = compiled((SHIPPED / f"{name}.yaml").read_text().partition("version: 1")[2])
    assert obstacle(policy, source, destination, user=user) is None


def test_one_who_may_not_see_secrets_may_still_copy_a_folder():
    policy = compiled((SHIPPED / "openlist.yaml").read_text().partition("version: 1")[2])
    assert obstacle(policy, "/v/x", "/v/y", user="bob", needs=DOWNLOAD | COPY) is None


def test_rules_for_other_places_are_not_looked_at():
    shares = ({"path": f"/a/p{n}", "who": f"u{n}", "allow": "read"} for n in range(300))
    policy = with_runtime(rules(ANA, keys()), *shares)
    position = outlook.locate(policy.trees, ("a", "x"))
    assert len(list(outlook.remainders(position, policy.options))) == 2


DOTTED = (".k", ".k", ".K", ".a.k", ".x")


def contended(rng, written):
    """Random rules seldom protect two places alike, or let anyone move."""
    extra = [{"path": "/", "who": "authenticated", "allow": rng.choice(("all", ["read", "write"]))}]
    tail = rng.choice(("/**/*.k", "/**/.k", "/*/.k", "/**/.*", "/**/a"))
    model = rng.choice(written["rules"])
    for top in rng.choice((("",), ("/a", "/b"), ("/{user}",), ("/*",))):
        model = rng.choice((model, model, rng.choice(written["rules"])))
        kept = {k: v for k, v in model.items() if k in ("who", "except", "when", "unless", "depth")}
        effect = {rng.choice(("deny", "forbid")): rng.choice(("all", "all", "read", "write"))}
        extra.append({"path": top + tail} | rng.choice((kept, {"who": "everyone"})) | effect)
    return written | {"rules": written["rules"] + extra[rng.random() < 0.2 :]}


def check_soundness(written, rng):
    """Returns on how many paths that the mover may not take along it has compared rights."""
    written = contended(rng, written)
    policy, compared = compiled(written), 0
    others = [ask(policy, each)[0] for each in random_requests(rng, written, 12)]
    for request in random_requests(rng, written, 6):
        mover, path, file = ask(policy, request)
        start = path[: rng.randint(1, 2)] or ("a",)
        end = rng.choice((start[:-1], (), ("b",), ("ana",))) + tuple(rng.choices(NAMES))
        unseen = Unseen((file,), published=rng.random() < 0.3)
        carriage = Carriage(policy, mover.requester)
        if carriage.obstacle([End(start, TO_MOVE)], [End(end, CREATE)], unseen):
            continue
        for _ in range(12):
            near = random_path(rng, written, request.get("user"))
            rest = (rng.choice(DOTTED), *near[rng.randint(0, 4) :])
            marks = [file.visibility, "private"]
            marks += ["public"] * (unseen.published and file.visibility == "unset")
            before, after = file, FileFacts(request.get("user"), rng.choice(marks))
            if rng.random() < 0.3:  # a folder
                before, after = before._replace(owner=None), after._replace(owner=None)
            held = mover.decide(start + rest, before).allowed
            creates = mover.decide(end + rest).allowed & CREATE
            if creates and held & TO_MOVE == TO_MOVE:
                continue
            compared += 1
            assert creates or not held & CREATE, (request, start, end, rest)
            for view in mover, *others:
                gained = view.decide(end + rest, after).allowed
                gained &= ~view.decide(start + rest, before).allowed
                assert not gained, (request, view.requester, start, end, rest, before, after)
    return compared


def test_nobody_gains_by_what_is_proved_harmless():
    compared = []

    @settings(max_examples=100)
    @given(random_policies(2, 8), randoms)
    def check(written, rng):
        compared.append(check_soundness(written, rng))

    check()
    assert sum(compared) > 200
