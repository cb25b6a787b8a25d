"""Ways to reach Redis and Valkey. test_failover.py has Sentinel and Cluster under traffic."""

import os
from contextlib import asynccontextmanager

import pytest
import trustme
from pydantic import ValidationError

from gateway.config.store import StoreSettings
from gateway.problems import Mistake
from gateway.refusals import Reason
from gateway.store.connect import open_store
from gateway.store.redis import client, server_info
from tests.store.samples import exercise, key, refused, until
from tests.support.processes import HOST, eventually, free_port
from tests.support.redis import cluster, redis_server, sentinel_group, valkey

SECRET = "s3cr3t"


@pytest.fixture
def opened(scratch):
    @asynccontextmanager
    async def opened(config):
        settings = StoreSettings.model_validate(config, context={"folder": scratch})
        async with open_store(settings, scratch / "state") as store:
            yield store

    return opened


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("name", ["Redis", "Valkey"])
async def test_both_servers_in_both_protocols(scratch, opened, name, protocol):
    with redis_server(scratch, program=valkey() if name == "Valkey" else None) as server:
        async with opened({"url": server.url[:-1] + "3", "protocol": protocol}) as store:
            await exercise(store)
            assert (await server_info.version(store.durable.client)).startswith(name)
        assert b"db0" not in server.call("INFO", "keyspace")


async def test_a_user_confined_to_our_keys_over_a_socket(scratch, opened):
    rights = "~{davgate}:* +@all -@dangerous +info +config|get"
    lines = f"unixsocket {scratch}/s", f"user files on >p@ss/word {rights}"
    with redis_server(scratch, *lines, password=SECRET):
        async with opened(f"unix://files:p%40ss%2Fword@{scratch}/s") as store:
            await exercise(store)
            assert await store.warnings() == []


async def test_a_wrong_password_is_not_logged_and_its_successor_is_read(scratch, opened, caplog):
    file = scratch / "password"
    file.write_text(f"not-{SECRET}\n")
    with redis_server(scratch, password=SECRET) as server:
        async with opened({"url": server.url, "password_file": "password"}) as store:
            assert "password" in store.problem
            file.write_text(f"{SECRET}\n")
            await until(lambda: store.state == "up")
    assert "The store is down" in caplog.text
    assert SECRET not in caplog.text


@pytest.fixture
def secured(scratch):
    """The URL of a Redis that wants a client certificate, and the `tls` settings that fit it."""
    authority, port = trustme.CA(), free_port()
    authority.cert_pem.write_to_path(scratch / "ca.pem")
    trustme.CA().cert_pem.write_to_path(scratch / "other.pem")
    for name, host in ("server", HOST), ("client", "gateway.example"):
        pem = authority.issue_cert(host).private_key_and_cert_chain_pem
        pem.write_to_path(scratch / f"{name}.pem")
    files = {"cert": "server", "key": "server", "ca-cert": "ca"}
    lines = [f"tls-{kind}-file {scratch}/{name}.pem" for kind, name in files.items()]
    with redis_server(scratch, f"tls-port {port}", *lines):
        yield f"rediss://{HOST}:{port}", {"ca_file": "ca.pem", "cert_file": "client.pem"}


async def test_tls_with_a_client_certificate(opened, secured):
    url, tls = secured
    async with opened({"url": url, "tls": tls}) as store:
        await exercise(store)
    async with opened({"url": url, "tls": {"ca_file": "ca.pem"}}) as store:
        assert store.state == "down"


async def test_tls_checks_the_authority_and_the_name(scratch, opened, secured, monkeypatch):
    url, tls = secured
    for config in url, {"url": url.replace(HOST, "localhost"), "tls": tls}:
        async with opened(config) as store:
            assert "certificate verify failed" in store.problem
    monkeypatch.setenv("SSL_CERT_FILE", str(scratch / "ca.pem"))  # the system now trusts it
    async with opened({"url": url, "tls": tls | {"ca_file": "other.pem"}}) as store:
        assert "certificate verify failed" in store.problem
        (scratch / "other.pem").write_bytes((scratch / "ca.pem").read_bytes())
        os.utime(scratch / "other.pem", (1, 1))
        await until(lambda: store.state == "up")


async def test_a_tls_file_that_is_no_certificate_is_a_mistake(scratch, opened):
    (scratch / "ca.pem").write_text("not yet")
    with pytest.raises(Mistake, match="cannot load the TLS files"):
        async with opened({"url": f"rediss://{HOST}:{free_port()}", "tls": {"ca_file": "ca.pem"}}):
            pass


async def test_a_write_counts_only_once_the_replica_has_it(scratch, redis, opened, monkeypatch):
    monkeypatch.setattr(client, "REPLICA_GRACE", 3600)
    with redis_server(scratch, f"replicaof {HOST} {redis.port}") as replica:
        eventually(lambda: redis.has_replicas(1))
        async with opened(replica.url) as store:
            assert "read-only replica" in store.problem
        async with opened(redis.url) as store:
            await until(lambda: store.durable.client.replicas)
            await store.accounts.disable("eve")
            assert replica.call("SMEMBERS", "{davgate}:disabled") == [b"eve"]
            replica.freeze()
            with refused(Reason.STORE_UNAVAILABLE):
                await store.keys.add(key("k1"))


async def test_promoting_a_replica_that_was_cut_off_is_a_loss(scratch, redis, opened, monkeypatch):
    monkeypatch.setattr(client, "REPLICA_GRACE", 0)
    with redis_server(scratch, f"replicaof {HOST} {redis.port}") as replica:
        eventually(lambda: redis.has_replicas(1))
        async with opened(redis.url) as store:
            await store.keys.add(key("k1"))
            replica.call("REPLICAOF", "NO", "ONE")
            await until(lambda: store.durable.client.replicas == 0)
            assert await store.accounts.disable("eve")

            redis.call("CONFIG", "SET", "min-replicas-to-write", 1)
            with refused(Reason.STORE_UNAVAILABLE):
                await store.keys.remove("k1")
            assert await store.keys.list("ana") == [key("k1")]
        async with opened(replica.url) as store:
            assert (store.state, store.problem) == ("lost", "it was rolled back")


@pytest.mark.parametrize("name", [pytest.param("Redis", marks=pytest.mark.slow), "Valkey"])
async def test_sentinels_with_a_password_of_their_own(scratch, opened, monkeypatch, name):
    monkeypatch.setenv("SENTINEL_PASSWORD", SECRET)
    with sentinel_group(scratch, SECRET, valkey() if name == "Valkey" else None) as group:
        nodes = [f"{HOST}:{free_port()}", group.sentinel.address]  # the first is down
        sentinel = {"master": "files", "nodes": nodes, "password_env": "SENTINEL_PASSWORD"}
        async with opened({"sentinel": sentinel | {"master": "typo"}}) as store:
            assert "knows no master called 'typo'" in store.problem
        async with opened({"sentinel": sentinel}) as store:
            await exercise(store)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Redis", "Valkey"])
async def test_a_cluster_from_any_of_its_nodes(scratch, opened, name):
    with cluster(scratch, valkey() if name == "Valkey" else None) as group:
        async with opened(group.nodes[2].url) as store:
            assert "the `cluster` setting" in store.problem
        async with opened({"cluster": group.nodes[2].address}) as store:
            await exercise(store)


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (f"http://:{SECRET}@host", "not a Redis URL"),
        (f"redis://:{SECRET}@host:port", "bad host or port"),
        (f"redis://:{SECRET}@host/zero", "not a Redis URL"),
        (f"rediss://:{SECRET}@host?ssl_cert_reqs=none", "may not contain"),
        ({}, "exactly one"),
        ({"url": "redis://host", "cluster": "host:1"}, "exactly one"),
        ({"url": "redis://host", "tls": True}, "not for TLS"),
        ({"url": f"redis://:{SECRET}@host", "password_env": "P"}, "two passwords"),
        ({"url": "redis://host", "prefix": "a}b"}, "key prefix"),
        ({"cluster": ["host"]}, "HOST:PORT"),
    ],
)
def test_a_bad_setting_is_explained_without_its_password(config, message):
    with pytest.raises(ValidationError, match=message) as caught:
        StoreSettings.model_validate(config)
    assert SECRET not in str(caught.value)
