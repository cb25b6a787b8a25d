"""Each fault, under mixed traffic through nginx to two replicas.

Whatever breaks: no wrong allow, no cut body passed off as whole, no acknowledged upload lost,
and recovery without a restart. Each fault is a context manager that breaks and then mends.
"""

import os
import signal
import time
from contextlib import contextmanager
from functools import partial
from itertools import count, product

import pytest

from tests.faults.fleet import MOUNTS, POLICY
from tests.faults.traffic import ORDINARY, Traffic, check_files, vanish, works
from tests.server.served import children
from tests.support.client import Client
from tests.support.processes import eventually
from tests.telemetry.scrape import scrape

_revisions = count()


def await_store(fleet, state):
    eventually(lambda: fleet.store_states() == {state}, f"the store to be {state}")


@contextmanager
def redis_frozen(fleet):
    fleet.redis.process.send_signal(signal.SIGSTOP)
    try:
        await_store(fleet, "down")
        yield
    finally:
        fleet.redis.process.send_signal(signal.SIGCONT)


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
    fleet.redis.kill()
    fleet.redis.start(f"empty-{next(_revisions)}")
    try:
        await_store(fleet, "lost")
        yield
    finally:
        fleet.redis.kill()
        fleet.redis.start()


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
    workers = partial(children, fleet.replicas[1].process.pid, "python|davgate")
    victim = workers()[0]
    os.kill(victim, signal.SIGKILL)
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
    for text in ("rules: [broken", f"{POLICY}# {next(_revisions)}\n"):
        for replica in fleet.replicas:
            replica.write("policy.yaml", text)
            replica.process.send_signal(signal.SIGHUP)
        if "broken" in text:
            for admin in fleet.admins:
                eventually(lambda admin=admin: scrape(admin).total("reload_failing"), "a refusal")
    yield
    eventually(lambda: not revisions() & before, "the new policy")


EVERYTHING = {act.__name__ for act in ORDINARY}
# The fault, the rounds of traffic that it must last, and the acts that it may make fail.
FAULTS = [
    (redis_frozen, 8, {"upload", "trespass"}),
    (redis_killed, 8, {"upload", "trespass"}),
    (redis_emptied, 8, {"upload", "trespass"}),
    (backend_killed, 4, EVERYTHING),
    (backend_stalled, 1, EVERYTHING),
    (backend_cuts_bodies, 12, {"download", "listing"}),
    (worker_killed, 4, EVERYTHING),
    (rolling_restart, 2, set()),
    (clients_vanish, 12, set()),
    (reloads, 2, set()),
]
FELT = (backend_killed, backend_stalled, backend_cuts_bodies)
SHORT = pytest.param(0, id="once")
LONG = pytest.param(30, id="repeated", marks=pytest.mark.slow)


@pytest.mark.timeout(300)
@pytest.mark.parametrize("seconds", [SHORT, LONG])
@pytest.mark.parametrize(
    ("fault", "rounds", "may_fail"), FAULTS, ids=[f[0].__name__ for f in FAULTS]
)
def test_fault(fleet, fault, rounds, may_fail, seconds):
    acts = (*ORDINARY, vanish) if fault is clients_vanish else ORDINARY
    end = time.monotonic() + seconds
    with Traffic(fleet, acts).flowing() as traffic:
        traffic.rounds(1)
        while True:
            with fault(fleet):
                traffic.rounds(rounds)
            await_recovery(fleet)
            if time.monotonic() > end:
                break
    print(f"{sum(traffic.attempts.values())} requests; failures: {dict(traffic.failures)}")
    assert {act for act, _ in traffic.failures} <= may_fail, traffic.failures
    assert traffic.failures or fault not in FELT, "the fault never reached a client"
    await_quiet(fleet)
    check_files(fleet)
    for replica in fleet.replicas:
        assert "Traceback" not in replica.stderr
        assert not [record for record in replica.records() if record["reason"] == "internal_error"]


def await_recovery(fleet):
    await_store(fleet, "up")
    for replica, act, mount in product(fleet.replicas, ORDINARY, MOUNTS):
        eventually(partial(works, act, replica.client, mount), f"{act.__name__} to work again")


def await_quiet(fleet):
    def busy():
        return sum(scrape(admin).total("requests_in_flight") for admin in fleet.admins)

    eventually(lambda: not busy(), "every request to end")
    for replica in fleet.replicas:
        assert not [file for file in (replica.folder / "state/spool").rglob("*") if file.is_file()]
