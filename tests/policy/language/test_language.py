"""The language, one sentence of docs/reference/policy.md at a time."""

import tracemalloc

import pytest

from gateway.paths import parse_path
from gateway.policy import Caller, Context, Decision, parse_rule
from gateway.policy.engine import automaton
from gateway.policy.language.times import parse_instant
from gateway.policy.permissions import ALL, DELETE, DOWNLOAD, LIST, READ
from gateway.problems import Mistake
from tests.policy.policies import rules

OPEN = "path: /, who: everyone, allow: read"


def decide(policy, path, user="ana", groups=(), **facts):
    view = policy.view(Caller(user, frozenset(groups)), Context(**facts))
    return view.decide(parse_path(path))


def reads(policy, path, user="ana", **facts):
    return bool(decide(policy, path, user, **facts).allowed & DOWNLOAD)


@pytest.mark.parametrize(
    ("pattern", "covered", "spared"),
    [
        ("/foo", ["/foo", "/foo/a/b"], ["/", "/foobar", "/a/foo"]),
        ("/foo/", ["/foo"], ["/foobar"]),
        ("/foo/**", ["/foo", "/foo/a"], ["/foobar"]),
        ("/a/*.txt", ["/a/b.txt", "/a/.txt", "/a/b.txt/c"], ["/a/b/c.txt", "/a/b.txt2"]),
        ("/a?c", ["/abc", "/aéc", "/ae\u0301c"], ["/ac", "/abbc"]),
        ("/a/**/z", ["/a/z", "/a/b/c/z"], ["/a", "/a/bz"]),
        ("/a**b", ["/axyb"], ["/a/b"]),
        (r"/a\*", ["/a*"], ["/ab"]),
        ("/[ab]", ["/[ab]"], ["/a"]),
        (r"/\{user}", ["/{user}"], ["/ana"]),
        ("/home/{user}", ["/home/ana/x"], ["/home/ben", "/home/{user}"]),
        ("/{user}-*", ["/ana-1"], ["/ben-1"]),
        ("/e\u0301", ["/é", "/e\u0301"], ["/e", "/É"]),
    ],
)
def test_what_a_path_covers(pattern, covered, spared):
    policy = rules(f"path: '{pattern}', who: everyone, allow: read")
    assert [path for path in covered + spared if reads(policy, path)] == covered


@pytest.mark.parametrize(
    ("user", "path"), [("*", "/home/ben"), ("a/b", "/home/a/b"), ("..", "/home"), (None, "/home")]
)
def test_a_name_is_never_a_pattern_or_a_path(user, path):
    assert not reads(rules("path: '/home/{user}', who: everyone, allow: read"), path, user)


@pytest.mark.parametrize(
    ("pattern", "path"),
    [("/Secret", "/sECRET"), ("/straße", "/STRASSE"), ("/stra?e", "/STRAßE"), ("/É*", "/e\u0301t")],
)
@pytest.mark.parametrize("others", [0, 40])  # many globs in a folder are matched another way
def test_a_refusal_ignores_letter_case(pattern, path, others):
    more = [f"path: '/*.x{n}', who: everyone, deny: all" for n in range(others)]
    lines = (OPEN, f"path: '{pattern}', who: everyone, deny: all", *more)
    assert not reads(rules(*lines), path)
    assert reads(rules(*lines), "/other")
    assert reads(rules(*lines, top="case: sensitive"), path)


def test_an_allow_with_any_levels_counts_just_below_its_stem():
    policy = rules(
        "path: '/a/**/*.pdf', who: ana, allow: read",
        "path: /a, who: ana, deny: read",
        "path: /a/hr, who: ana, deny: read",
    )
    assert reads(policy, "/a/b/c/d.pdf")
    assert not reads(policy, "/a/hr/d.pdf")


@pytest.mark.parametrize(
    ("condition", "fact", "inside", "outside"),
    [
        ("ip: 192.168.2.*", "ip", ["192.168.2.0", "::ffff:192.168.2.9"], ["192.168.20.5", None]),
        ("ip: '10.0.0.1 | 10.0.0.7'", "ip", ["10.0.0.1", "10.0.0.7"], ["10.0.0.15"]),
        ("ip: '2001:db8::/32'", "ip", ["2001:DB8::1"], ["2001:db9::", "32.1.13.184"]),
        ("ip: 0.0.0.0/0", "ip", ["255.255.255.255"], ["::1", None]),
        ("ip: '::/0'", "ip", ["::1"], ["0.0.0.1"]),
        ("method: [put, Delete]", "method", ["PUT", "delete"], ["GET", None]),
        ("protocol: HTTPS", "protocol", ["https"], ["http", None]),
        ("user_agent: '(?i)mobile'", "user_agent", ["A Mobile/3"], ["curl", "\udcff", None]),
        ("user_agent: '^$'", "user_agent", [""], ["curl", None]),
    ],
)
def test_conditions_on_the_request(condition, fact, inside, outside):
    policy = rules(f"{OPEN}, when: {{{condition}}}")
    assert [each for each in inside + outside if reads(policy, "/", **{fact: each})] == inside


@pytest.mark.parametrize(
    ("condition", "inside", "outside"),
    [
        ("after: 2031-03-03T12:00", ["03-03T12:00:01+01"], ["03-03T12:00+01"]),
        ("before: 2031-03-03T12:00Z", ["03-03T11:59:59Z"], ["03-03T12:00Z"]),
        ("period: 2031-03-03/2031-03-05", ["03-04T00:00Z"], ["03-03T00:00+01", "03-05T00:00+01"]),
        (
            "hours: Monday-Friday/09:00/18:30",
            ["03-03T09:00+01", "03-07T18:30:59+01", "07-01T07:00Z"],
            ["03-03T08:59:59+01", "03-07T18:31+01", "03-08T12:00+01", "07-01T17:00Z"],
        ),
        ("hours: 'mon,WED/9:00/10:00'", ["03-05T09:30+01"], ["03-04T09:30+01"]),
        ("hours: Fri-Mon/00:00/23:59", ["03-09T23:59:30+01", "03-03T12:00Z"], ["03-04T00:00+01"]),
        ("hours: Sun/22:00/06:00", ["03-09T22:00+01", "03-10T06:00+01"], ["03-09T05:00+01"]),
    ],
)
def test_conditions_on_time(condition, inside, outside):
    policy = rules(f"{OPEN}, when: {{{condition}}}", top="timezone: Europe/Paris")
    times = {text: parse_instant(f"2031-{text}", None) for text in inside + outside}
    assert [text for text, time in times.items() if reads(policy, "/", time=time)] == inside
    assert not reads(policy, "/")


def test_hours_at_the_ends_of_the_calendar():
    policy = rules(f"{OPEN}, when: {{hours: 'Sat,Sun/10:00/12:00'}}", top="timezone: UTC")
    for text in ("9999-12-31T23:00-12:00", "0001-01-01T00:00+13:00"):
        assert reads(policy, "/", time=parse_instant(text, None))


def test_unless_lifts_a_rule_only_if_all_of_it_holds():
    policy = rules(OPEN, "path: /, who: ana, forbid: all, unless: {ip: 10.0.0.1, protocol: https}")
    assert reads(policy, "/", ip="10.0.0.1", protocol="https")
    assert not reads(policy, "/", ip="10.0.0.1", protocol="http")
    assert not reads(policy, "/", protocol="https")


def test_an_account_called_owner_is_only_a_user():
    assert not reads(rules("path: /, who: owner, allow: read"), "/", "owner")
    assert reads(rules("path: /, who: user:owner, allow: read"), "/", "owner")


def test_groups_nest_by_whole_names():
    policy = rules("path: /, who: group:/staff, allow: read")
    assert reads(policy, "/", groups=["/staff/finance/audit"])
    assert not reads(policy, "/", groups=["staffing", "Staff", "x/staff"])


def test_a_decision_names_its_rule():
    policy = rules(OPEN, "id: keep, path: /a, who: ana, forbid: delete")
    decision = decide(policy, "/a")
    assert decision.grounds(LIST) == ("allow_rule", "policy.yaml:3")
    assert decision.grounds(DELETE) == ("forbid_rule", "keep")
    assert decide(policy, "/").grounds(DELETE) == ("no_rule", None)


def test_proofs_succeed_where_nothing_below_differs():
    refusals = (f"path: '{path}', who: ana, deny: all" for path in ("/a/b/c", "/d/.git", "/e/*.k"))
    view = rules(OPEN, *refusals).view(Caller("ana"), Context())
    folders = [("a",), ("d",), ("e",), ("f",)]
    assert [view.proves(path, READ, None) for path in folders] == [False, False, False, True]
    assert [view.proves(path, READ, 1) for path in folders] == [True, False, False, True]
    assert [view.proves_dotted(path, READ) for path in folders] == [True, False, False, True]
    assert not view.proves(("f",), ALL, None)
    anywhere = rules(OPEN, "path: /a/**/x, who: ana, deny: all").view(Caller("ana"), Context())
    assert not anywhere.proves_dotted(("a", "b"), READ)


def test_files_that_the_same_rules_govern_share_one_cache_key():
    view = rules(OPEN, "path: '/**/*.key', who: ana, deny: all").view(Caller("ana"), Context())
    keys = {view.shared_key(("d", f"f{n}.{kind}")) for n in range(50) for kind in ("txt", "key")}
    assert len(keys) == 2


def test_users_who_share_cached_work_keep_their_own_folders_and_ways():
    policy = rules(
        "path: '/home/{user}', who: authenticated, allow: read",
        "path: /home/ben, who: everyone, forbid: all",
    )
    users = ("ana", "ben", "cy", "a/b")
    assert [reads(policy, "/home/ana/d/a", user) for user in users] == [True, False, False, False]
    assert [decide(policy, "/home", user).visible for user in users] == [True, False, True, False]


def test_no_choice_of_paths_grows_the_engine_without_bound(monkeypatch):
    monkeypatch.setattr(automaton, "_BUDGET", 2000)
    policy = rules(OPEN, *(f"path: '/**/{name}', who: ana, deny: all" for name in "01"))
    view = policy.view(Caller("ana"), Context())
    tracemalloc.start()
    for number in range(1500):
        view.key(tuple(f"{number:012b}"[::-1]))
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 2_000_000
    assert not view.decide(("0", "1")).allowed


@pytest.mark.parametrize(
    "data",
    [b"", b"{}", b"[2,1,0,true,0,[]]", b"[1,512,0,true,0,[]]", b'[1,1,0,true,0,[[1,"x",0]]]'],
)
def test_a_damaged_cache_entry_is_not_a_decision(data):
    with pytest.raises(ValueError, match=r"Expecting value|not an encoded decision"):
        Decision.decode(data)


def test_a_runtime_rule_is_checked_like_one_in_the_file():
    with pytest.raises(Mistake, match="the role 'x' is not defined"):
        parse_rule({"path": "/", "who": "role:x", "allow": "read"}, label="r", policy=rules(OPEN))
