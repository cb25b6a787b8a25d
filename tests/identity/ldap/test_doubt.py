"""What a real OpenLDAP server leaves untold, or spells otherwise, lifts no deny."""

import json
import re
from urllib.parse import quote

import pytest

from gateway.config.auth import AuthSettings
from gateway.identity.ldap import causes, connection
from gateway.identity.ldap.directory import Directory
from gateway.identity.management.examination import examine_source
from gateway.identity.users import disable_user
from gateway.policy.lint.names import NamesInUse
from tests.identity.ldap.slapd import BASE, GROUPS, PEOPLE, Slapd, group, person
from tests.identity.oidc.issuer import SECRET, SHARED, bearer
from tests.support.client import basic
from tests.support.processes import eventually
from tests.support.site import run_site

pytestmark = pytest.mark.usefixtures("jwt_secret")

ANA, NESTED, IMPOSTOR, BUSY, VEILED = (
    person(name, name, "secret") for name in ("ana", "nested", "impostor", "busy", "veiled")
)
JSMITH = person("John Smith", "JSmith", "secret", mail="john.smith@corp.example")
TEAM, RULES = f"ou=team,{GROUPS}", f"cn=passwords,{BASE}"
POSIX = {"objectClass": ["inetOrgPerson", "posixAccount"], "uidNumber": "1", "homeDirectory": "/"}
EXILE = f"cn=exile,{BASE}", person("exile", "exile", "secret")[1]
LEFT = f"cn=left,{BASE}", person("left", "left", "x", pwdAccountLockedTime="000001010000Z")[1]
ENTRIES = [
    *(ANA, NESTED, IMPOSTOR, BUSY, VEILED, JSMITH),
    person("primary", "primary", "secret", gidNumber="7", **POSIX),
    person("gone", "gone", "secret", pwdAccountLockedTime="000001010000Z"),
    person("ended", "ended", "secret", pwdEndTime="20200101000000Z"),
    *(EXILE, LEFT, person("busy ana", "borrower", "secret", givenName="ana")),
    person("forgetful", "forgetful", "secret", pwdPolicySubentry=RULES),
    person("old", "old", "secret", pwdPolicySubentry=RULES, pwdChangedTime="20200101000000Z"),
    (
        RULES,
        {"objectClass": ["device", "pwdPolicy"], "cn": "passwords", "pwdAttribute": "2.5.4.35"}
        | {"pwdLockout": "TRUE", "pwdMaxFailure": "2", "pwdMaxAge": "86400"},
    ),
    (TEAM, {"objectClass": "organizationalUnit", "ou": "team"}),
    (f"cn=agency,{BASE}", group("agency", NESTED[0])[1]),
    group("contractors", f"cn=agency,{BASE}", EXILE[0]),
    group("/finance", IMPOSTOR[0]),
    (
        f"cn=contractors,{TEAM}",
        {"objectClass": "posixGroup", "cn": "contractors", "gidNumber": "7"},
    ),
    group("Staff", JSMITH[0]),
    group("finance", ANA[0]),
    group("board", ANA[0]),
    (f"cn=board,{TEAM}", group("board", IMPOSTOR[0])[1]),
    *(group(f"project-{number}", BUSY[0]) for number in range(12)),
]
POLICY = """
version: 1
rules:
  - {path: /, who: authenticated, allow: read}
  - {path: /inside, who: 'group:contractors', deny: all}
  - {path: /by-name, who: jsmith, deny: all}
  - {path: /by-group, who: 'group:staff', forbid: all}
  - {path: /finance, who: everyone, deny: all}
  - {path: /finance, who: 'group:finance', allow: read}
  - {path: /board, who: everyone, deny: all}
  - {path: /board, who: 'group:board', allow: read}
admins: [root]
"""
PLACES = ("inside", "by-name", "by-group", "finance", "board")
CLOSED = {"finance", "board"}
BY_MAIL = "(|(uid={name})(mail={name}))"
SAME = {"jwt": SHARED, "same_users": ["ldap", "jwt"], "domains": ["CORP", "corp.example"]}


@pytest.fixture(scope="module")
def slapd(module_scratch):
    hidden = f'access to dn.exact="{VEILED[0]}" attrs=pwdAccountLockedTime by * none'
    limit = "sizelimit size.soft=10 size.hard=10 size.prtotal=unlimited"
    with Slapd(module_scratch, ENTRIES, hidden, limit) as server:
        yield server


@pytest.fixture(scope="module")
def site(slapd, module_scratch):
    auth = SAME | {"ldap": slapd.settings(user_filter=BY_MAIL)}
    settings = {"auth": auth, "env": {"JWT_SECRET": SECRET}, "users": ["root"]}
    files = dict.fromkeys(PLACES, "text")
    with run_site(module_scratch, "nginx-dav", files, POLICY, **settings) as site:
        yield site


def refused(site, authorization):
    site.relay.clear()
    client = site.client(headers={"Authorization": authorization})
    statuses = {place: client.get(f"/{place}").status for place in PLACES}
    assert set(statuses.values()) <= {200, 404}, statuses
    closed = {place for place, status in statuses.items() if status == 404}
    assert closed.isdisjoint(request.target[1:] for request in site.relay.requests)
    return closed


def console(site, question):
    return json.loads(site.client("root").get(f"/.davgate/api/{question}").text)


@pytest.mark.parametrize(
    ("typed", "closed"),
    [
        ("ana", {"board"}),
        ("impostor", CLOSED),
        ("nested", CLOSED | {"inside"}),
        ("primary", CLOSED | {"inside"}),
        *(
            (typed, CLOSED | {"by-name", "by-group"})
            for typed in ("jsmith", "JSmith", "corp\\JSMITH", "John.Smith@corp.example")
        ),
    ],
)
def test_a_password_a_token_and_the_console_agree(site, typed, closed):
    assert refused(site, basic(typed, "secret")) == refused(site, bearer(sub=typed)) == closed
    shown = {p: console(site, f"explain?user={quote(typed)}&path=/{p}") for p in PLACES}
    assert {place for place in PLACES if not shown[place]["visible"]} == closed


def test_so_do_the_commands(site):
    def told(*command):
        return json.loads(site.gateway.cli(*command, "--json").stdout)

    shown = told("policy", "explain", "John.Smith@corp.example", "/by-group")
    assert (shown["user"], shown["visible"]) == ("JSmith", False)
    holders = told("policy", "who-can", "/by-name")
    listed = console(site, "who-can?path=/by-name")["holders"]
    assert [h["who"] for h in holders] == [h["who"] for h in listed] == ["root", "any other user"]
    others = console(site, "who-can?path=/inside")["holders"]
    assert [h["who"] for h in others] == ["JSmith", "root", "any other user"]


def test_doctor_shows_where_each_thing_came_from(site):
    shown = site.gateway.cli("doctor", "--user", "CORP\\Nested")
    assert shown.returncode == 0, shown.stderr
    assert re.search(
        rf"name +nested\n +source +ldap, {NESTED[0]}\n +state +active\n.*"
        rf"Groups:\n +contractors +ldap: nested, cn=contractors,{GROUPS}\n"
        r" +Groups that count only for deny and forbid rules:\n"
        r" +agency +ldap: member, .*outside group_base",
        shown.stdout,
        re.DOTALL,
    )
    gone = site.gateway.cli("doctor", "--user", "gone", "--json")
    assert (gone.returncode, json.loads(gone.stdout)["state"]) == (1, "disabled")


def test_check_tells_beforehand_whom_a_setting_refuses(site):
    told = " ".join(site.gateway.cli("check").stdout.split())
    for warning in (
        "may not read pwdAccountLockedTime .* assume_enabled",
        "grants to group:board do not reach .* merge_groups",
        "'jsmith', who is 'JSmith'",
        "rules against group:staff apply to the members of 'cn=Staff",
        "rules against group:contractors also apply to the members of 'cn=agency",
        "grants to group:finance do not reach the members of 'cn=/finance",
        "refused if the directory lacks them.* auth.beyond_directory",
    ):
        assert re.search(warning, told), warning


def test_also_for_the_names_in_runtime_rules(site):
    rule = {"path": "/shared", "who": "group:PROJECT-1", "deny": "all"}
    added = site.client("root").request(
        "POST", "/.davgate/api/rules", {"Content-Type": "application/json"}, json.dumps(rule)
    )
    assert added.status == 201, added.text
    eventually(lambda: "against group:PROJECT-1" in site.gateway.cli("check").stdout, "the warning")


async def test_a_token_is_worth_no_more_than_the_account(door, slapd):
    gate = await door(ldap=slapd.settings(), **SAME)
    for barred in ("Gone@corp.example", "ended"):
        assert await gate.outcome(bearer(sub=barred)) == "account_disabled"
    for stranger in ("nobody", "nobody@corp.example", "ana@other.example"):
        assert await gate.outcome(bearer(sub=stranger)) == "not_in_directory"
    wider = await door(ldap=slapd.settings(), beyond_directory=["jwt"], **SAME)
    assert await wider.outcome(bearer(sub="nobody@corp.example")) == "nobody"
    assert await wider.outcome(bearer(sub="gone@corp.example")) == "account_disabled"


async def test_an_entry_outside_user_base_still_counts_against_its_person(door, slapd):
    gate = await door(ldap=slapd.settings(), **SAME)
    assert await gate.outcome(bearer(sub="exile")) == "not_in_directory"
    assert await gate.state("exile") == "refused"
    wider = await door(ldap=slapd.settings(), beyond_directory=["jwt"], **SAME)
    exile = await wider.who(bearer(sub="Exile@corp.example"))
    assert (exile.name, exile.groups, exile.doubt.groups) == ("exile", set(), {"contractors"})
    assert await wider.outcome("exile", "secret") == "bad_credentials"
    assert await wider.outcome(bearer(sub="left")) == "account_disabled"


async def test_but_not_against_a_namesake_of_other_users(door, slapd):
    slapd.add((f"cn=left again,{BASE}", person("left again", "left", "x")[1]))
    try:
        gate = await door(ldap=slapd.settings(), jwt=SHARED)
        assert await gate.outcome(await gate.key(bearer(sub="left"))) == "left"
        assert await gate.state("left") == "active"
    finally:
        with slapd.admin() as admin:
            admin.delete(f"cn=left again,{BASE}")


async def test_disabling_a_name_spares_one_who_only_has_it_as_another(door, slapd):
    gate = await door(ldap=slapd.settings(user_filter="(|(uid={name})(givenName={name}))"))
    await disable_user(gate.store, "ana")
    assert await gate.outcome("borrower", "secret") == "borrower"


async def test_a_token_of_other_users_cannot_borrow_a_name_by_its_domain(door, slapd):
    gate = await door(ldap=slapd.settings(), jwt=SHARED, domains=["corp.example"])
    assert await gate.outcome(bearer(sub="ana@corp.example")) == "name_conflict"
    kept = SHARED | {"keep_domain": True}
    gate = await door(ldap=slapd.settings(), jwt=kept, domains=["corp.example"])
    assert await gate.outcome(bearer(sub="ana@corp.example")) == "ana@corp.example"


async def test_a_state_that_cannot_be_read_stops_a_key_but_not_a_bind(door, slapd):
    gate = await door(ldap=slapd.settings())
    key = await gate.key("veiled", "secret")
    refusal = await gate.refusal(key)
    assert refusal.status == 503
    assert "lacks the right to read pwdAccountLockedTime" in refusal.detail
    assert await (await door(ldap=slapd.settings(assume_enabled=True))).outcome(key) == "veiled"


def test_explain_warns_of_a_state_that_cannot_be_read(site):
    shown = site.gateway.cli("policy", "explain", "veiled", "/inside", "--json")
    assert json.loads(shown.stdout)["visible"]
    assert "keys and tokens get 503" in shown.stderr


async def test_groups_of_one_name_can_be_merged(door, slapd):
    gate = await door(ldap=slapd.settings(merge_groups=True))
    assert (await gate.who("impostor", "secret")).groups == {"board", "/finance"}


async def test_groups_come_in_pages_and_only_after_the_bind(door, slapd):
    gate, before = await door(ldap=slapd.settings()), len(slapd.log)
    assert await gate.outcome("busy", "wrong") == "bad_credentials"
    assert "(member=" not in slapd.log[before:]
    assert len((await gate.who("busy", "secret")).groups) == 12


async def test_a_replica_without_the_data_is_passed_over(door, slapd, scratch):
    with Slapd(scratch, []) as empty, empty.admin() as admin:
        admin.delete(PEOPLE)
        settings = slapd.settings(url=[empty.ldap, slapd.ldap], starttls=False)
        assert await (await door(ldap=settings)).outcome("ana", "secret") == "ana"
        report = await examine_source(AuthSettings(ldap=settings), "ldap", NamesInUse())
    assert report.error is None
    assert any(warning.startswith(empty.ldap) for warning in report.warnings)


async def test_groups_on_another_server_are_unknown(door, scratch):
    place = {"objectClass": ["referral", "extensibleObject"], "ou": "team"}
    with Slapd(scratch, [ANA, (TEAM, place | {"ref": f"ldap://other.invalid/{TEAM}"})]) as server:
        ana = await (await door(ldap=server.settings())).who("ana", "secret")
    assert "on another server" in ana.doubt.unknown_groups


async def test_members_that_are_hidden_are_told_of(scratch):
    entries = [ANA, group("contractors", ANA[0])]
    with Slapd(scratch, entries, "access to attrs=member by * none") as server:
        names = NamesInUse(refused=frozenset({"contractors"}))
        report = await examine_source(AuthSettings(ldap=server.settings()), "ldap", names)
    assert any("sees no members of 'cn=contractors" in each for each in report.warnings)


async def test_one_slow_search_is_no_outage(door, slapd, monkeypatch):
    listing = Directory.listing

    def slow_for_one(directory, who):
        if who.name == "busy":
            raise connection.ServerFault("timed out")
        return listing(directory, who)

    monkeypatch.setattr(Directory, "listing", slow_for_one)
    gate = await door(ldap=slapd.settings())
    assert await gate.outcome("busy", "secret") == "identity_unavailable"
    assert await gate.outcome("ana", "secret") == "ana"


async def test_the_log_has_the_true_cause(door, slapd):
    gate = await door(ldap=slapd.settings())
    assert "the password has expired" in (await gate.refusal("old", "secret")).detail
    for guess in ("one", "two"):
        assert "locked" not in (await gate.refusal("forgetful", guess)).detail
    assert "locked out" in (await gate.refusal("forgetful", "secret")).detail


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("52e", "wrong password"),
        ("775", "locked out"),
        ("773", "must be changed"),
        ("9", "error 9"),
    ],
)
def test_what_active_directory_says_of_a_bind(code, cause):
    said = (
        f"80090308: LdapErr: DSID-0C09044E, comment: AcceptSecurityContext error, data {code}, v1"
    )
    assert cause in causes.of_failed_bind(said, b"")
