"""Bearer tokens, checked with a secret, a key file, a JWKS URL or discovery."""

import asyncio
import ssl
import time
from base64 import urlsafe_b64encode

import pytest
import trustme
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

from gateway.identity.oidc.provider import COOLDOWN_SECONDS, LIFETIME_SECONDS, REFRESH_SECONDS
from gateway.problems import InvalidFile
from tests.identity.door import renewals_finished
from tests.identity.oidc.issuer import DISCOVERY, SECRET, SHARED, Issuer, bearer
from tests.support.peers import response
from tests.support.processes import HOST

pytestmark = pytest.mark.usefixtures("jwt_secret")


@pytest.fixture
def issuer():
    with Issuer() as issuer:
        yield issuer


def pem(key):
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(serialization.Encoding.PEM, form)


async def test_name_and_groups(door):
    gate = await door(jwt=SHARED | {"groups_claim": "realm_access.roles", "name_prefix": "ci-"})
    user = await gate.who(bearer(aud=["mail", "files"], realm_access={"roles": ["a", "b"]}))
    assert (user.name, user.groups, user.source) == ("ci-tom", {"a", "b"}, "jwt")
    assert (await gate.who(bearer(realm_access={"roles": "a"}))).groups == {"a"}
    assert (await gate.who(bearer(iat=time.time() + 30, nbf=time.time() + 30))).groups == set()


async def test_bad_tokens_say_what_is_wrong(door):
    gate = await door(jwt=SHARED | {"groups_claim": "groups"})
    deep = urlsafe_b64encode(b"[" * 20_000).decode().rstrip("=")
    faults = {
        bearer(exp=int(time.time()) - 1): "has expired",
        bearer(exp=None): "has no exp claim",
        bearer(exp="9999999999"): "is malformed",
        bearer(exp=float("inf")): "is malformed",
        bearer(exp=float("nan")): "is malformed",
        bearer(exp=10**400): "is malformed",
        bearer(exp=[1]): "is malformed",
        bearer(nbf=time.time() + 3600): "is not valid yet",
        bearer(iss=None): "has no iss claim",
        bearer(iss="test"): "is from another issuer",
        bearer(aud=None): "has no aud claim",
        bearer(aud="file"): "is for another audience",
        bearer(sub=None): "has no user name",
        bearer(sub=""): "has no user name",
        bearer(sub="a\r\nb"): "has no user name",
        bearer(sub="\udc80"): "has no user name",
        bearer(sub=7): "is malformed",
        bearer(groups=[{"name": "a"}]): "is not a list of names",
        bearer(groups=["\udc80"]): "is not a list of names",
        bearer(_claim_names={"groups": "src1"}): "too many",
        bearer(SECRET[::-1]): "is not signed with a known key",
        bearer(None, "none"): "algorithm that is not accepted",
        bearer(SECRET * 2, "HS512"): "algorithm that is not accepted",
        "Bearer a.b.c": "is malformed",
        f"Bearer {deep}.e30.": "is malformed",
    }
    for header, fault in faults.items():
        refusal = await gate.refusal(header)
        assert (refusal.status, refusal.reason) == (401, "bad_token")
        assert fault in refusal.message


async def test_a_token_is_not_remembered_beyond_its_end(door, skip_ahead, monkeypatch):
    gate = await door(jwt=SHARED)
    now = time.time()
    header = bearer(exp=now + 30)
    assert await gate.outcome(header) == "tom"
    skip_ahead(31)
    monkeypatch.setattr(time, "time", lambda: now + 31)
    assert await gate.outcome(header) == "bad_token"


async def test_an_unverified_address_is_no_name(door):
    gate = await door(jwt=SHARED | {"name_claim": "email"})
    assert await gate.outcome(bearer(email="a@b.example", email_verified=True)) == "a@b.example"
    assert await gate.outcome(bearer(email="a@b.example", email_verified=False)) == "bad_token"


async def test_a_token_where_none_is_accepted_is_not_anonymous(door):
    assert await (await door({"ana": "one"})).outcome(bearer()) == "bad_token"


@pytest.mark.parametrize("algorithm", ["RS256", "EdDSA"])
async def test_a_public_key_file(door, scratch, algorithm):
    is_rsa = algorithm == "RS256"
    key = rsa.generate_private_key(65537, 2048) if is_rsa else ed25519.Ed25519PrivateKey.generate()
    (scratch / "key.pem").write_bytes(pem(key))
    keyed = {"secret_env": None, "public_key_file": "key.pem", "algorithms": algorithm}
    gate = await door(jwt=SHARED | keyed)
    assert await gate.outcome(bearer(key, algorithm)) == "tom"
    assert await gate.outcome(bearer()) == "bad_token"


async def test_weak_or_misplaced_secrets_stop_the_start(door, monkeypatch, issuer):
    faults = {
        "hunter2": "shorter than",
        pem(issuer.key("one")).decode(): "contains a key",
        "": "empty",
    }
    for value, fault in faults.items():
        monkeypatch.setenv("JWT_SECRET", value)
        with pytest.raises(InvalidFile, match=fault) as raised:
            await door(jwt=SHARED)
        assert "hunter2" not in str(raised.value)


async def test_a_jwks_url_needs_no_discovery_and_one_fetch(door, issuer):
    gate = await door(jwt=issuer.settings(jwks_url=f"{issuer.url}/keys"))
    names = [f"user{n}" for n in range(20)]
    assert await asyncio.gather(*(gate.outcome(issuer.bearer(sub=n)) for n in names)) == names
    assert [request.target for request in issuer.requests] == ["/keys"]


async def test_rotation(door, issuer, skip_ahead):
    gate = await door(jwt=issuer.settings())
    assert await gate.outcome(issuer.bearer("one")) == "tom"
    issuer.publish("one", "two")
    assert await gate.outcome(issuer.bearer("two")) == "tom"
    issuer.publish("two")
    skip_ahead(REFRESH_SECONDS + 1)
    assert await gate.outcome(issuer.bearer("two")) == "tom"
    await renewals_finished()
    assert await gate.outcome(issuer.bearer("one")) == "bad_token"


async def test_unknown_keys_cause_no_stream_of_fetches(door, issuer, skip_ahead):
    gate = await door(jwt=issuer.settings())
    await gate.who(issuer.bearer())
    assert await gate.outcome(issuer.bearer("new")) == "bad_token"
    skip_ahead(-3600)  # The pause then lasts, however slow this machine is.
    for n in range(20):
        assert await gate.outcome(issuer.bearer(f"new{n}")) == "bad_token"
    assert issuer.fetches == 2


async def test_a_token_cannot_bring_its_own_key(door, issuer):
    gate = await door(jwt=issuer.settings())
    with Issuer() as other:
        header = {"kid": "one", "jku": f"{other.url}/keys"}
        assert await gate.outcome(bearer(other.key("one"), "ES256", header, iss=issuer.url)) == (
            "bad_token"
        )
        assert other.requests == []


async def test_odd_keys_in_a_set_spoil_no_other(door, issuer):
    odd = [7, {}, {"kty": "EC", "crv": "P-256", "x": "!", "y": 1}, {"kty": "oct", "k": "AA"}]
    issuer.publish("one", beside=odd)
    gate = await door(jwt=issuer.settings())
    assert await gate.outcome(bearer(issuer.key("one"), "ES256", iss=issuer.url)) == "tom"


async def test_an_outage_is_bridged_for_a_time_and_is_then_503(door, issuer, skip_ahead):
    gate = await door(jwt=issuer.settings())
    await gate.who(issuer.bearer())
    issuer.on("GET", "/keys", response(500))
    skip_ahead(REFRESH_SECONDS + 1)
    assert await gate.outcome(issuer.bearer()) == "tom"
    assert (await gate.refusal(issuer.bearer("two"))).status == 503
    skip_ahead(LIFETIME_SECONDS)
    assert (await gate.refusal(issuer.bearer())).status == 503
    issuer.publish("one")
    skip_ahead(COOLDOWN_SECONDS)
    assert await gate.outcome(issuer.bearer()) == "tom"


@pytest.mark.parametrize(
    ("spoil", "detail"),
    [
        (lambda i: i.describe(issuer=i.url + "/"), "set issuer to"),
        (lambda i: i.describe(jwks_uri=f"ftp://{HOST}/keys"), "not HTTPS"),
        (lambda i: i.on("GET", DISCOVERY, response(200, "<html>")), "without a JSON object"),
        (lambda i: i.on("GET", "/keys", response(302, "{}")), "answered 302"),
        (lambda i: i.on("GET", "/keys", response(200, " " * 2**21)), "more than"),
        (lambda i: i.answer("GET", "/keys", {"keys": 1}), "not a key set"),
    ],
)
async def test_a_misbehaving_provider_is_503_with_the_cause(door, issuer, spoil, detail):
    spoil(issuer)
    refusal = await (await door(jwt=issuer.settings())).refusal(issuer.bearer())
    assert refusal.status == 503
    assert detail in refusal.detail


async def test_the_providers_certificate_is_verified(door, scratch):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert(HOST).configure_cert(context)
    authority.cert_pem.write_to_path(scratch / "ca.pem")
    with Issuer(context) as issuer:
        trusting = await door(jwt=issuer.settings(ca_file="ca.pem"))
        assert await trusting.outcome(issuer.bearer()) == "tom"
        refusal = await (await door(jwt=issuer.settings())).refusal(issuer.bearer())
        assert "CERTIFICATE_VERIFY_FAILED" in refusal.detail
