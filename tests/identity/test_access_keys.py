"""Making, using and revoking access keys."""

import time
from dataclasses import replace

import pytest

from gateway.identity import access_keys
from gateway.identity.access_keys import KeyRequest
from gateway.identity.model import ANONYMOUS
from gateway.policy.permissions import CREATE, READ, WRITE
from gateway.problems import Mistake
from gateway.refusals import Refusal
from tests.identity.door import until
from tests.identity.oidc.issuer import SECRET, SHARED, bearer
from tests.support.gateway import htpasswd


@pytest.fixture
async def gate(door, monkeypatch):
    monkeypatch.setenv("JWT_SECRET", SECRET)
    jwt = SHARED | {"groups_claim": "groups"}
    return await door({"ana": "one", "ben": "two"}, jwt=jwt, domains=["CORP"])


async def make(gate, user="ana", **request):
    """`user` is a name, or a key to make another with."""
    if isinstance(user, str):
        caller = (await gate.authenticator.inquire(user)).identity
    else:
        caller = await gate.who(f"Bearer {user.secret}")
    return await access_keys.create_key(gate.store, caller, KeyRequest.parse(**request))


async def use(gate, new):
    return await gate.outcome(f"Bearer {new.secret}")


def later(monkeypatch, seconds):
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + seconds)


def test_defaults(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: 0.0)
    assert KeyRequest.parse() == KeyRequest(((),), READ | WRITE, 90 * 86400)
    assert KeyRequest.parse(["/a b/"], link=True).permissions == READ
    typed = KeyRequest.parse(["/a b/"], ["Read, create"], " Never")
    assert typed == KeyRequest((("a b",),), READ | CREATE, None)


@pytest.mark.parametrize(
    "request_",
    [
        {"paths": ["relative"]},
        {"paths": [""]},
        {"paths": ["/a/../b"]},
        {"paths": ["/.DavGate/api"]},
        {"paths": [f"/{n}" for n in range(33)]},
        {"allow": ["raed"]},
        {"allow": [""]},
        {"expires": "30"},
        {"expires": "2001-01-31"},
        {"expires": "0d"},
        {"expires": "-1d"},
        {"expires": ""},
        {"expires": "99999w"},
        {"label": "two\nlines"},
        {"link": True},
        {"link": True, "paths": ["/a"], "allow": ["all"]},
    ],
    ids=lambda request: str(request)[:40],
)
async def test_a_bad_request_makes_no_key(gate, request_):
    with pytest.raises(Mistake):
        await make(gate, **request_)
    assert await gate.store.keys.list() == []


async def test_nobody_anonymous_makes_one(gate):
    with pytest.raises(Refusal, match="Log in"):
        await access_keys.create_key(gate.store, ANONYMOUS, KeyRequest.parse())


async def test_as_bearer_and_as_a_password(gate):
    new = await make(gate)
    assert (await gate.who(f"Bearer {new.secret}")).key == new.key
    for name in ("ana", "CORP\\Ana", new.key.id, ""):
        assert await gate.outcome(name, new.secret) == "ana"
    assert await gate.outcome("ben", new.secret) == "bad_key"
    assert await use(gate, replace(new, secret=f"dgk_{new.key.id}_{'0' * 48}")) == "bad_key"
    assert new.secret not in f"{new} {access_keys.describe(new.key)}"


async def test_it_expires_and_is_swept_away(gate, monkeypatch):
    new = await make(gate, expires="1h")
    assert await use(gate, new) == "ana"
    later(monkeypatch, 3601)
    assert await use(gate, new) == "bad_key"
    assert await access_keys.list_keys(gate.store, "ana") == []
    fresh = await make(gate)
    assert await gate.store.keys.list() == [fresh.key]


async def test_only_its_user_lists_or_revokes_it(gate):
    new = await make(gate)
    assert await access_keys.list_keys(gate.store, "ben") == []
    assert await access_keys.revoke_key(gate.store, new.key.id, "ben") is None
    assert await use(gate, new) == "ana"
    assert await access_keys.revoke_key(gate.store, new.key.id, "ana") == new.key
    assert await use(gate, new) == "bad_key"


async def test_a_key_never_makes_a_wider_one(gate):
    same = {"paths": ["/a"], "allow": ["read"], "expires": "1d"}
    parent = await make(gate, **same | {"expires": "2d"})
    wider = [{"paths": ["/"]}, {"paths": ["/ab"]}, {"paths": ["/A"]}, {"paths": ["/a", "/b"]}]
    wider += [{"allow": ["read,create"]}, {"expires": "3d"}, {"expires": "never"}]
    for change in wider:
        with pytest.raises(Refusal) as raised:
            await make(gate, parent, **same | change)
        assert raised.value.reason == "key_scope"
    child, link = await make(gate, parent, **same), await make(gate, **same, link=True)
    for maker in (child, link):
        with pytest.raises(Refusal, match="cannot make keys"):
            await make(gate, maker, **same | {"expires": "1h"})
    assert await access_keys.list_keys(gate.store, "ana", parent.key) == [child.key]
    assert await access_keys.revoke_key(gate.store, link.key.id, "ana", parent.key) is None


async def test_a_keys_keys_go_with_it_even_if_revoking_is_cut_short(gate):
    parent = await make(gate)
    child = await make(gate, parent, expires="1d")
    assert await use(gate, child) == "ana"
    await gate.store.keys.remove(parent.key.id)
    assert await use(gate, child) == "bad_key"


async def test_there_is_a_limit_for_each_user(gate, monkeypatch):
    monkeypatch.setattr(access_keys, "MAX_KEYS", 1)
    await make(gate)
    await make(gate, "ben")
    with pytest.raises(Mistake, match="at most 1"):
        await make(gate)


async def test_it_ends_with_its_user_and_no_namesake_inherits_it(gate, scratch):
    new = await make(gate)
    (scratch / "users").write_text(htpasswd({"ben": "two"}))
    gate.authenticator.reload()
    assert await use(gate, new) == "bad_key"
    assert await gate.outcome(bearer(sub="ana")) == "ana"
    assert await use(gate, new) == "bad_key"


async def test_a_token_users_key_has_the_groups_of_their_last_login(gate, skip_ahead, monkeypatch):
    assert await gate.state("tom") == "unknown"
    await gate.who(bearer(groups=["a", "b"]))
    new = await make(gate, "tom", expires="never")
    assert (await gate.who("tom", new.secret)).groups == {"a", "b"}
    await gate.who(bearer(groups=["b"]))
    skip_ahead(1)
    assert (await gate.who("tom", new.secret)).groups == {"b"}
    later(monkeypatch, 31 * 86400)
    assert await use(gate, new) == "bad_key"


async def test_a_links_cookie_counts_only_within_its_paths_and_while_it_lives(gate):
    link, app = await make(gate, paths=["/a"], link=True), await make(gate)
    cookie = {"Cookie": f"other=1; davgate_links={app.secret}.{link.secret}"}
    user = await gate.who(headers=cookie, path=("a", "file"))
    assert (user.key, user.cookie) == (link.key, True)
    assert await gate.outcome(headers=cookie, path=("ab",)) is None
    assert await gate.outcome("ben", "two", headers=cookie, path=("b",)) == "ben"
    await access_keys.revoke_key(gate.store, link.key.id, None)
    assert await gate.outcome("ben", "two", headers=cookie, path=("a",)) == "ben"

    everything = {"Cookie": f"davgate_links={(await make(gate, paths=['/'], link=True)).secret}"}
    assert await gate.outcome(headers=everything, path=(".davgate", "api", "keys")) is None
    with pytest.raises(Refusal):
        await gate.authenticator.open_link(app.secret)


async def test_only_a_hash_is_stored(gate, redis):
    new = await make(gate)
    await use(gate, new)
    written = b"".join(file.read_bytes() for file in redis.data.rglob("*") if file.is_file())
    assert new.key.digest.encode() in written
    assert new.secret[-48:].encode() not in written


async def test_without_the_store_a_key_is_503_and_a_password_works(gate, redis):
    new = await make(gate)
    assert await use(gate, new) == "ana"

    async def gives_up():
        return await use(gate, new) == "store_unavailable"

    redis.kill()
    try:
        await until(gives_up)
        assert await gate.outcome("ana", "one") == "ana"
    finally:
        redis.start()


def test_links_that_were_given_a_password_go_on_opening():
    derived = access_keys.unlock(f"dgk_{'0' * 12}_{'0' * 48}", "größer")
    assert derived == f"dgk_{'0' * 12}_ca137151792c230aceac233a266e1e3d06a7e4f880f45b30"
