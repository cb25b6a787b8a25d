import time
from contextlib import AsyncExitStack
from itertools import count

import pytest

from gateway.config.auth import AuthSettings
from gateway.identity import caching, login_cache, password_login
from gateway.identity.authenticator import Authenticator
from gateway.identity.ldap import client, source
from gateway.identity.oidc import provider
from gateway.identity.passwords import hashes, throttle
from gateway.store.connect import open_store
from tests.identity.door import Door
from tests.identity.oidc.issuer import SECRET
from tests.support.gateway import htpasswd


@pytest.fixture
async def door(redis, scratch):
    """`await door(users={name: password}, **auth)`. Those of one test are replicas."""
    redis.empty()
    numbers = count()
    async with AsyncExitStack() as stack:

        async def door(users=None, **auth):
            if users is not None:
                (scratch / "users").write_text(htpasswd(users), encoding="utf-8")
                auth["htpasswd"] = "users"
            settings = AuthSettings.model_validate(auth, context={"folder": scratch})
            state_dir = scratch / f"state-{next(numbers)}"
            store = await stack.enter_async_context(open_store(redis.settings, state_dir))
            authenticator = Authenticator(settings, store)
            stack.push_async_callback(authenticator.close)
            await authenticator.start()
            return Door(authenticator, store)

        yield door


@pytest.fixture
def skip_ahead(monkeypatch):
    """Moves on the clock by which logins, keys of providers and outages are remembered."""
    skipped = []
    for module in (client, source, login_cache, caching, password_login, provider, throttle):
        monkeypatch.setattr(module, "monotonic", lambda: time.monotonic() + sum(skipped))
    return skipped.append


@pytest.fixture
def hashed(monkeypatch):
    """The passwords that have really been hashed."""
    seen, verify = [], hashes.verify

    def counted(password, stored):
        seen.append(password)
        return verify(password, stored)

    monkeypatch.setattr(hashes, "verify", counted)
    return seen


@pytest.fixture
def jwt_secret(monkeypatch):
    monkeypatch.setenv("JWT_SECRET", SECRET)
