"""Holds, upload windows and the other short-lived records."""

from contextlib import AsyncExitStack

import pytest

from gateway.refusals import Reason
from gateway.store import leases, recent_refusals, text_cache
from tests.store.samples import refused, until

FILE = ("in", "Report")


@pytest.fixture(autouse=True)
def _impatient(monkeypatch):
    monkeypatch.setattr(leases, "PATIENCE", 0)


async def released(*stores):
    """Nobody waits for a shared lease's release, but it goes before the next call."""
    for each in stores:
        await each.leases.windows((), "anyone")


@pytest.mark.parametrize(("first", "second"), [(True, True), (True, False), (False, True)])
async def test_an_exclusive_hold_is_alone_in_any_spelling(store, other, first, second):
    async with store.leases.hold(FILE, "ana", exclusive=first):
        with refused(Reason.BUSY_PATH):
            async with other.leases.hold(("IN", "report"), "ben", exclusive=second):
                pass
    await released(store)
    async with other.leases.hold(FILE, "ben", exclusive=second) as hold:
        assert not hold.lost


async def test_shared_holds_go_together_and_leave_nothing(store, other, redis):
    async with AsyncExitStack() as stack:
        for each in (store, other):
            await stack.enter_async_context(each.leases.hold(FILE, "ana", exclusive=False))
        assert redis.call("ZCARD", *redis.call("KEYS", "*")) == 2
    await released(store, other)
    assert redis.call("DBSIZE") == 0


async def test_a_hold_that_is_not_renewed_lapses_and_its_holder_knows(store, other, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(leases, "LIFETIME", 0.05)
        async with store.leases.hold(FILE, "ana", exclusive=True) as hold:

            async def taken_over():
                async with other.leases.hold(FILE, "ben", exclusive=True):
                    return True

            await until(taken_over)
            assert hold.lost


async def test_a_hold_that_redis_forgot_is_lost_at_its_renewal(store, redis):
    async with store.leases.hold(FILE, "ana", exclusive=True) as hold:
        await store.leases.renew()
        assert not hold.lost
        redis.empty()
        await store.leases.renew()
        assert hold.lost


async def test_without_redis_only_an_exclusive_hold_is_refused(store, redis):
    await store.leases.open_window(FILE, "ana", 60)
    redis.kill()
    async with store.leases.hold(FILE, "ana", exclusive=False) as hold:
        assert not hold.lost
    with refused(Reason.STORE_UNAVAILABLE):
        async with store.leases.hold(FILE, "ana", exclusive=True):
            pass
    assert await store.leases.windows(("in",), "ana") == set()


async def test_a_window_is_its_creators_alone_and_ends(store, other):
    await store.leases.open_window(FILE, "ana", 60)
    await store.leases.open_window(("in", "brief"), "ana", 0.05)
    await store.leases.open_window(("in", "sub", "é"), "ana", 60)
    assert await other.leases.windows(("in",), "ben") == set()
    assert await other.leases.windows(("in", "sub"), "ana") == {"é"}

    async def one_left():
        return await other.leases.windows(("in",), "ana") == {"Report"}

    await until(one_left)


async def test_windows_close_at_and_below_a_path(store):
    for path, creator in [(FILE, "ana"), (FILE, "ben"), (("inner", "x"), "ana")]:
        await store.leases.open_window(path, creator, 60)
    await store.leases.close_window(("IN",), unless="ben")
    assert await store.leases.windows(("in",), "ana") == set()
    assert await store.leases.windows(("in",), "ben") == {"Report"}
    assert await store.leases.windows(("inner",), "ana") == {"x"}


async def test_the_latest_refusals_are_shared_and_bounded(store, other, redis):
    for number in range(recent_refusals.KEPT + 100):
        store.refusals.push(b'{"n": %d}' % number, f"id{number}")
        if number % 100 == 99:
            await store.refusals.flush()
    assert await other.refusals.recent(2) == [{"n": 2099}, {"n": 2098}]
    assert await other.refusals.find("id200") == {"n": 200}
    assert await other.refusals.find("id20") is None
    assert redis.call("LLEN", "{davgate}:refusals") == recent_refusals.KEPT


async def test_a_text_is_the_latest_or_none(store, other, redis):
    await store.texts.put("a", b"one")
    assert await other.texts.get("a") == b"one"
    await store.texts.put("a", bytes(text_cache.LARGEST + 1))
    assert await other.texts.get("a") is None
    redis.kill()
    await store.texts.put("a", b"two")
    assert await store.texts.get("a") is None
