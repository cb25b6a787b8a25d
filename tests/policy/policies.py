"""Policies for tests: from text, from plain data, and at random."""

import json
from datetime import UTC, datetime, timedelta
from pathlib import Path
from textwrap import dedent

from hypothesis import strategies as st

from gateway.config.document import parse_document
from gateway.policy import Caller, Context, FileFacts, permissions
from gateway.policy.source import read_policy

SHIPPED = Path(__file__).parents[2] / "policies"


def compiled(policy):
    """From a dictionary, or from YAML that leaves out `version` and starts on line 2."""
    text = (
        json.dumps(policy, indent=1) if isinstance(policy, dict) else f"version: 1{dedent(policy)}"
    )
    return read_policy([parse_document(text, "policy.yaml")], "test").policy


def rules(*lines, top=""):
    """A policy whose first rule is on line 3."""
    return compiled("\nrules:\n" + "".join(f"  - {{{line}}}\n" for line in lines) + dedent(top))


def ask(policy, request):
    """The view, path and file of a request in the reference evaluator's shape."""
    time = request.get("time")
    facts = (request.get(key) for key in ("ip", "method", "protocol", "user_agent"))
    context = Context(time and time.timestamp(), *facts, frozenset(request.get("unlocked", ())))
    caller = Caller(request.get("user"), frozenset(request.get("groups", ())))
    file = FileFacts(request.get("owner"), request.get("visibility", "unset"))
    return policy.view(caller, context), request["path"], file


def decide(policy, request):
    view, path, file = ask(policy, request)
    return view.decide(path, file)


def held(policy, request):
    return set(permissions.names(decide(policy, request).allowed))


# Few words, so that rules and requests often meet.
NAMES = ("a", "a", "a", "b", "b", "A", "ab", "ana", "ben", "a.k", ".k", "x", "é", "e\u0301", "É")
SEGMENTS = ("a", "a", "a", "b", "A", "ana", "é", ".k", "*", "a*", "*.k", "?", "**", "**", "{user}")
USERS = ("ana", "ben", "cy", "a")
SUBJECTS = (
    *("everyone", "everyone", "authenticated", "ana", "ben", "anonymous", "owner"),
    *("group:g", "group:g/sub", "group:h", "role:r", "role:outer", "profile:shared"),
)
START = datetime(2031, 3, 3, tzinfo=UTC)  # a Monday
HASHES = ("{SHA}" + "A" * 27 + "=", "{SHA}" + "B" * 26 + "A=")
CONDITIONS = {
    "ip": ("10.0.0.0/8", "10.1.0.0/16", "10.1.2.3", "2001:db8::/32"),
    "method": ("GET", "put"),
    "protocol": ("http", "https"),
    "after": ("2031-03-04T12:00+00:00",),
    "before": ("2031-03-06T00:00+00:00",),
    "period": ("2031-03-04T12:00+00:00/2031-03-09T12:00+00:00",),
    "hours": ("Mon-Fri/09:00/18:30", "Sat-Mon/22:00/01:00"),
    "visibility": ("unset", "public", "private"),
    "password": HASHES,
    "user_agent": ("(?i)mobile", "^curl"),
    "uri": (r"\.k$", "/a/"),
}
FACTS = {
    "groups": (["g"], ["/g/sub"], ["h"], ["g", "h"]),
    "ip": ("10.1.2.3", "10.1.2.4", "10.2.0.0", "11.0.0.0", "2001:db8::1"),
    "method": ("GET", "PUT", "MOVE"),
    "protocol": ("http", "https"),
    "user_agent": ("curl/8", "Files Mobile", "other"),
    "unlocked": (HASHES[:1], HASHES),
    "owner": USERS,
    "visibility": ("public", "protected", "private"),
}


def _some(values, most=2):
    return st.lists(st.sampled_from(values), min_size=1, max_size=most)


def _seldom(draw, one_in):
    return draw(st.integers(1, one_in)) == one_in


@st.composite
def random_rules(draw, effects=("allow", "allow", "deny", "deny", "forbid"), expressions=True):
    words = ("all", "all", "read", "write", "list", "create", "manage")
    rule = {
        "path": "/" + "/".join(draw(st.lists(st.sampled_from(SEGMENTS), max_size=3))),
        "who": draw(_some(SUBJECTS)),
        draw(st.sampled_from(effects)): draw(_some(words)),
    }
    if _seldom(draw, 5):
        rule["except"] = draw(_some(SUBJECTS[3:], 1))
    if _seldom(draw, 5):
        rule["depth"] = draw(st.integers(0, 2))
    keys = list(CONDITIONS)[: None if expressions else -2]
    for clause, one_in in (("when", 4), ("unless", 8)):
        if _seldom(draw, one_in):
            rule[clause] = {key: draw(_some(CONDITIONS[key])) for key in draw(_some(keys))}
    return rule


def random_policies(rules=None, most=10):
    return st.fixed_dictionaries(
        {
            "version": st.just(1),
            "timezone": st.just("Europe/Paris"),
            "default": st.sampled_from(("deny", "deny", "allow")),
            "on_conflict": st.sampled_from(("deny", "allow")),
            "case": st.sampled_from(("either", "either", "sensitive", "insensitive")),
            "admins": st.sampled_from(([], [], [], ["cy"], ["group:h"])),
            "users": st.just({"ben": {"profile": "shared"}}),
            "groups": st.sampled_from(({"g": ["ana"], "g/sub": ["ben"]}, {"g/sub": ["ana", "cy"]})),
            "roles": st.fixed_dictionaries(
                {
                    "r": _some(("ana", "group:h", "profile:shared", "profile:standard")),
                    "outer": st.just(["role:r", "group:g/sub"]),
                }
            ),
            "rules": st.lists(
                random_rules() if rules is None else rules, min_size=2, max_size=most
            ),
        }
    )


def random_path(rng, most=4):
    return tuple(rng.choices(NAMES, k=rng.randint(0, most)))


def random_requests(rng, count, whole=False):
    """With `whole`, each has all the facts that a request over HTTP has."""
    always = ("ip", "method", "protocol") if whole else ()
    for _ in range(count):
        facts = (key for key in FACTS if key in always or rng.random() < 0.6)
        request = {key: rng.choice(FACTS[key]) for key in facts}
        if whole or rng.random() < 0.9:
            # On and beside the edges of the conditions.
            past = timedelta(
                minutes=30 * rng.randrange(1, 400), seconds=rng.choice((-1, 0, 59, 60))
            )
            request["time"] = START + past
        if rng.random() < 0.85:
            request["user"] = rng.choice(USERS)
        else:
            request.pop("groups", None)
        yield request | {"path": random_path(rng)}
