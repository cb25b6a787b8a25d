"""`examine_store`, which looks at the store and changes nothing."""

import re
import shutil

import pytest

from gateway.config.store import StoreSettings
from gateway.store.connect import open_store
from gateway.store.examination import StoreReport, examine_store
from gateway.store.redis.embedded import find_server
from tests.store.samples import changes, embedded_pid, fill
from tests.support.processes import HOST, eventually, free_port, is_running
from tests.support.redis import redis_server, sentinel_group

SECRET = "s3cr3t"


@pytest.fixture
def state(scratch):
    return scratch / "state"


async def filled(settings, state):
    async with open_store(settings, state, standalone=True) as store:
        await fill(store)


def contents(state):
    files = (file for file in state.rglob("*") if file.is_file() and file.suffix != ".log")
    return {file: file.read_bytes() for file in files}


async def test_a_sound_server_with_a_replica_and_a_risky_setting(redis, scratch, state):
    redis.call("CONFIG", "SET", "appendfsync", "no")
    with redis_server(scratch, f"replicaof {HOST} {redis.port}"):
        eventually(lambda: redis.has_replicas(1), "the replica")
        report = await examine_store(redis.settings, state)
        redis.call("ACL", "SETUSER", "default", "-wait")
        assert "+wait" in (await examine_store(redis.settings, state)).error
    assert (report.where, report.error) == (redis.url, None)
    assert re.fullmatch(r"Redis [\d.]+", report.details["server"])
    assert (report.details["state"], report.details["replicas"]) == ("up", "1")
    assert ["appendfsync" in warning for warning in report.warnings] == [True]
    assert (changes(redis), state.exists()) == (0, False)


@pytest.mark.parametrize(
    ("command", "expected", "error"),
    [
        (["FLUSHALL"], "lost", "it is empty, but held durable state; restore it"),
        (["DEL", "{davgate}:rules"], "lost", "evicted or deleted"),
        (["HSET", "{davgate}:meta", "schema", 2], "down", "schema is version 2"),
        (["ACL", "SETUSER", "default", "-time"], "up", "refuses TIME"),
        (["ACL", "SETUSER", "default", "-@scripting"], "down", "refuses EVAL, EVALSHA"),
    ],
)
async def test_why_a_server_cannot_be_used(redis, state, command, expected, error):
    await filled(redis.settings, state)
    redis.call(*command)
    before = changes(redis), contents(state)
    report = await examine_store(redis.settings, state)
    assert (report.details["state"], error in report.error) == (expected, True), report
    assert (changes(redis), contents(state)) == before


@pytest.mark.parametrize(
    ("config", "where", "error"),
    [
        ({"url": "redis://nobody:s3cr3t@UP/2"}, "redis://UP/2", "invalid username-password"),
        ({"url": "rediss://:s3cr3t@DOWN"}, "rediss://DOWN/0", "DOWN"),
        ({"url": "redis://UP", "password_file": "gone"}, "redis://UP/0", "gone cannot be read"),
        ({"cluster": "DOWN"}, "the cluster at DOWN", "no master found"),
    ],
)
async def test_a_server_out_of_reach(redis, scratch, state, caplog, config, where, error):
    down = f"{HOST}:{free_port()}"

    def placed(text):
        return text.replace("UP", redis.address).replace("DOWN", down)

    config = {name: placed(value) for name, value in config.items()}
    settings = StoreSettings.model_validate(config, context={"folder": scratch})
    report = await examine_store(settings, state)
    assert (report.where, placed(error) in report.error) == (placed(where), True), report
    assert SECRET not in repr(report)
    assert (caplog.text, state.exists()) == ("", False)


@pytest.mark.slow
async def test_the_master_behind_a_sentinel_is_named(scratch, state):
    with sentinel_group(scratch) as group:
        report = await examine_store(StoreSettings.model_validate(group.config), state)
    assert report.where == f"master files of the sentinels at {group.sentinel.address}"
    assert (report.error, report.details["master"]) == (None, group.master.address)


async def test_an_embedded_server_that_has_never_run_is_not_started(state):
    report = await examine_store(None, state)
    assert report == StoreReport(f"embedded, in {state}/store", None, {"program": find_server()})
    assert not state.exists()


async def test_an_embedded_server_is_left_running_or_stopped_as_it_was(state):
    async with open_store(None, state, standalone=True) as store:
        await fill(store)
        pid = embedded_pid(state)
        running = await examine_store(None, state)
        assert is_running(pid)
    before = contents(state)
    stopped = await examine_store(None, state)
    assert (stopped.error, stopped.details["state"], stopped.warnings) == (None, "up", [])
    assert running == stopped
    assert (contents(state), (state / "store/server.sock").exists()) == (before, False)


async def test_an_embedded_server_whose_files_are_damaged_or_gone(state):
    await filled(None, state)
    data = state / "store/appendonlydir"
    next(data.glob("*.incr.aof")).write_text("*1\r\ndamage\r\n")
    assert "did not start" in (await examine_store(None, state)).error
    shutil.rmtree(data)
    assert "has lost data" in (await examine_store(None, state)).error
    assert not data.exists()
    (state / "store/witness.json").write_text("damage")
    assert "witness.json is damaged" in (await examine_store(None, state)).error
