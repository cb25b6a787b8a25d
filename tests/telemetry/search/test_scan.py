"""The shortcut past parsing loses nothing, whatever names hold and whoever rewrote the lines."""

import json
from random import Random

import pytest

from gateway.policy.language.patterns import escape
from gateway.telemetry.lines import as_json, entry
from gateway.telemetry.record import Record
from gateway.telemetry.search import Filter, parse, scan, summary
from tests.telemetry.search.invariants import check_scan, is_wanted

START = 1_772_323_200
NAMES = (
    *("a", "a", "A", "ab", "k", "\u212a", "é", "É", "e\u0301", "\u0301", "ß", "SS", "ſs", "ı", "I"),
    *("Σ", "ς", "文", "😀", 'q"', "b\\", "caf\udce9", "caf\\udce9", "\u2028", "\x85", "t\tab", "}"),
    *('","path":"/a', "null", "-", "shadow", "C\\b", "\\\\", '\\"', "\\u0061", "\\n", "change"),
)
ACTIONS = (None, "download", "delete", "move", "trash_restore", "settle")
METHODS = ("GET", "GET", "PUT", "DELETE", "MOVE", "COPY", "CLI")


def _record(rng, names):
    def path():
        return "/" + "/".join(rng.choices(names, k=rng.randrange(4)))

    # No rule's path holds a control character or a byte that is not UTF-8.
    ruled = escape(tuple(path().replace("\t", "").replace("\udce9", "").split("/")))
    changes = (
        {"path": path(), "user": rng.choice(names)},
        {"visibility": "public"},
        {"visibility": "public", "path": path()},
        {"lock_broken": {"path": path(), "depth": rng.choice(("0", "infinity"))}},
        {"key_created": {"paths": [path(), path()], "kind": rng.choice(("key", "link"))}},
        {"rules_added": [{"rule": {"path": ruled}}]},
    )
    return entry(
        Record(
            START + rng.randrange(8) / 2,
            rng.choice(("aa", "ab", *names)),
            rng.choice(METHODS),
            user=rng.choice((None, *names)),
            user_agent=rng.choice((None, "curl", "curl", *names)),
            action=rng.choice(ACTIONS),
            path=rng.choice((None, "/.davgate/api/visibility", path(), path(), path(), path())),
            destination=rng.choice((None, None, path())),
            decision=rng.choice(("allow", "deny")),
            reason=rng.choice(("no_rule", "admin")),
            checks=[{"path": path()}],
            shadow=rng.choice((None, {"decision": "deny"})),
            change=rng.choice((None, rng.choice(changes))),
        )
    )


def _line(rng, fields, damage):
    own = as_json(fields)
    if rng.random() > damage:
        return own
    plain, cut = json.loads(own), rng.randrange(len(own))
    return rng.choice(
        (
            json.dumps(plain, separators=(",", ":")).encode() + b"\n",
            json.dumps(plain, sort_keys=True, ensure_ascii=False).encode() + b"\n",
            own.replace(b"/", b"\\/"),
            own.replace(b'"path":"/', b'"path":"//'),
            own.replace(b'"user":"a', b'"user":"\\u0061').replace(b"shadow", b"sh\\u0061dow"),
            own.replace(b'"change"', b'"ch\\u0061nge"'),
            own.replace(b'Z"', b'+00:00"', 1),
            own.replace(b"\n", b"\r\n"),
            b"\xef\xbb\xbf" + own,
            own[:cut] + b"\n",
            own[:cut] + own,
            own[:cut] + b"\xff" + own[cut:],
            b"INFO listening\n\n",
        )
    )


def _filter(rng, names):
    typed = [name.encode(errors="backslashreplace").decode() for name in names]
    choices = {
        "user": rng.choice(("-", *typed)),
        "actions": frozenset(rng.sample(ACTIONS[1:], 2)),
        "methods": frozenset(rng.sample(METHODS, 2)),
        "decision": "deny",
        "reason": "admin",
        "request_id": rng.choice(("a", "ab", *typed)),
        "since": START + rng.randrange(4),
        "until": START + rng.randrange(4),
        "shadow": True,
    }
    some = {key: choices[key] for key in rng.sample(sorted(choices), rng.randrange(3))}
    path = tuple(name.replace("/", "") for name in rng.choices(typed, k=rng.randrange(4)))
    return Filter(**some, path=rng.choice((None, path, path)))


@pytest.mark.parametrize("seeds", [range(300), pytest.param(range(20_000), marks=pytest.mark.slow)])
def test_a_scan_finds_just_what_the_filter_means(seeds):
    found = 0
    for rng in map(Random, seeds):
        first = rng.randrange(len(NAMES))
        names, damage = [*NAMES[first : first + 3], rng.choice(NAMES)], rng.choice((0, 0.1, 0.5))
        block = b"".join(_line(rng, _record(rng, names), damage) for _ in range(12))
        entries = list(filter(None, map(parse, block.split(b"\n"))))
        for wanted in (_filter(rng, names) for _ in range(4)):
            matches = check_scan(block, wanted, rng.randrange(4))
            assert matches == [each for each in entries if is_wanted(each, wanted)], wanted
            found += len(matches)
    assert found > 4 * len(seeds)


def test_a_line_that_the_gateway_wrote_is_parsed_only_if_it_may_match(monkeypatch):
    """This fails if the order of a record's first fields changes, which would cost speed alone."""
    lines = [as_json(entry(Record(START, "id", "GET", user=u, path="/文/é"))) for u in "ab"]
    parsed = []
    monkeypatch.setattr(scan, "parse", lambda line: parsed.append(line) or parse(line))
    wanted = Filter(user="b", path=("文",), reason="internal_error")
    assert len(scan.Scan(wanted).find(b"".join(lines))) == 1
    assert parsed == lines[1:]


def test_a_backslash_costs_no_parsing_and_another_escape_only_that_of_its_line(monkeypatch):
    users = ("CORP\\ana", "CORP\\ben", "CORP\\", 'CORP\\"', "CORP\\\\ben")
    lines = [as_json(entry(Record(START, "id", "GET", user=user))) for user in users]
    parsed = []
    monkeypatch.setattr(scan, "parse", lambda line: parsed.append(line) or parse(line))
    assert scan.Scan(Filter(user="CORP\\ben")).find(b"".join(lines)) == [parse(lines[1])]
    assert parsed == [lines[3], lines[1]]


def test_a_record_that_follows_half_of_another_is_counted_whatever_the_filter():
    line = as_json(entry(Record(START, "id", "GET", user="ana")))
    search = scan.Scan(Filter(user="ben"))
    assert search.find(line + line[:-30] + line + line[:-30] + b"\n") == []
    assert (search.records, search.skipped) == (1, 2)


def test_a_summary_forgets_rare_paths_but_no_count(monkeypatch):
    monkeypatch.setattr(summary, "_FORGET_EVERY", 100)
    monkeypatch.setattr(summary, "_REMEMBERED", 5)
    paths = (f"/{number}" if number % 20 else "/often" for number in range(1000))
    [cause] = summary.top_refusals({"decision": "deny", "path": path} for path in paths)
    assert (cause.count, cause.paths[0]) == (1000, "/often")
