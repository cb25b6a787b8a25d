"""Logins against a real OpenLDAP server."""

import signal

import pytest
import trustme

from gateway.identity import access_keys
from gateway.identity.ldap.causes import barred
from tests.identity.commands import run
from tests.identity.door import renewals_finished
from tests.identity.ldap.slapd import GROUPS, READER_PASSWORD, Slapd, group, person
from tests.identity.oidc.issuer import SECRET, SHARED, bearer
from tests.support.client import basic
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, response
from tests.support.processes import HOST, eventually, free_port

ANA = person("Silva, Ana (Sales)", "Ana", "ana-secret", mail="a.silva@mail.example")
ENTRIES = [
    ANA,
    person("Zoë", "zoë", "süß\u00a0€"),
    person("Windows", "win", "Ã©x"),
    person("Garbled", "renÃ©", "Ã©x"),
    person("Odd", "a>=b*(c)", "odd"),
    person("Twin 1", "twin", "one"),
    person("Twin 2", "twin", "two", mail="twin2@mail.example"),
    person("Gone", "gone", "gone", pwdAccountLockedTime="000001010000Z"),
    group("sales", ANA[0]),
    group("staff", f"cn=sales,{GROUPS}", f"cn=all,{GROUPS}"),
    group("all", f"cn=staff,{GROUPS}"),
    group("others", f"cn=nobody,{GROUPS}"),
    (
        f"cn=unix,{GROUPS}",
        {"objectClass": "posixGroup", "cn": "unix", "gidNumber": "1", "memberUid": "Ana"},
    ),
]
BY_MAIL = "(|(uid={name})(mail={name}))"


@pytest.fixture(scope="module")
def slapd(module_scratch):
    with Slapd(module_scratch, ENTRIES) as server:
        yield server


@pytest.fixture
def own_slapd(scratch):
    with Slapd(scratch, ENTRIES) as server:
        yield server


@pytest.mark.parametrize("scheme", ["ldap", "ldaps"])
async def test_nested_groups_over_tls(door, slapd, scheme):
    gate = await door(ldap=slapd.settings(url=getattr(slapd, scheme)))
    before = len(slapd.log)
    user = await gate.who("ana", "ana-secret")
    assert (user.name, user.groups, user.source) == ("Ana", {"sales", "staff", "all"}, "ldap")
    binds = [line for line in slapd.log[before:].splitlines() if "mech=SIMPLE" in line]
    assert binds
    assert not any(line.endswith(" ssf=0") for line in binds)


@pytest.mark.parametrize("scheme", ["ldap", "ldaps"])
@pytest.mark.parametrize("fault", ["another authority", "the system's authorities", "another name"])
async def test_no_password_goes_to_an_unverified_server(door, slapd, scratch, scheme, fault):
    trustme.CA().cert_pem.write_to_path(scratch / "other.pem")
    url = getattr(slapd, scheme)
    change = {
        "another authority": {"ca_file": "other.pem"},
        "the system's authorities": {"ca_file": None},
        "another name": {"url": url.replace(HOST, "localhost")},
    }[fault]
    gate = await door(ldap=slapd.settings(url=url) | change)
    binds = slapd.log.count(" BIND ")
    refusal = await gate.refusal("ana", "ana-secret")
    assert refusal.status == 503
    assert "certificate verify failed" in refusal.detail
    assert ("in `url`" if fault == "another name" else "set `ca_file`") in refusal.detail
    assert not set("()[") & set(refusal.detail), refusal.detail
    assert slapd.log.count(" BIND ") == binds


async def test_every_spelling_is_one_user(door, slapd):
    gate = await door(ldap=slapd.settings(user_filter=BY_MAIL), domains=["CORP", "corp.example"])
    typed = ["ANA", " ana ", "CORP\\ana", "corp\\\\ana", "ana@corp.example", "a.silva@mail.example"]
    for name in typed:
        assert await gate.outcome(name, "ana-secret") == "Ana"
    for name in ("OTHER\\ana", "ana@other.example"):
        assert await gate.outcome(name, "ana-secret") == "bad_credentials"
    assert await gate.outcome(basic("ZOË", "süß\u00a0€", "cp1252")) == "zoë"


async def test_a_second_bind_only_for_bytes_with_two_readings(door, slapd):
    gate = await door(ldap=slapd.settings())

    async def attempt(name, password, encoding):
        before = len(slapd.log)
        outcome = await gate.outcome(basic(name, password, encoding))
        binds = [line for line in slapd.log[before:].splitlines() if "method=128" in line]
        return outcome, sum("cn=Windows" in line or "cn=Garbled" in line for line in binds)

    assert await attempt("win", "Ã©x", "cp1252") == ("win", 2)
    assert await attempt("win", "Ã©x", "utf-8") == ("win", 1)
    assert await attempt("win", "wrong", "utf-8") == ("bad_credentials", 1)
    assert await attempt("win", "é", "cp1252") == ("bad_credentials", 1)
    assert await attempt("renÃ©", "Ã©x", "cp1252") == ("renÃ©", 1)
    assert await attempt("renÃ©", "é", "utf-8") == ("bad_credentials", 1)


async def test_every_spelling_shares_one_limit(door, slapd):
    gate = await door(ldap=slapd.settings(user_filter=BY_MAIL), throttle={"per_account": 3})
    for number, name in enumerate(["ana", " Ana", "a.silva@mail.example"]):
        assert await gate.outcome(name, f"guess{number}") == "bad_credentials"
    assert await gate.outcome("ana  ", "ana-secret") == "throttled"


async def test_wrong_empty_and_disabled(door, slapd):
    gate = await door(ldap=slapd.settings())
    for credential in [("ana", ""), ("ana", " "), ("ana", "no"), ("no", "no"), ("gone", "gone")]:
        refusal = await gate.refusal(*credential)
        assert (refusal.status, refusal.message) == (401, "Wrong user name or password.")
    assert await gate.state("gone") == "disabled"


async def test_a_name_is_text_in_a_filter(door, slapd):
    gate = await door(ldap=slapd.settings())
    for name in ["*", "an*", "ana)(uid=*", "\\41na", "{name}", "(", "a>=b", "a~=b", "=", " ", ""]:
        assert await gate.outcome(name, "ana-secret") == "bad_credentials"
    assert await gate.state("a:=b") == "unknown"
    assert await gate.outcome("a>=b*(c)", "odd") == "a>=b*(c)"


async def test_two_entries_with_one_name_are_neither_let_in(door, slapd):
    gate = await door(ldap=slapd.settings(user_filter=BY_MAIL))
    assert await gate.outcome("twin", "one") == "name_conflict"
    assert await gate.outcome("twin2@mail.example", "two") == "name_conflict"


async def test_the_user_filter_also_limits_lookups(door, slapd):
    gate = await door(ldap=slapd.settings(user_filter="(&(uid={name})(mail=*))"))
    assert (await gate.authenticator.inquire("ana")).identity.name == "Ana"
    assert await gate.state("zoë") == "refused"


async def test_posix_groups(door, slapd):
    gate = await door(ldap=slapd.settings(group_filter="(memberUid={name})"))
    assert (await gate.who("ana", "ana-secret")).groups == {"unix"}


@pytest.mark.parametrize(
    ("change", "detail"),
    [
        ({"bind_password_file": "wrong"}, "bind_dn or its password was refused"),
        ({"user_base": "ou=nowhere,dc=corp,dc=example"}, "noSuchObject"),
        ({"group_base": "ou=nowhere,dc=corp,dc=example"}, "noSuchObject"),
        ({"name_attribute": "title"}, "cannot be read"),
        ({"group_attribute": "description"}, "cannot be read"),
    ],
)
async def test_a_wrong_setting_is_503_with_the_cause(door, slapd, scratch, change, detail):
    (scratch / "wrong").write_text("wrong")
    refusal = await (await door(ldap=slapd.settings(**change))).refusal("ana", "ana-secret")
    assert refusal.status == 503
    assert detail in refusal.detail


async def test_groups_cut_short_by_a_size_limit_are_not_used(door, scratch):
    with Slapd(scratch, [*ENTRIES, group("second", ANA[0])], "sizelimit 1") as slapd:
        refusal = await (await door(ldap=slapd.settings())).refusal("ana", "ana-secret")
    assert "sizeLimitExceeded" in refusal.detail


async def test_the_next_replica_is_tried(door, slapd):
    gate = await door(ldap=slapd.settings(url=[f"ldap://{HOST}:{free_port()}", slapd.ldaps]))
    assert await gate.outcome("ana", "ana-secret") == "Ana"


async def test_an_outage_is_503_and_ends_by_itself(door, own_slapd, skip_ahead):
    gate = await door({"root": "root"}, ldap=own_slapd.settings(), throttle={"per_account": 1})
    await gate.who("ana", "ana-secret")
    own_slapd.stop()
    skip_ahead(52)
    assert await gate.outcome("ana", "ana-secret") == "Ana"
    await renewals_finished()
    skip_ahead(9)
    assert await gate.outcome("ana", "ana-secret") == "identity_unavailable"
    assert await gate.outcome("root", "root") == "root"
    own_slapd.start()
    skip_ahead(2)
    assert await gate.outcome("ana", "ana-secret") == "Ana"


async def test_a_frozen_directory_is_503(door, own_slapd):
    gate = await door(ldap=own_slapd.settings(timeout=1))
    own_slapd.process.send_signal(signal.SIGSTOP)
    try:
        assert await gate.outcome("ana", "ana-secret") == "identity_unavailable"
    finally:
        own_slapd.process.send_signal(signal.SIGCONT)


async def test_an_outage_does_not_lift_the_limit_on_a_shared_name(door, slapd):
    down = slapd.settings(url=f"ldap://{HOST}:{free_port()}")
    shared = {"same_users": ["htpasswd", "ldap"], "throttle": {"per_account": 1}}
    gate = await door({"ana": "one"}, ldap=down, **shared)
    assert await gate.outcome("ana", "guess") == "identity_unavailable"
    assert await gate.outcome("ana", "one") == "throttled"


async def test_changes_reach_a_busy_login_and_a_key(door, slapd, skip_ahead):
    dn = slapd.add(person("Ben", "ben", "old"))
    gate = await door(ldap=slapd.settings())
    new = await access_keys.create_key(
        gate.store, await gate.who("ben", "old"), access_keys.KeyRequest.parse()
    )
    credentials = [basic("ben", "old"), basic("ben", new.secret)]

    async def use_and_renew():
        skip_ahead(52)
        for credential in credentials:
            with pytest.raises(StopIteration):  # It has not waited for the directory.
                gate.who(credential).send(None)
        await renewals_finished()

    assert (await gate.who(credentials[1])).groups == set()
    slapd.add(group("late", dn))
    await use_and_renew()
    assert [(await gate.who(credential)).groups for credential in credentials] == [{"late"}] * 2

    slapd.change(dn, userPassword=["new"])
    assert await gate.outcome("ben", "new") == "ben"
    skip_ahead(61)
    assert await gate.outcome("ben", "old") == "bad_credentials"

    slapd.change(dn, pwdAccountLockedTime=["000001010000Z"])
    assert await gate.outcome("ben", new.secret) == "bad_key"


async def test_a_renewal_that_is_refused_ends_the_login(door, slapd, skip_ahead):
    dn = slapd.add(person("Cy", "cy", "old"))
    gate = await door(ldap=slapd.settings(remember="1h"))
    await gate.who("cy", "old")
    slapd.change(dn, userPassword=["new"])
    skip_ahead(3100)
    await gate.who("cy", "old")
    await renewals_finished()
    assert await gate.outcome("cy", "old") == "bad_credentials"


async def test_a_name_has_one_source_unless_they_are_the_same_users(door, slapd, monkeypatch):
    monkeypatch.setenv("JWT_SECRET", SECRET)
    sources = {"ldap": slapd.settings(), "jwt": SHARED | {"groups_claim": "groups"}}
    apart = await door({"zoë": "local"}, **sources)
    assert await apart.outcome("zoë", "süß\u00a0€") == "bad_credentials"
    assert await apart.outcome("ZOË", "süß\u00a0€") == "name_conflict"
    assert await apart.outcome(bearer(sub="ANA")) == "name_conflict"
    assert await apart.outcome(bearer(sub="tom")) == "tom"

    joined = await door({"zoë": "local"}, same_users=["htpasswd", "ldap", "jwt"], **sources)
    assert (
        await joined.outcome("zoë", "süß\u00a0€") == await joined.outcome("zoë", "local") == "zoë"
    )
    user = await joined.who(bearer(sub="ANA", groups=["ci"]))
    assert (user.name, user.groups) == ("Ana", {"ci", "sales", "staff", "all"})
    assert await joined.outcome(bearer(sub="gone")) == "account_disabled"


@pytest.mark.parametrize(
    ("attribute", "value", "disabled"),
    [
        ("userAccountControl", "512", False),
        ("userAccountControl", "514", True),
        ("userAccountControl", "enabled", True),
        ("accountExpires", "0", False),
        ("accountExpires", "9223372036854775807", False),
        ("accountExpires", "132223104000000000", True),  # 2020
        ("pwdAccountLockedTime", "20240101000000Z", False),
        ("nsAccountLock", "TRUE", True),
    ],
)
def test_what_other_directories_call_disabled(attribute, value, disabled):
    assert bool(barred(lambda name: value * (name == attribute), now=1_750_000_000)) is disabled


def test_through_a_gateway(own_slapd, scratch):
    policy = "version: 1\nrules:\n  - {path: /, who: 'group:all', allow: read}\n"
    auth = {"htpasswd": None, "ldap": own_slapd.settings(user_filter=BY_MAIL)}
    with Scripted() as backend, Gateway(scratch / "g", policy, backend=backend.url, auth=auth) as g:
        backend.on("GET", "/a", response(200, "file"))

        def get(name, password):
            return g.client().get("/a", {"Authorization": basic(name, password)})

        assert get("ana", "ana-secret").text == "file"
        assert get("zoë", "süß\u00a0€").status == 404
        assert get("ana-secret", "ana").status == 401
        assert "Ana expired at" in run(g, "user", "expire", "a.silva@mail.example", "now")
        eventually(lambda: get("ana", "ana-secret").status == 401)
        run(g, "user", "expire", "ANA", "never")
        eventually(lambda: get("ana", "ana-secret").status == 200)
        assert g.cli("user", "disable", "a.silva@mail.example").stdout == "Disabled Ana.\n"
        own_slapd.stop()
        reply = get("ANA", "ana-secret")
        assert (reply.status, reply.headers["WWW-Authenticate"]) == (503, None)
        assert own_slapd.ldap in g.record(reply)["detail"]
    logs = g.stdout + g.stderr + str(g.records())
    assert "ana-secret" not in logs
    assert READER_PASSWORD not in logs
