"""Logins against a real Active Directory, with the settings of a new site and of 0.1.0."""

import asyncio
import json

import pytest

from gateway.identity.ldap.connection import LdapEntry
from gateway.identity.users import disable_user
from tests.identity.ldap.samba import (
    BASE,
    DISTRIBUTION,
    ELSEWHERE,
    GROUPS,
    PASSWORD,
    STAFF,
    Samba,
    group,
    unit,
    user,
)
from tests.identity.oidc.issuer import SECRET, SHARED, bearer
from tests.support.client import basic
from tests.support.site import run_site

pytestmark = [pytest.mark.interop, pytest.mark.timeout(600), pytest.mark.usefixtures("jwt_secret")]

DOMAINS = ["CORP", "corp.example", "other.example"]
TEAM = f"OU=Team,{GROUPS}"
ANA, DIRECT, NESTED, PRIMARY, LISTED, READER, IMPOSTOR, OUTSIDER, BUSY, VEILED, SPY = map(
    user,
    [
        "ana",
        "direct",
        "nested",
        "primary",
        "listed",
        "reader",
        "impostor",
        "outsider",
        "busy",
        "veiled",
        "spy",
    ],
)
JSMITH = user("JSmith", userPrincipalName="john.smith@corp.example")
AGENCY = group("agency", NESTED, place=ELSEWHERE)
NEWS = group("news", LISTED, groupType=DISTRIBUTION)
CONTRACTORS = group("contractors", DIRECT, AGENCY, PRIMARY, NEWS)
SECRET_GROUP = group("secret", SPY)
ENTRIES = [
    unit(TEAM),
    *(ANA, DIRECT, NESTED, PRIMARY, LISTED, READER, IMPOSTOR, OUTSIDER, BUSY, VEILED, SPY, JSMITH),
    user("mary"),
    user("mary2", password="Another-passw0rd", userPrincipalName="mary@other.example"),
    user("pat"),
    user("pat2", ELSEWHERE, userPrincipalName="pat@other.example"),
    user("gone", userAccountControl="514"),
    user("expired", accountExpires="132223104000000000"),
    user("newcomer", pwdLastSet="0"),
    user("nights", logonHours=bytes(21)),
    *map(user, ("forgetful", "blind", "leaver", "operator")),
    user("PC1$", objectClass="computer", userAccountControl="4096"),
    *(AGENCY, NEWS, CONTRACTORS, SECRET_GROUP),
    group("Staff", JSMITH),
    group("finance", ANA),
    group("finance", READER, place=TEAM, sAMAccountName="finance-list", groupType=DISTRIBUTION),
    group("finance", OUTSIDER, place=ELSEWHERE, sAMAccountName="finance-elsewhere"),
    group("board", ANA),
    group("board", IMPOSTOR, place=TEAM, sAMAccountName="board2"),
    *(group(f"project-{number}", BUSY) for number in range(1100)),
]
POLICY = """
version: 1
rules:
  - {path: /, who: authenticated, allow: read}
  - {path: /inside, who: 'group:contractors', deny: all}
  - {path: /by-name, who: jsmith, deny: all}
  - {path: /by-group, who: 'group:staff', forbid: all}
  - {path: /by-principal, who: [john.smith@corp.example, mary@other.example], deny: all}
  - {path: /by-list, who: 'group:news', deny: all}
  - {path: /last, who: 'group:project-1099', deny: all}
  - {path: /finance, who: everyone, deny: all}
  - {path: /finance, who: 'group:finance', allow: read}
  - {path: /board, who: everyone, deny: all}
  - {path: /board, who: 'group:board', allow: read}
  - {path: /all, who: everyone, deny: all}
  - {path: /all, who: 'group:Domain Users', allow: read}
"""
PLACES = [
    "inside",
    "by-name",
    "by-group",
    "by-principal",
    "by-list",
    "last",
    "finance",
    "board",
    "all",
]
CLOSED = {"finance", "board"}


@pytest.fixture(scope="module")
def samba(module_scratch):
    server = Samba(module_scratch, ENTRIES)
    rid = server.read(CONTRACTORS[0], "objectSid").rpartition("-")[2]
    server.change(PRIMARY[0], primaryGroupID=rid)
    server.hide(VEILED[0], "User-Account-Control")
    server.hide(f"CN=blind,{STAFF}", "Token-Groups")
    server.hide(SECRET_GROUP[0])
    server.tool("domain", "passwordsettings", "set", "--account-lockout-threshold=6")
    with server:
        yield server


@pytest.fixture(scope="module", params=["minimal", "as_released"])
def site(request, samba, module_scratch):
    auth = {"htpasswd": None, "domains": DOMAINS, "ldap": getattr(samba, request.param)()}
    auth |= {"jwt": SHARED, "same_users": ["ldap", "jwt"], "beyond_directory": []}
    settings = {"auth": auth, "env": {"JWT_SECRET": SECRET}}
    folder = module_scratch / request.param
    folder.mkdir()
    with run_site(folder, "nginx-dav", dict.fromkeys(PLACES, "text"), POLICY, **settings) as site:
        site.gateway.relay, site.gateway.kind = site.relay, request.param
        yield site.gateway


def ask(site, authorization, place="all"):
    return site.client().get(f"/{place}", {"Authorization": authorization})


def refused(site, authorization):
    before = len(site.relay.requests)
    statuses = {place: ask(site, authorization, place).status for place in PLACES}
    assert set(statuses.values()) <= {200, 404}, statuses
    reached = {request.target[1:] for request in site.relay.requests[before:]}
    closed = {place for place, status in statuses.items() if status == 404}
    assert reached.isdisjoint(closed)
    return closed


@pytest.mark.parametrize(
    ("name", "closed"),
    [
        ("ana", set()),
        ("direct", CLOSED | {"inside"}),
        ("nested", CLOSED | {"inside"}),
        ("primary", CLOSED | {"inside"}),
        ("listed", CLOSED | {"inside", "by-list"}),
        ("reader", CLOSED),
        ("outsider", CLOSED),
        ("impostor", CLOSED),
        ("busy", CLOSED | {"last"}),
        ("spy", CLOSED | {"inside", "by-group", "by-list", "last"}),
        ("mary", CLOSED),
        ("jsmith", CLOSED | {"by-name", "by-group", "by-principal"}),
    ],
)
def test_passwords_tokens_keys_and_explain_agree(site, name, closed):
    assert refused(site, basic(name, PASSWORD)) == closed
    assert refused(site, bearer(sub=f"CORP\\{name.upper()}")) == closed
    key = json.loads(site.cli("key", "create", "--user", name, "--json").stdout)["secret"]
    assert refused(site, f"Bearer {key}") == closed
    for place in ("inside", "finance"):
        shown = json.loads(
            site.cli("policy", "explain", name.upper(), f"/{place}", "--json").stdout
        )
        assert shown["visible"] == (place not in closed)


@pytest.mark.parametrize(
    ("typed", "password", "name"),
    [
        ("john.smith@corp.example", PASSWORD, "JSmith"),
        ("JOHN.SMITH@CORP.EXAMPLE", PASSWORD, "JSmith"),
        ("jsmith@corp.example", PASSWORD, "JSmith"),
        ("corp\\jsmith", PASSWORD, "JSmith"),
        ("mary@other.example", "Another-passw0rd", "mary2"),
        ("mary@corp.example", PASSWORD, "mary"),
    ],
)
def test_the_whole_principal_name_comes_first(site, typed, password, name):
    assert site.record(ask(site, basic(typed, password)))["user"] == name
    assert site.record(ask(site, bearer(sub=typed)))["user"] == name
    assert json.loads(site.cli("policy", "explain", typed, "/", "--json").stdout)["user"] == name


def test_a_password_is_not_tried_on_a_namesake(site):
    reply = ask(site, basic("mary@other.example", PASSWORD))
    assert (reply.status, site.record(reply)["detail"]) == (401, "wrong password for 'mary2'")


async def test_nor_is_one_who_may_not_log_in_taken_for_a_namesake(door, samba):
    shared = {"jwt": SHARED, "same_users": ["ldap", "jwt"], "domains": DOMAINS}
    gate = await door(ldap=samba.minimal(user_base=STAFF), **shared)
    assert await gate.outcome("pat", PASSWORD) == "pat"
    assert await gate.outcome("pat@other.example", PASSWORD) == "bad_credentials"
    assert await gate.outcome(bearer(sub="pat@other.example")) == "not_in_directory"


async def test_the_domain_is_learned_from_the_server(door, samba):
    for url in (samba.url, f"ldap://{samba.host}", f"{samba.url}:3269"):
        gate = await door(ldap=samba.minimal(url=url))
        for typed in ("CORP\\JSMITH", "jsmith@corp.example"):
            person = await gate.who(typed, PASSWORD)
            assert (person.name, person.groups) == ("JSmith", {"Staff", "Domain Users"})


async def test_disabling_one_mary_spares_the_other(door, samba):
    gate = await door(ldap=samba.minimal(), domains=DOMAINS)
    await disable_user(gate.store, "mary@other.example")
    assert await gate.outcome("mary2", "Another-passw0rd") == "account_disabled"
    assert await gate.outcome("mary", PASSWORD) == "mary"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("gone", "is disabled"),
        ("expired", "has expired"),
        ("PC1$", "is not a person"),
        ("newcomer", "the password must be changed first"),
        ("nights", "logon hours"),
    ],
)
def test_the_log_has_the_true_cause(site, name, cause):
    reply = ask(site, basic(name, PASSWORD))
    assert (reply.status, cause in reply.text) == (401, False)
    assert cause in site.record(reply)["detail"]


@pytest.mark.parametrize("name", ["gone@corp.example", "expired", "PC1$", "nobody@corp.example"])
def test_a_token_is_worth_no_more_than_the_account(site, name):
    assert ask(site, bearer(sub=name)).status == 401


async def test_a_lockout_is_named_and_stops_no_key(door, samba):
    gate = await door(ldap=samba.minimal(remember=0))
    key = await gate.key("forgetful", PASSWORD)
    for number in range(6):
        await gate.refusal("forgetful", f"guess {number}")
    assert "locked out" in (await gate.refusal("forgetful", PASSWORD)).detail
    assert await gate.outcome(key) == "forgetful"


async def test_disabling_stops_a_key(door, samba):
    gate = await door(ldap=samba.as_released(remember=0))
    key = await gate.key("leaver", PASSWORD)
    samba.change(f"CN=leaver,{STAFF}", userAccountControl="514")
    assert "is disabled" in (await gate.refusal(key)).detail


async def test_a_state_that_cannot_be_read_is_doubt(door, samba):
    gate = await door(ldap=samba.as_released(remember=0))
    key = await gate.key("veiled", PASSWORD)
    samba.change(VEILED[0], userAccountControl="514")
    assert "lacks the right to read userAccountControl" in (await gate.refusal(key)).detail
    assert "the account is disabled" in (await gate.refusal("veiled", PASSWORD)).detail
    trusting = await door(ldap=samba.as_released(assume_enabled=True))
    assert await trusting.outcome(key) == "veiled"


def test_groups_that_cannot_be_read_are_doubt(site):
    reply = ask(site, basic("blind", PASSWORD))
    assert reply.status == 503
    assert "tokenGroups" in site.record(reply)["detail"]


async def test_many_groups_hold_up_nobody(door, samba):
    gate = await door(ldap=samba.as_released())
    logins = [("busy", PASSWORD), ("busy", "wrong"), ("ana", PASSWORD), ("mary", PASSWORD)]
    outcomes = await asyncio.gather(*(gate.outcome(*login) for login in logins))
    assert outcomes == ["busy", "bad_credentials", "ana", "mary"]
    assert len((await gate.who("busy", PASSWORD)).groups) == 1101


async def test_values_that_come_in_ranges_are_all_read(door, samba):
    client = (await door(ldap=samba.minimal())).authenticator._state.sources.ldap.client
    with client.directory(samba.url) as directory:
        first = directory.connection.read(BUSY[0], "memberOf;range=0-99")
        assert len(first.raw("memberOf;range=0-99")) == 100
        whole: LdapEntry = directory.connection.completed(first)
        paged = directory.connection.search(BASE, ["(cn=project-*)"], "cn")
    assert len(set(whole.raw("memberOf"))) == len(paged) == 1100


@pytest.mark.parametrize(
    ("change", "name", "groups"),
    [
        ({}, "reader", set()),
        ({}, "listed", set()),
        ({"distribution_groups": True}, "listed", {"news", "contractors"}),
        ({}, "impostor", set()),
        ({"merge_groups": True}, "impostor", {"board"}),
        ({"group_attribute": "sAMAccountName"}, "impostor", {"board2"}),
        ({"group_filter": "(&(member={dn})(cn=fin*))"}, "ana", {"finance"}),
        ({"group_filter": "(member:1.2.840.113556.1.4.1941:={dn})"}, "nested", {"contractors"}),
    ],
)
async def test_which_groups_get_grants(door, samba, change, name, groups):
    gate = await door(ldap=samba.as_released(**change))
    assert (await gate.who(name, PASSWORD)).groups - {"Domain Users"} == groups


async def test_a_list_with_a_security_groups_name_binds_its_denies(door, samba):
    person = await (await door(ldap=samba.as_released())).who("reader", PASSWORD)
    assert "finance" in person.doubt.groups - person.groups


async def test_a_built_in_group_counts_for_denies_alone(door, samba):
    samba.change(f"CN=Backup Operators,CN=Builtin,{BASE}", member=f"CN=operator,{STAFF}")
    person = await (await door(ldap=samba.minimal())).who("operator", PASSWORD)
    assert (person.groups, person.doubt.groups) == ({"Domain Users"}, {"Backup Operators"})


async def test_one_outside_user_base_keeps_their_own_name(door, samba):
    shared = {"jwt": SHARED, "same_users": ["ldap", "jwt"], "beyond_directory": ["jwt"]}
    gate = await door(ldap=samba.minimal(user_base=STAFF), domains=DOMAINS, **shared)
    person = await gate.who(bearer(sub="pat@other.example"))
    assert (person.name, person.groups) == ("pat2", set())


async def test_settings_without_groups_gain_none_and_escape_none(door, samba):
    person = await (await door(ldap=samba.as_released(group_base=None))).who("nested", PASSWORD)
    assert (person.groups, person.doubt.groups) == (
        set(),
        {"agency", "contractors", "Domain Users"},
    )


async def test_computers_can_be_let_in(door, samba):
    gate = await door(ldap=samba.as_released(computer_logins=True))
    assert await gate.outcome("pc1$", PASSWORD) == "PC1$"


async def test_the_bind_accounts_own_fault_is_named(door, samba):
    gate = await door(ldap=samba.minimal(bind_dn="newcomer@corp.example"))
    assert "must be changed" in (await gate.refusal("ana", PASSWORD)).detail


def test_doctor_shows_a_person(site):
    shown = json.loads(site.cli("doctor", "--user", "corp\\NESTED", "--json").stdout)
    assert (shown["name"], shown["state"], shown["origin"]) == ("nested", "active", NESTED[0])
    assert {g["name"]: (g["origin"].partition(",")[0], g["grants"]) for g in shown["groups"]} == {
        "Domain Users": ("primary", True),
        "agency": ("member", site.kind == "minimal"),
        "contractors": ("nested", True),
    }
    gone = site.cli("doctor", "--user", "gone")
    assert (gone.returncode, "is disabled" in gone.stdout) == (1, True)


def test_check_tells_beforehand(site):
    told = site.cli("check").stdout
    for warning in (
        "may not read userAccountControl",
        "assume_enabled",
        "'jsmith', who is 'JSmith'",
        "against group:staff apply to the members of 'CN=Staff",
        "against group:news apply to the members of 'CN=news",
    ):
        assert warning in told
    assert ("merge_groups" in told) == (site.kind == "as_released")
    [source, _] = json.loads(site.cli("doctor", "--only", "logins", "--json").stdout)
    assert (source["error"], source["details"]["server"]) == (None, "Active Directory")
