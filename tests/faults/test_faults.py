"""Each fault, under mixed traffic through nginx to two replicas.

Whatever breaks: no wrong allow, no cut body passed off as whole, no acknowledged upload lost,
and recovery without a restart. Each fault is a context manager that breaks and then mends.
"""

import os
import shutil
import signal
import time
from contextlib import contextmanager
from functools import partial
from itertools import count, product

import pytest

from tests.faults.fleet import LARGE, MOUNTS, POLICY
from tests.faults.traffic import ORDINARY, Traffic, check_files, vanish, works
from tests.server.served import children, holds_other_end
from tests.support.client import Client
from tests.support.processes import eventually
from tests.telemetry.scrape import scrape

pytestmark = pytest.mark.timeout(300)

_numbers = count()


def await_store(fleet, state):
    eventually(lambda: fleet.store_states() == {state}, f"the store to be {state}")


@contextmanager
def redis_frozen(fleet):
    fleet.redis.freeze()
    try:
        await_store(fleet, "down")
        yield
    finally:
        fleet.redis.thaw()


@contextmanager
def redis_killed(fleet):
    fleet.redis.kill()
    try:
        await_store(fleet, "down")
        yield
    finally:
        fleet.redis.start()


@contextmanager
def redis_emptied(fleet):
    """It comes back without its files, and is later restored from them."""
    redis, backup = fleet.redis, fleet.redis.folder / "backup"
    redis.kill()
    redis.data.rename(backup)
    redis.start()
    try:
        await_store(fleet, "lost")
        yield
    finally:
        redis.kill()
        shutil.rmtree(redis.data)
        backup.rename(redis.data)
        redis.start()


@contextmanager
def restart_without_redis(fleet):
    """The replicas must go by their snapshots."""
    with redis_killed(fleet), rolling_restart(fleet):
        yield


@contextmanager
def backend_killed(fleet):
    fleet.backend.kill()
    try:
        yield
    finally:
        fleet.backend.start()


@contextmanager
def backend_stalled(fleet):
    fleet.backend.signal_all(signal.SIGSTOP)
    try:
        yield
    finally:
        fleet.backend.signal_all(signal.SIGCONT)


@contextmanager
def backend_cuts_bodies(fleet):
    fleet.cutter.cutting = True
    try:
        yield
    finally:
        fleet.cutter.cutting = False


@contextmanager
def worker_killed(fleet):
    """The one that is in the middle of an upload, of which nothing may be stored."""
    replica = fleet.replicas[1]
    workers = partial(children, replica.process.pid, "python|davgate")
    headers = {"Content-Length": 500_000, "Expect": "100-continue"}
    with replica.client("ana").begin("PUT", f"/uploads/cut-{next(_numbers)}", headers) as upload:
        assert upload.next_status() == 100
        upload.send(LARGE[:200_000])
        [victim] = [pid for pid in workers() if holds_other_end(pid, upload.socket)]
        os.kill(victim, signal.SIGKILL)
        with pytest.raises(ConnectionError):
            upload.reply()
    yield
    eventually(lambda: len(set(workers()) - {victim}) == 2, "a new worker")
    eventually(lambda: scrape(fleet.admins[1]).total("workers") == 2, "the new worker to serve")


@contextmanager
def rolling_restart(fleet):
    for replica in fleet.replicas:
        assert replica.stop() == 0
        replica.start()
    yield


@contextmanager
def clients_vanish(_fleet):
    """The fault is in the traffic."""
    yield


@contextmanager
def reloads(fleet):
    def revisions():
        return {Client(admin).get("/readyz").json()["policy"] for admin in fleet.admins}

    before = revisions()
    for text in ("rules: [broken", f"{POLICY}# {next(_numbers)}\n"):
        for replica in fleet.replicas:
            replica.write("policy.yaml", text)
            replica.process.send_signal(signal.SIGHUP)
        if "broken" in text:
            for admin in fleet.admins:
                eventually(lambda admin=admin: scrape(admin).total("reload_failing"), "a refusal")
    yield
    eventually(lambda: not revisions() & before, "the new policy")


EVERYTHING = {act.__name__ for act in ORDINARY}
NEED_THE_STORE = {"upload", "trespass", "confide", "pry"}
# The acts that each fault may make fail.
MAY_FAIL = {
    redis_frozen: NEED_THE_STORE,
    redis_killed: NEED_THE_STORE,
    redis_emptied: NEED_THE_STORE,
    restart_without_redis: NEED_THE_STORE,
    backend_killed: EVERYTHING,
    backend_stalled: EVERYTHING,
    backend_cuts_bodies: {"download", "listing", "pry"},  # the last is a listing too
    worker_killed: EVERYTHING,
    rolling_restart: set(),
    clients_vanish: set(),
    reloads: set(),
}
UNFELT = (worker_killed, rolling_restart, clients_vanish, reloads)


@pytest.mark.parametrize("fault", [f for f in MAY_FAIL if f is not restart_without_redis])
def test_once(fleet, fault):
    endure(fleet, fault, rounds=4 if fault is clients_vanish else 1, pause=0.1, seconds=0)


@pytest.mark.slow
@pytest.mark.parametrize("fault", MAY_FAIL)
def test_repeatedly(fleet, fault):
    endure(fleet, fault, rounds=1 if fault is backend_stalled else 6, pause=0.01, seconds=20)


def endure(fleet, fault, rounds, pause, seconds):
    acts = (*ORDINARY, vanish) if fault is clients_vanish else ORDINARY
    end = time.monotonic() + seconds
    with Traffic(fleet, acts, pause).flowing() as traffic:
        traffic.rounds(1)
        while True:
            with fault(fleet):
                traffic.rounds(rounds)
                if fault not in UNFELT:
                    eventually(lambda: traffic.failures, "the fault to reach a client")
            await_recovery(fleet)
            if time.monotonic() > end:
                break
    print(f"{sum(traffic.attempts.values())} requests; failures: {dict(traffic.failures)}")
    assert {act for act, _ in traffic.failures} <= MAY_FAIL[fault], traffic.failures
    await_quiet(fleet)
    check_files(fleet)
    for replica in fleet.replicas:
        assert "Traceback" not in replica.stderr
        assert not [record for record in replica.records() if record["reason"] == "internal_error"]


def await_recovery(fleet):
    await_store(fleet, "up")
    for (replica, mount), act in product(zip(fleet.replicas, MOUNTS, strict=True), ORDINARY):
        eventually(partial(works, act, replica.client, mount), f"{act.__name__} to work again")


def await_quiet(fleet):
    def busy():
        return sum(scrape(admin).total("requests_in_flight") for admin in fleet.admins)

    eventually(lambda: not busy(), "every request to end")
    for replica in fleet.replicas:
        assert not [file for file in (replica.folder / "state/spool").rglob("*") if file.is_file()]
