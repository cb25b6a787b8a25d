"""For each parser that we wrote: a check that must hold for any bytes, and inputs to start from."""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC
from io import BufferedReader, BytesIO
from itertools import starmap
from typing import NamedTuple
from urllib.parse import unquote_to_bytes, urlsplit
from zoneinfo import ZoneInfo

from ldap3.operation.search import MATCH_EQUAL, parse_filter
from ldap3.utils.conv import ldap_escape_to_bytes

from gateway.config.text import decode_text
from gateway.dav.bodies import check_xml
from gateway.dav.headers import conditions_in, parse_destination, parse_if, parse_span, write_if
from gateway.dav.locks import LONGEST_SECONDS, Lock, parse_lockinfo, parse_timeout
from gateway.dav.names import DESTINATION, is_plain, readings
from gateway.dav.properties import (
    Wanted,
    is_markup_of,
    parse_propfind,
    parse_proppatch,
    read_propstats,
    same_value,
    write_propfind,
)
from gateway.dav.validators import (
    SetTime,
    Version,
    failed_condition,
    parse_date,
    parse_time,
    write_date,
)
from gateway.identity.ldap import causes, filters
from gateway.listings.completion import Completer, Supplement, Terms
from gateway.listings.elements import read_envelope
from gateway.paths import encode, is_segment, parse_href, parse_target
from gateway.policy.language.conditions import PARSERS
from gateway.policy.language.group_file import parse_groups
from gateway.problems import InvalidFile, Mistake
from gateway.refusals import Refusal
from gateway.sharing import access_list, describe
from gateway.sharing.in_force import RulesInForce
from gateway.store.files.entries import ANY_SPELLING, FactEntry, Recorded
from gateway.store.files.names import unescape_path
from gateway.store.properties import PropertyRecord
from gateway.store.rule_records import RuleRecord, RuleTable
from gateway.telemetry import lines
from gateway.telemetry.record import Record
from gateway.telemetry.search import Filter
from gateway.telemetry.search import parse as parse_record
from gateway.telemetry.search.reading import read_blocks
from gateway.telemetry.search.rotation import rotations
from gateway.tracking.evidence import Case
from gateway.tracking.sightings import Sighting
from gateway.trash.manifest import (
    Description,
    SavedFact,
    SavedProperties,
    SavedState,
    read_description,
    read_state,
    write_manifest,
)
from gateway.upstream.digest import Credentials, best_digest, parse_challenges
from tests.listings import samples
from tests.listings.invariants import check_index, check_mender, check_multistatus
from tests.sharing.worlds import read
from tests.support.client import LOCK_BODY
from tests.telemetry.search.invariants import check_scan

HOST = "files.example:8080"
_NO_RULES = read("version: 1")


class Target(NamedTuple):
    check: Callable[[bytes], None]
    seeds: list[str | bytes]
    words: list[str]  # tokens that the fuzzer cannot learn from a regular expression


def _text(data):
    """As aiohttp hands over a header or a target."""
    return data.decode(errors="surrogateescape")


def _refused(parse, *arguments):
    """The result; None for a refusal, which must blame the client."""
    try:
        return parse(*arguments)
    except Refusal as refusal:
        if not 400 <= refusal.status < 500:
            raise
        return None


def _check_forwarded(raw, target):
    """A backend that decodes what we send finds the names that the client sent."""
    assert all(map(is_segment, target.path))
    sent = encode(target.path, target.slash)
    assert re.fullmatch(r"(?:/(?:[\w.~-]|%[0-9A-F]{2})+)*/?", sent, re.ASCII)
    assert parse_target(sent)[:2] == parse_href(sent)[:2] == target[:2]
    path = raw if raw.startswith("/") else re.sub("^[^/?]*", "", raw.partition("//")[2])
    written = unquote_to_bytes(os.fsencode(path.partition("?")[0])).split(b"/")
    assert [name for name in written if name] == list(map(os.fsencode, target.path))


def paths(data):
    raw = _text(data)
    if target := _refused(parse_target, raw):
        _check_forwarded(raw, target)
    if href := parse_href(raw):
        assert not [name for name in href.path if name in ("", ".", "..") or "/" in name]
        assert parse_href(encode(href.path, href.slash)).path == href.path


def destination(data):
    raw = _text(data)
    if target := _refused(parse_destination, raw, HOST):
        _check_forwarded(raw, target)
        assert not target.query
        if target.authority:
            url = urlsplit(f"//{target.authority}")
            assert (url.hostname, url.port or 8080, url.username) == ("files.example", 8080, None)


def if_header(data):
    # The HTTP parser lets no control character but a tab into a header.
    clauses = _refused(parse_if, _text(re.sub(rb"[\x00-\x08\x0a-\x1f\x7f]", b"", data)))
    if clauses:
        sent = write_if(clauses, lambda target: "http://backend" + encode(*target[:2]))
        judged = [(each.resource and each.resource[:2], each.conditions) for each in clauses]
        assert [(c.resource and c.resource[:2], c.conditions) for c in parse_if(sent)] == judged
        # Read as simply as a server might, every tag is one that we wrote.
        outside = re.sub(r'\((?:<[^>]*>|\[(?:"[^"]*"|[^]"])*\]|[^()<\[])*\)', "", sent)
        assert re.fullmatch(r"(?: *<http://backend/[\w.~%/-]*>)* *", outside)


def names(data):
    target = _refused(parse_target, _text(data))
    others = target and _refused(readings, target.path, DESTINATION)
    if others:
        assert not is_plain("/".join(target.path))
        assert all(is_segment(name) for other in others for name in other)


def challenges(data):
    if digest := best_digest(parse_challenges([_text(data)])):
        answer = digest.answer(Credentials("ana", "secret"), "GET", "/a", 1, "c")
        [(scheme, fields)] = parse_challenges([answer])
        assert (scheme, fields["nonce"], fields["realm"]) == ("digest", digest.nonce, digest.realm)
        assert not re.search("[\r\n\0]", answer)


def ldap_filters(data):
    """Whatever a name holds, a server reads one comparison, with that name."""
    name = data.decode(errors="replace") or "a"
    [item] = parse_filter(
        filters.fill("(uid={name})", name=name, dn="x"), None, *[False] * 4
    ).elements
    assert (item.tag, item.assertion["attr"], item.elements) == (MATCH_EQUAL, "uid", [])
    assert ldap_escape_to_bytes(item.assertion["value"]) == name.encode()
    assert "{name}" not in filters.for_anyone(name)
    assert filters.beside_membership(name) != ""
    assert causes.of_failed_bind(name, data)
    assert isinstance(causes.barred(lambda _: name, 0), str)


def conditions(data):
    text = _text(data)
    for zone in (None, UTC, ZoneInfo("Australia/Lord_Howe")):
        for parse in PARSERS.values():
            with suppress(Mistake):  # anything else would reach an operator as a traceback
                values = list(parse(text, zone))
                assert values, "a condition that was accepted can never be met"
                assert list(parse(text, zone)) == values
                assert all(value for value in values if isinstance(value, range))


def group_file(data):
    """Members survive being written out again, and no cut frees one from a deny."""
    with suppress(InvalidFile):
        text = decode_text(data, "groups")
        whole = parse_groups(text, "groups")
        members = {(line.key, user) for line in whole.lines for user in line.members}
        for line in whole.lines:
            quoted = (re.sub(r'["\\]', r"\\\g<0>", user) for user in line.members)
            [again] = parse_groups("g:" + "".join(f' "{each}"' for each in quoted), "again").lines
            assert again.members == line.members
        cut = parse_groups(text[: sum(data) % len(text)], "groups").following(whole)
        bound = {(line.key, user) for line in (*cut.lines, *cut.missed) for user in line.named}
        assert members <= bound


def stored(data):
    """No stored rule, mark or note of a write opens anything, or stops the gateway."""
    table = RuleTable().changed("g", {"r": data or b" "}, whole=True)
    record, rules = table.records["r"], RulesInForce(_NO_RULES).updated(table, 0)
    json.dumps(describe(record.rule))
    assert RuleRecord.decode("r", record.sound_text).anchor == record.anchor
    if (compiled := rules.compiled.get("r")) and compiled.problem:
        assert (compiled.rule is None) == (record.allows or record.path is None)
    entry = FactEntry.decode(data, "marks")
    assert Recorded([], [entry]).facts(entry.path, ANY_SPELLING)
    assert not data or entry.encode() == data
    with suppress(ValueError):
        assert Case.decode(data).paths


def access_files(data):
    with suppress(Mistake):
        levels = access_list.parse(data)
        text = access_list.render(levels).decode()
        assert access_list.parse(text.encode("utf-16")) == levels


def multistatus(data):
    cuts = range(len(data) % 7, len(data), 1 + sum(data[-2:]))
    check_multistatus(data, cuts)
    check_mender(data, cuts)


def indexes(data):
    media_types = {b"[": "application/json", b"<?": "text/xml"}
    check_index(data, media_types.get(data[:1]) or media_types.get(data[:2], "text/html"))


_URL = ["/", "//", "..", "%2e", "%2F", "%5c", "%00", "%C3%A9", "%FF", "?", "#", "@", ":", "http://"]
_TEXT = ["secret", "/inner/d/", "&amp;", "&#1;", "&#x2F;", "<!--", "-->", "<![CDATA[", "]]>", *_URL]


def dav_bodies(data):
    """Whatever a client may store comes out of a listing well-formed, and as it went in."""
    if _refused(lambda: check_xml(data, 64) or True) is None:
        return
    instructions = _refused(parse_proppatch, data) or ()
    values = {each.name: each.markup for each in instructions if each.markup}
    info, locks = _refused(parse_lockinfo, data), []
    if info:
        locks = [
            Lock("urn:t", ("a",), False, False, info.shared, "h", None, info.owner, 0, 9, False)
        ]
    assert all(starmap(is_markup_of, values.items()))
    wanted = _refused(parse_propfind, data) or Wanted()
    check_xml(write_propfind(wanted.names), 64)
    for envelope, entry in _ENTRIES:
        completer = Completer(Terms(wanted, locks=True, repairs=True), now=0)
        text = completer.complete(envelope, entry, False, Supplement(values, None, locks))
        check_xml(answer := (envelope.opening + text + envelope.closing).encode(), 128)
        found = read_propstats(answer)
        assert found.keys() >= {*wanted.names}
        assert all(same_value(found[name].markup, values[name]) for name in values)


def validators(data):
    text = _text(data)
    for seconds in filter(None, (parse_time(text), parse_date(text))):
        assert parse_date(write_date(seconds)) is not None
    assert 1 <= parse_timeout(text) <= LONGEST_SECONDS
    if span := _refused(parse_span, text):
        assert 0 <= span.start < span.end
        assert parse_span(str(span)) == span
    for clause in _refused(parse_if, text) or ():
        assert conditions_in(clause)
    named = "f00d" in text or text.strip() == "*"
    assert named or failed_condition({"If-Match": text}, Version(('"f00d"',))) == "If-Match"


def manifests(data):
    """A manifest names no path outside its entry, and a stored record is read back as it is."""
    with suppress(ValueError):
        assert all(map(is_segment, unescape_path(read_description(data).inner)))
    with suppress(ValueError):
        state = read_state(data)
        for each in (*state.owners, *state.marks, *state.properties):
            assert all(map(is_segment, unescape_path(each.inner)))
    if record := PropertyRecord.decode(data):
        assert record.encode() == data


def _has_no_repeated_key(line):
    """RFC 8259 leaves the meaning of one open."""
    pairs = json.loads(line, object_pairs_hook=list)
    return len(pairs) == len(dict(pairs))


def audit_lines(data):
    """No search of the audit log finds less than parsing every line would."""
    rotations("audit.jsonl", _text(data[:255]).split("/"))
    block = b"".join(read_blocks(BufferedReader(BytesIO(b"\n" + data))))
    if all(map(_has_no_repeated_key, filter(parse_record, block.split(b"\n")))):
        for wanted in _SEARCHES:
            check_scan(block, wanted, 1)


_SEARCHES = [
    Filter(path=("A", "é")),
    Filter(user="ana", methods=frozenset({"MOVE"}), shadow=True),
    Filter(user="-", decision="deny", since=1),
]
_LOGGED = [
    Record(9, "id", "MOVE", "ana", path="/a", destination="/b", shadow={"rule": None}),
    Record(9, "id", "GET", path="/a/É/c"),
]
_ENTRY = (
    "<{0}response><{0}href>/a</{0}href><{0}propstat><{0}prop><{0}resourcetype/></{0}prop>"
    "<{0}status>HTTP/1.1 200 OK</{0}status></{0}propstat></{0}response>"
)
_ENTRIES = [
    (read_envelope('<D:multistatus xmlns:D="DAV:"/>'), _ENTRY.format("D:")),
    (read_envelope('<multistatus xmlns="DAV:"/>'), _ENTRY.format("")),
    (read_envelope('<N:multistatus xmlns:N="DAV:" xmlns:D="urn:other"/>'), _ENTRY.format("N:")),
]
TARGETS = {
    "access": Target(
        access_files,
        ['{"access-control": {"zoë": "read"}}'.encode(each) for each in ("utf-8", "utf-16")],
        ["\ufeff", "\r", "\x1a", "\\ud800", '"none"'],
    ),
    "audit": Target(
        audit_lines,
        [b"".join(lines.as_json(lines.entry(record)) for record in _LOGGED)],
        [
            "\\u0061",
            '\\"',
            "\n",
            "\r",
            "null",
            "//",
            "e\u0301",
            "/.davgate/",
            '"change":{"path":"/"}',
        ],
    ),
    "bodies": Target(
        dav_bodies,
        [
            '<D:propertyupdate xmlns:D="DAV:"><D:set><D:prop xml:lang="fr">'
            '<a>{0}<D:href>x</D:href></a><b xmlns="urn:{x}"><c xmlns=""/></b>'
            "<D:displayname>&lt;</D:displayname></D:prop></D:set></D:propertyupdate>",
            '<propfind xmlns="DAV:"><prop><getetag/><a xmlns="b c"/><xml:d/></prop></propfind>',
            '<propfind xmlns="DAV:"><allprop/><include><lockdiscovery/></include></propfind>',
            LOCK_BODY,
        ],
        [
            ' xmlns=""',
            ' xmlns:D="x"',
            "<propname/>",
            "<D:remove>",
            "<![CDATA[",
            "]]>",
            "&#9;",
            "{",
            "}",
        ],
    ),
    "validators": Target(
        validators,
        [
            *("Wed, 01 May 2024 10:00:00 GMT", "1714557600.5", "2024-05-01T10:00:00+02:00"),
            *("bytes 0-1/2", "Second-60, Infinite", 'W/"a", "f00d"', '(Not <urn:a> ["b"])'),
        ],
        ["bytes=", "/*", "Second-", " GMT", "+9999", "0001", "9999"],
    ),
    "manifests": Target(
        manifests,
        [
            write_manifest(
                Description("/", ("a",), True, "ana", 1.0, "deleted", False),
                SavedState(
                    (SavedFact(("b",), "ana"),),
                    (),
                    ("private",),
                    (SavedProperties((), "ana", {"a": "<a/>"}, (1, 2, 3)),),
                ),
            ),
            PropertyRecord(("a", "B"), "ana", {"a": "<a/>"}, SetTime(1, None, 2)).encode(),
        ],
        ['".."', "\\u007f002f", "null", "1e999", ".davgate-trash"],
    ),
    "paths": Target(paths, ["/a/b%20c/?q", "https://host/%C3%A9//é"], _URL),
    "destination": Target(destination, [f"http://{HOST}/a%3Fb/", "/a"], [*_URL, HOST]),
    "if": Target(
        if_header,
        [
            '(<urn:a> ["b"] [W/b]) (Not <DAV:no-lock>)',
            f'<http://{HOST}/a> ([W/"b"]) </c> (<urn:d>)',
        ],
        [*_URL, *'<>()[]"', "Not", "W/"],
    ),
    "names": Target(names, ["/a;b/c.%20", "/%2561/%EF%BD%81:b%5Cc%FC"], [*_URL, ";", "%20", "+"]),
    "challenges": Target(
        challenges,
        ['Basic realm="a", Digest realm="b\\"c", nonce=d, qop="auth,auth-int", algorithm=SHA-256'],
        ["Digest ", "nonce=", "algorithm=MD5-sess", "stale=true", "opaque=", '"', "\\"],
    ),
    "ldap": Target(
        ldap_filters,
        ["a>=b*(c)\\", "(&(member={dn})(uid={name}))", "AcceptSecurityContext error, data 775, v1"],
        ["{name}", "{dn}", "(member=", " data ", "~=", ":="],
    ),
    "conditions": Target(
        conditions,
        [
            *("10.0.0.0/8", "::ffff:1.2.3.4/120", "10.0.0.1-10.0.0.9", "PUT", "https", "^a(b|c)+$"),
            *("2030-01-02T03:04:05+06:00", "2030-01-01/2030-02-01", "Mon-Fri 09:00-17:30"),
            *("0001-01-01", "9999-12-31", "22:00-06:00", "$2b$04$" + "." * 53),
        ],
        ["Sat", "24:00", "..", "/", "-", "::", "Z", "%"],
    ),
    "groups": Target(
        group_file,
        [
            '# a\nstaff: ana "Mary \\"M\\" Ann" \\\r\n  CORP\\\\ben\nStaff : \'cy\' # dan\nnone:\n',
            "staff: zoë\n".encode("utf-16"),
        ],
        [":", "\\\n", '"', "'", " #", "\ufeff", "\t", ",", "\nstaff: "],
    ),
    "stored": Target(
        stored,
        [
            '{"rule":{"id":"r","body":{"path":"/a/*.b","who":["ben"],"deny":"read","when":{"uri":"a"}},'
            '"author":"ana","created":1.0,"expires":null},"departures":[[["a"],"ana",1.0,true]]}',
            FactEntry(("a", "B"), "public", 7, True).encode(),
            Case("id", "MOVE", "ana", [("b",)], Sighting("FILE", "tag"), ("a",), ("a",)).encode(),
        ],
        ["null", "true", "[]", "{}", '"allow"', '"password"', "\\u0000", "/..", "1e999", "\\\\"],
    ),
    "multistatus": Target(
        multistatus,
        [samples.MULTISTATUS, samples.document(samples.lock("/inner/d/"), root="prop")],
        [*_TEXT, "<D:response>", "</D:response>", "<D:href>", "</D:href>", ' xmlns="DAV:"'],
    ),
    "indexes": Target(indexes, [samples.IIS, samples.UNKNOWN], [*_TEXT, '<a href="', '">', "</a>"]),
}
