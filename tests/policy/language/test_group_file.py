"""Apache's group file: as Apache reads it, as people save it, and cut short."""

import os
import subprocess

import pytest

from gateway.config.policy import load_groups, load_policy, load_source
from gateway.policy import Caller, Context, Doubt
from gateway.policy.language.group_file import parse_groups
from gateway.problems import InvalidFile
from tests.support import web_servers
from tests.support.client import Client, basic
from tests.support.gateway import htpasswd
from tests.support.processes import HOST, answers_http, eventually, free_port, stop

USERS = ["ana", "Ana", "ben", "cy", "Mary Ann", "O'Neil", 'a"b', "CORP\\dan", "zoë", "x,y"]
SAME_AS_APACHE = [
    ("staff: ana ben\nother: cy\n", {"ana", "ben"}),
    ("staff:ana\tben", {"ana", "ben"}),
    ("  staff \t::  Ana  \r\n\r\n", {"Ana"}),
    ("staff: ana\nother: ben\nSTAFF: cy\n", {"ana", "cy"}),
    ("# staff: ana\n  #staff: ben\nstaff:\n", set()),
    ("staff: ana \\\n  ben \\\r\n  c\\\ny\n", {"ana", "ben", "cy"}),
    ("# a comment goes on too \\\nstaff: ana\nstaff: ben\n", {"ben"}),
    ('staff: "Mary Ann" O\'Neil \'x,y\' "" zoë\n', {"Mary Ann", "O'Neil", "x,y", "zoë"}),
    ("staff: 'O\\'Neil' \"a\\\"b\"ana\n", {"O'Neil", 'a"b', "ana"}),
    ('staff: CORP\\dan a"b\n', {"CORP\\dan", 'a"b'}),
    ("staff: CORP\\\\dan\n", {"CORP\\dan"}),
    ("other staff: ana\nstaff: other\n", {"other"}),
]
POLICY = """
version: 1
groups: {staff: [cy]}
rules:
  - {path: /, who: authenticated, allow: read}
  - {path: /staff, who: everyone, deny: all}
  - {path: /staff, who: group:staff, allow: read}
  - {path: /open, who: group:banned, deny: all}
"""


def members(groups, group="staff"):
    return {user for name, line in groups.memberships() if name == group for user in line.members}


def parse(text):
    return parse_groups(text.replace("\r\n", "\n"), "groups")


@pytest.fixture
def reads(tmp_path):
    (tmp_path / "policy.yaml").write_text(POLICY)

    def reads(groups, name, folder, **doubt):
        policy = load_policy(tmp_path / "policy.yaml", groups)
        view = policy.view(Caller(name, doubt=Doubt(**doubt)), Context())
        return bool(view.decide((folder,)).allowed)

    return reads


@pytest.mark.parametrize(("text", "staff"), SAME_AS_APACHE)
def test_members(text, staff):
    assert members(parse(text)) == staff


def test_a_real_apache_agrees(scratch):
    (scratch / "users").write_text(htpasswd(dict.fromkeys(USERS, "pw")), encoding="utf-8")
    (scratch / "f").write_text("")
    port, modules = free_port(), ["auth_basic", "authn_core", "authn_file", "authz_groupfile"]
    site = (
        f'DocumentRoot "{scratch}"\n<Location />\nAuthType Basic\nAuthName x',
        f'AuthUserFile "{scratch}/users"\nAuthGroupFile "{scratch}/groups"',
        "Require group staff\n</Location>",
    )
    command = web_servers.apache(port, scratch, modules, *site)
    client = Client(f"http://{HOST}:{port}")
    apache = subprocess.Popen(command, process_group=0)
    try:
        eventually(lambda: answers_http(port), "Apache")
        differently = [("staff: ana # ben\n", {"ana", "ben"}), ("staff: ana, ben\n", {"ben"})]
        for text, staff in (*SAME_AS_APACHE, *differently):
            (scratch / "groups").write_bytes(os.fsencode(text))
            replies = {u: client.get("/f", {"Authorization": basic(u, "pw")}) for u in USERS}
            assert {u for u in USERS if replies[u].status == 200} == staff & set(USERS), text
    finally:
        stop(apache)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "groups").write_bytes(
        "staff: zoe\u0308 \\\r\n ana\r\n\ufeffstaff: ben".encode(encoding)
    )
    assert members(load_groups(tmp_path / "groups")) == {"zoë", "ana", "ben"}


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("staff ana ben", "not a group, a colon"),
        (": ana", "not a group, a colon"),
        ('"staff": ana', "contains a quote"),
        ("staff: ana, ben", "spaces only"),
        ("staff: [ana]", "spaces only"),
        ("staff: “Mary Ann”", "spaces only"),
        ('staff: "Mary Ann', "not closed"),
        ("staff: ana\u00a0ben", "invisible"),
        ('staff: "\x1b[2J"', "control character"),
        ("staff: ana \\", "nothing follows a backslash"),
        ("staff: ana \\ ", "nothing follows a backslash"),
        ("staff:x:50:ana", "/etc/group"),
        ("ana:$apr1$hunter2", "password's hash"),
    ],
)
def test_what_apache_would_misread_is_refused(line, complaint):
    with pytest.raises(InvalidFile, match=f"groups:2: .*{complaint}") as raised:
        parse(f"ok: ana\n{line}\n")
    assert "hunter2" not in str(raised.value)


def test_a_grant_needs_a_sure_member_and_a_deny_does_not(reads):
    groups = parse("staff: ana # ben\nBanned: Dan CORP\\eve # (fay, 'Mary Ann')\n")
    assert {n for n in ("ana", "Ana", "ben", "cy") if reads(groups, n, "staff")} == {"ana", "cy"}
    assert [n for n in ("Dan", "dan", "fay", "Mary Ann") if reads(groups, n, "open")] == []
    assert not reads(groups, "eve", "open", aliases=frozenset({"corp\\eve"}))
    assert not reads(groups, "Dan", "open", exact_name=True)
    assert reads(groups, "dan", "open", exact_name=True)
    assert [warning.line for warning in groups.warnings()] == [1, 2]


def test_no_cut_lifts_a_deny_or_makes_a_member():
    text = 'banned:\nbanned: eve\nstaff: anabel "Mary Ann"\n# more\n'
    text += "banned: mallory \\\n trudy\nbanned: oscar\n"
    whole = growing = parse(text)
    for length in range(len(text)):
        try:
            cut = parse(text[:length])
        except InvalidFile:
            continue
        growing = cut.following(growing)
        for groups in (cut.following(whole), growing):
            doubtful = {user for group, user in groups.doubtful() if group == "banned"}
            assert members(groups, "banned") | doubtful >= members(whole, "banned"), length
            assert members(groups) <= members(whole), length
    assert whole.following(growing) == whole


@pytest.mark.parametrize(
    ("edits", "free"),
    [
        (["staff: ana\n"], False),
        (["staff: ana\n", "staff: ana\n", "staff: ben\nnew: cy\n"], False),
        (["staff: ana\nbanned: dan"], False),
        (["staff: ana\nbanned: dan", "staff: ana\nbanned: dan\n"], True),
        (["staff: ana\nbanned: dan\n"], True),
        (["staff: ana\n", "staff: ana\nbanned:\n"], True),
        (["staff: ana\nbanned:\n", "staff: ana\n"], True),
        (["staff: ana\nbanned: dan\nbanned: cy\nbanned: eve\n", "banned: dan\nbanned:\n"], True),
        (["banned: eve\nstaff: ana\n", "staff: ana\n"], True),
    ],
)
def test_a_deny_is_lifted_by_a_file_that_is_plainly_whole(reads, edits, free):
    groups = parse("staff: ana\nbanned: dan eve\n")
    for text in edits:
        groups = parse(text).following(groups)
    assert (reads(groups, "eve", "open"), not groups.warnings()) == (free, free)


@pytest.mark.parametrize(
    ("value", "warned"),
    [("ana ben", True), ("[ana ben]", False), ("user:ana ben", False)],
)
def test_a_line_pasted_into_the_policy_keeps_its_meaning_and_is_warned_of(tmp_path, value, warned):
    (tmp_path / "policy.yaml").write_text(f"version: 1\ngroups:\n  staff: {value}\n")
    source = load_source(tmp_path / "policy.yaml")
    assert source.policy.principals.members == {"group:staff": {"user:ana ben"}}
    assert [(w.line, "[ana, ben]" in w.hint) for w in source.warnings] == [(3, True)] * warned
