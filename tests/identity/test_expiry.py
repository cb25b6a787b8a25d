"""Accounts that end. The replicas' side of it is in test_replicas.py."""

import io
import time

import pytest

from gateway.identity.access_keys import KeyRequest, create_key
from gateway.identity.model import Identity
from gateway.identity.users import expire_user
from gateway.refusals import Reason, Refusal
from gateway.store.account_ends import ends_in
from gateway.store.backup import dump, recovery
from gateway.store.backup.archive import ArchiveReader
from tests.identity.oidc.issuer import SHARED, bearer
from tests.store.samples import until


async def test_every_credential_stops_at_that_second_and_can_work_again(
    door, jwt_secret, monkeypatch
):
    proxy = {"user_header": "Remote-User"}
    same = ["htpasswd", "jwt", "proxy"]
    gate = await door({"ana": "a", "ben": "b"}, jwt=SHARED, proxy=proxy, same_users=same)
    link = await create_key(
        gate.store, await gate.who("ana", "a"), KeyRequest.parse("/", link=True)
    )
    logins = [
        (("ana", "a"), {}),
        ((bearer(sub="ana"),), {}),
        ((await gate.key("ana", "a"),), {}),
        ((f"Bearer {link.secret}",), {}),
        ((), {"headers": {"Remote-User": "ana"}, "proxied": True}),
    ]

    async def outcomes(now):
        monkeypatch.setattr(time, "time", lambda: now)
        return {await gate.outcome(*credential, **request) for credential, request in logins}

    end = int(time.time()) + 30
    await expire_user(gate.store, "ANA", end)
    assert await outcomes(end - 0.001) == {"ana"}
    assert await outcomes(end) == {"account_expired"}
    assert (await gate.state("ana"), await gate.outcome("ben", "b")) == ("expired", "ben")
    assert await gate.outcome("ana", "wrong") == "bad_credentials"
    for opening in (
        gate.authenticator.open_link(link.secret),
        gate.authenticator.admit_login(Identity("ana", source="jwt")),
    ):
        with pytest.raises(Refusal) as refused:
            await opening
        assert refused.value.reason is Reason.ACCOUNT_EXPIRED
    await expire_user(gate.store, "ana", end + 1)
    assert await outcomes(end) == {"ana"}
    await expire_user(gate.store, "ana", None)
    assert await outcomes(end + 5) == {"ana"}


async def test_it_binds_under_any_of_the_accounts_names(door, jwt_secret):
    gate = await door(jwt=SHARED | {"keep_domain": True}, domains=["corp.example"])
    await expire_user(gate.store, "tom", 1)
    await expire_user(gate.store, "tomas", None)
    assert await gate.outcome(bearer(sub="Tom@corp.example")) == "account_expired"
    assert await gate.outcome(bearer(sub="tomas")) == "tomas"


async def test_a_lost_store_lets_nobody_back_in(door, redis):
    gate = await door({"ana": "a"})
    await expire_user(gate.store, "ana", 1)
    await dump.write_backup(gate.store.durable, backup := io.BytesIO())
    redis.empty()
    await until(lambda: gate.store.state == "lost")
    assert await gate.outcome("ana", "a") == "account_expired"
    assert (await recovery.reset(gate.store.durable))["expiries"] == 1
    assert await (await door({"ana": "a"})).outcome("ana", "a") == "account_expired"

    await expire_user(gate.store, "ana", None)
    assert await gate.outcome("ana", "a") == "ana"
    backup.seek(0)
    await recovery.restore(gate.store.durable, ArchiveReader(backup), replace=True)
    assert await gate.outcome("ana", "a") == "account_expired"
    assert await gate.store.accounts.disabled() == []


def test_the_earlier_of_two_ends_holds_and_a_damaged_one_has_passed():
    members = ["a\texpires 1970-01-03T00:00:00Z", "a\texpires 1970-01-02T00:00:00Z", "eve"]
    damaged = ["b\texpires 2099-13", "c\texpires never", "d\texpires 30d"]
    assert ends_in([*members, *damaged]) == {"a": 86400, "b": 0, "c": 0, "d": 30 * 86400}
