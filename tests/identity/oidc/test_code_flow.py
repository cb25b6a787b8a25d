"""The code flow step by step, against a provider that can be made to misbehave."""

import json
import time
import uuid
from base64 import urlsafe_b64encode
from hashlib import sha256
from urllib.parse import parse_qsl

import jwt
import pytest
from yarl import URL

from gateway.config.auth import AuthSettings
from gateway.identity.management.examination import examine_source
from gateway.identity.model import Identity
from gateway.policy.lint.names import NamesInUse
from gateway.refusals import Refusal
from tests.identity.oidc.issuer import Issuer
from tests.support.client import basic
from tests.support.peers import response

CALLBACK = "https://files.example/.davgate/callback"
CLIENT_SECRET = "c" * 32


@pytest.fixture
def issuer(monkeypatch):
    monkeypatch.setenv("CLIENT_SECRET", CLIENT_SECRET)
    with Issuer() as issuer:
        yield issuer


@pytest.fixture
def replica(door, issuer):
    usual = {"issuer": issuer.url, "client_id": "files", "client_secret_env": "CLIENT_SECRET"}
    return lambda **changes: door(oidc=usual | changes)


def token_endpoint(tokens, knows):
    def answer(request, connection):
        connection.read_body(request)
        known = knows(dict(parse_qsl(request.body.decode())), request.headers.get("Authorization"))
        refusal = {"error": "invalid_client", "error_description": f"not {request.body.decode()}"}
        connection.send(response(200 if known else 401, json.dumps(tokens if known else refusal)))

    return answer


async def log_in(
    gate, issuer, answer=(), browser="mine", finish_at=None, knows=None, granted=None, **claims
):
    """Returns who logged in, and what the browser was sent to the provider with."""
    asked = URL(await gate.authenticator.oidc.begin("mine", CALLBACK, "/next")).query
    id_token = issuer.token(**{"nonce": asked["nonce"]} | claims)
    tokens = {"id_token": id_token, "access_token": "access", "scope": granted}
    issuer.on("POST", "/token", token_endpoint(tokens, knows or (lambda *_: True)))
    answer = {"state": asked["state"], "code": "the-code", **dict(answer)}
    oidc = (finish_at or gate).authenticator.oidc
    identity, _, next_url = await oidc.finish(browser, CALLBACK, answer)
    assert next_url == "/next"
    return identity, asked


def redeemed(issuer):
    [request] = issuer.received("POST")
    return dict(parse_qsl(request.body.decode())), request.headers.get("Authorization")


async def test_pkce_and_finishing_on_another_replica(replica, issuer):
    identity, asked = await log_in(await replica(), issuer, finish_at=await replica())
    form, authorization = redeemed(issuer)
    digest = urlsafe_b64encode(sha256(form["code_verifier"].encode()).digest()).rstrip(b"=")
    assert (asked["code_challenge_method"], asked["code_challenge"]) == ("S256", digest.decode())
    assert form["code_verifier"] not in str(asked)
    assert (form["code"], form["redirect_uri"]) == ("the-code", CALLBACK)
    assert (identity.name, authorization) == ("tom", basic("files", CLIENT_SECRET))


async def test_a_public_client(replica, issuer):
    await log_in(await replica(client_secret_env=None, cookie_secret_env="CLIENT_SECRET"), issuer)
    form, authorization = redeemed(issuer)
    assert (form["client_id"], authorization) == ("files", None)
    assert CLIENT_SECRET not in str(form)


async def test_a_provider_that_takes_the_secret_in_the_form(replica, issuer):
    issuer.describe(token_endpoint_auth_methods_supported=["client_secret_post"])
    await log_in(await replica(), issuer)
    form, authorization = redeemed(issuer)
    assert (form["client_secret"], authorization) == (CLIENT_SECRET, None)


ODD_SECRET = "a+b/c=d%41~" * 3


@pytest.mark.parametrize(
    "knows",
    [
        lambda form, header: form.get("client_secret") == ODD_SECRET and header is None,
        lambda _, header: header == basic("files", ODD_SECRET),
    ],
    ids=["registered for the form", "does not URL-decode"],
)
async def test_the_way_that_the_provider_knows_us_is_found_once(
    replica, issuer, monkeypatch, knows
):
    monkeypatch.setenv("CLIENT_SECRET", ODD_SECRET)
    both = ["client_secret_basic", "client_secret_post"]
    issuer.describe(token_endpoint_auth_methods_supported=both)
    gate = await replica()
    await log_in(gate, issuer, knows=knows)
    tries = len(issuer.received("POST"))
    assert (await log_in(gate, issuer, knows=knows))[0].name == "tom"
    assert len(issuer.received("POST")) == tries + 1


async def test_a_refused_client_is_named_as_the_cause(replica, issuer):
    with pytest.raises(Refusal, match="Tell your administrator") as raised:
        await log_in(await replica(), issuer, knows=lambda *_: False)
    assert "refuses the client 'files' (client_secret_basic: 401" in raised.value.detail
    assert CLIENT_SECRET not in raised.value.detail
    oidc = {"issuer": issuer.url, "client_id": "files", "client_secret_env": "CLIENT_SECRET"}
    report = await examine_source(AuthSettings(oidc=oidc), "oidc", NamesInUse())
    assert "refuses the client" in report.error


async def test_a_chosen_method_is_the_only_one_tried(replica, issuer):
    with pytest.raises(Refusal):
        await log_in(await replica(client_auth="client_secret_jwt"), issuer, knows=lambda *_: False)
    form, authorization = redeemed(issuer)
    assert (authorization, CLIENT_SECRET in str(form)) == (None, False)
    claims = jwt.decode(
        form["client_assertion"], CLIENT_SECRET, ["HS256"], audience=f"{issuer.url}/token"
    )
    assert claims["iss"] == claims["sub"] == "files"


@pytest.mark.parametrize(
    ("granted", "groups", "unknown"),
    [
        ("openid profile groups", None, ""),
        ("groups", None, ""),
        ("openid profile", None, "the scope groups was not granted"),
        ("openid groups", None, "the scope profile was not granted"),
        ("openid groups", ["staff"], ""),
        ("openid profile", ["staff"], "the groups claim holds only some of them"),
    ],
)
async def test_a_scope_that_was_dropped_leaves_the_groups_unknown(
    replica, issuer, granted, groups, unknown
):
    scopes = ["profile", "groups"]
    gate = await replica(groups_claim="groups", scopes=scopes, omits_empty_groups=True)
    identity, _ = await log_in(gate, issuer, granted=granted, groups=groups)
    cookie = await gate.authenticator.sessions.begin(gate.authenticator.oidc, identity, "")
    assert (await gate.who(headers=cookies(cookie))).doubt.unknown_groups == unknown


async def test_a_session_keeps_the_groups_that_are_in_doubt(replica, issuer):
    gate = await replica(groups_claim="groups")
    identity, _ = await log_in(gate, issuer, groups="staff,contractors")
    cookie = await gate.authenticator.sessions.begin(gate.authenticator.oidc, identity, "")
    assert (await gate.who(headers=cookies(cookie))).doubt.groups == {"staff", "contractors"}


@pytest.mark.parametrize(
    ("change", "message", "code_is_sent"),
    [
        ({"browser": "another"}, "another browser", False),
        ({"browser": ""}, "another browser", False),
        ({"answer": {"state": "made-up é"}}, "another browser", False),
        ({"answer": {"iss": "https://other.example"}}, "another provider", False),
        ({"answer": {"code": "", "error": "access_denied"}}, "did not log you in", False),
        ({"nonce": "replayed"}, "another login", True),
        ({"nonce": None}, "another login", True),
        ({"aud": "mail"}, "another audience", True),
        ({"aud": ["files", "mail"], "azp": "mail"}, "not issued for a login here", True),
        ({"exp": 1}, "has expired", True),
        ({"name": "unpublished"}, "not signed with a known key", True),
    ],
)
async def test_answers_that_log_nobody_in(replica, issuer, change, message, code_is_sent):
    with pytest.raises(Refusal, match=message):
        await log_in(await replica(), issuer, **change)
    assert bool(issuer.received("POST")) == code_is_sent


async def test_missing_claims_are_asked_for(replica, issuer):
    issuer.describe(userinfo_endpoint=f"{issuer.url}/me")
    issuer.answer("GET", "/me", {"sub": "tom", "nick": "tommy", "groups": ["a"]})
    gate = await replica(name_claim="nick", groups_claim="groups")
    identity, _ = await log_in(gate, issuer)
    assert (identity.name, identity.groups) == ("tommy", {"a"})
    with pytest.raises(Refusal, match="another user"):
        await log_in(gate, issuer, sub="pat")


async def test_signed_userinfo(replica, issuer):
    def sign(key):
        signed = issuer.token(key, exp=None, groups=["a"])
        issuer.on("GET", "/me", response(200, signed, {"Content-Type": "application/jwt"}))

    issuer.describe(userinfo_endpoint=f"{issuer.url}/me")
    gate = await replica(groups_claim="groups")
    sign("one")
    assert (await log_in(gate, issuer))[0].groups == {"a"}
    sign("unpublished")
    with pytest.raises(Refusal) as raised:
        await log_in(gate, issuer)
    assert "/me answered a token, and the token is not signed with a known" in raised.value.detail


def cookies(cookie):
    return {"Cookie": f"davgate_session={cookie}"}


async def session(gate, groups=()):
    authenticator, tom = gate.authenticator, Identity("tom", frozenset(groups))
    return await authenticator.sessions.begin(authenticator.oidc, tom, "the-id-token")


async def holder(gate, cookie):
    return await gate.outcome(headers=cookies(cookie))


async def test_a_session_cannot_be_altered_moved_or_outlived(replica, monkeypatch):
    gate = await replica(session_lifetime="1h")
    cookie = await session(gate)
    assert await holder(gate, cookie) == await holder(await replica(), cookie) == "tom"
    assert await holder(gate, cookie[:40] + "AB"[cookie[40] == "A"] + cookie[41:]) is None
    assert await holder(await replica(client_id="mail"), cookie) is None
    state = URL(await gate.authenticator.oidc.begin("mine", CALLBACK, "/")).query["state"]
    assert await holder(gate, state) is None
    now = time.time()
    monkeypatch.setattr(time, "time", lambda: now + 3601)
    assert await holder(gate, cookie) is None


async def test_a_logout_ends_every_copy_on_every_replica(replica, skip_ahead):
    one, two = await replica(), await replica()
    cookie, other = await session(one), await session(one)
    assert await holder(two, cookie) == "tom"
    assert await one.authenticator.sessions.end(one.authenticator.oidc, cookie) == ("tom", None)
    assert await holder(one, cookie) is None
    skip_ahead(1)
    assert (await holder(two, cookie), await holder(two, other)) == (None, "tom")


async def test_a_session_ends_with_its_account(replica):
    gate = await replica()
    cookie = await session(gate)
    await gate.store.accounts.set_end("tom", 1)
    assert await holder(gate, cookie) == "account_expired"
    await gate.store.accounts.set_end("tom", None)
    assert await holder(gate, cookie) == "tom"


async def test_many_groups_are_kept_in_the_store(replica, redis):
    groups = {str(uuid.UUID(int=number * 7**40 % 2**128)) for number in range(1, 201)}
    cookie = await session(await replica(), groups)
    assert len(cookie) < 1000
    assert (await (await replica()).who(headers=cookies(cookie))).groups == groups
    [key] = redis.call("KEYS", "*session:*")
    assert min(groups) not in str(redis.call("GET", key))
    redis.call("DEL", key)
    assert await holder(await replica(), cookie) is None, "and not a user without groups"


@pytest.mark.parametrize(("groups", "unknown"), [([], True), (["staff"], False)])
async def test_a_cookie_of_the_first_release(replica, groups, unknown):
    gate = await replica(groups_claim="groups")
    cookie = gate.authenticator.oidc.session_seal.close(
        {"id": "1", "name": "tom", "groups": groups}, 60
    )
    tom = await gate.who(headers=cookies(cookie))
    assert (tom.groups, bool(tom.doubt.unknown_groups)) == (set(groups), unknown)


async def test_the_provider_gets_its_token_back_at_a_logout(replica, issuer):
    issuer.describe(end_session_endpoint=f"{issuer.url}/out?tenant=1")
    cookie = await session(await replica())
    authenticator = (await replica(after_logout_url="https://files.example/")).authenticator
    _, id_token = await authenticator.sessions.end(authenticator.oidc, cookie)
    assert dict(URL(await authenticator.oidc.logout_url(id_token)).query) == {
        "tenant": "1",
        "client_id": "files",
        "id_token_hint": "the-id-token",
        "post_logout_redirect_uri": "https://files.example/",
    }
    assert await (await replica(provider_logout="never")).authenticator.oidc.logout_url("x") is None
