"""What is remembered of a login, and for how long."""

import asyncio
import threading

import pytest

from gateway.identity import thread_pool
from gateway.identity.caching import TtlCache
from gateway.identity.password_login import FILE_REMEMBER_SECONDS
from gateway.identity.passwords import hashes
from gateway.store.login_counters import LoginCounters
from tests.identity.door import ELSEWHERE, renewals_finished
from tests.support.gateway import htpasswd


async def test_many_requests_with_one_login_cost_one_hash(door, hashed):
    gate = await door({"ana": "one"})
    assert set(await asyncio.gather(*(gate.outcome("ana", "one") for _ in range(200)))) == {"ana"}
    assert await gate.outcome("ana", "one", ip=ELSEWHERE) == "ana"
    assert hashed == ["one"]


async def test_a_busy_login_never_waits_again(door, hashed, skip_ahead):
    gate = await door({"ana": "one"})
    await gate.who("ana", "one")
    for _ in range(40):
        skip_ahead(FILE_REMEMBER_SECONDS / 10)
        for _ in range(3):
            with pytest.raises(StopIteration):  # It ends without having yielded to the loop.
                gate.who("ana", "one").send(None)
            await asyncio.sleep(0)
        await renewals_finished()
    assert hashed == ["one"]


async def test_a_login_is_renewed_once_however_many_requests_use_it(door, skip_ahead, monkeypatch):
    gate = await door({"ana": "one"})
    await gate.who("ana", "one")
    reads, read = [], LoginCounters.read
    monkeypatch.setattr(LoginCounters, "read", lambda *given: reads.append(given) or read(*given))
    skip_ahead(FILE_REMEMBER_SECONDS * 0.86)
    await asyncio.gather(*(gate.who("ana", "one") for _ in range(100)))
    await renewals_finished()
    assert len(reads) == 1


async def test_a_reload_hashes_only_what_changed(door, scratch, hashed):
    gate = await door({"ana": "one", "ben": "two"})
    await gate.who("ana", "one")
    await gate.who("ben", "two")
    (scratch / "users").write_text(htpasswd({"ana": "one", "ben": "new"}))
    gate.authenticator.reload()
    assert await gate.outcome("ana", "one") == "ana"
    assert await gate.outcome("ben", "two") == "bad_credentials"
    assert hashed == ["one", "two", "two"]


async def test_slow_hashes_hold_up_no_known_login_and_do_not_pile_up(door, monkeypatch):
    gate = await door({"ana": "one"})
    await gate.who("ana", "one")
    release = threading.Event()
    monkeypatch.setattr(thread_pool, "MAX_WAITING", 3)
    monkeypatch.setattr(hashes, "verify", lambda *_: not release.wait(60))
    guesses = [
        asyncio.create_task(gate.outcome("ana", str(n), ip=f"192.0.2.{n}")) for n in range(2, 6)
    ]
    try:
        [first], _ = await asyncio.wait(guesses, return_when=asyncio.FIRST_COMPLETED)
        assert first.result() == "overloaded"
        assert await gate.outcome("ana", "one") == "ana"
    finally:
        release.set()
    assert "ana" not in await asyncio.gather(*guesses)


async def test_a_caller_who_leaves_does_not_cancel_the_others(door):
    gate = await door({"ana": "one"})
    first, second = (asyncio.create_task(gate.outcome("ana", "one")) for _ in range(2))
    await asyncio.sleep(0)
    first.cancel()
    assert await second == "ana"


def test_memory_is_bounded_and_reading_does_not_extend_it(skip_ahead):
    memory = TtlCache(size=2)
    for key in "abc":
        memory.put(key, key, 100)
    skip_ahead(60)
    assert [memory.get(key) for key in "abc"] == [None, "b", "c"]
    skip_ahead(60)
    assert memory.get("c") is None
