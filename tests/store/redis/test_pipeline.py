"""Many callers share one connection, and each gets their own reply or a clear failure."""

import asyncio

import pytest

from gateway.refusals import Refusal
from gateway.store.redis.client import Script
from gateway.store.redis.coalescing import Coalesced

ECHO = Script((), "if ARGV[1] == '7' then return redis.error_reply('seven') end return ARGV[1]")


async def test_each_caller_gets_their_own_reply_in_one_round_trip(store):
    client = store.durable.client
    await client.run(ECHO, "loaded")

    async def reads():
        return int(
            (await client.command("INFO", "stats"))
            .partition(b"total_reads_processed:")[2]
            .split()[0]
        )

    before = await reads()
    calls = [asyncio.create_task(client.run(ECHO, n)) for n in range(100)]
    await asyncio.sleep(0)
    calls[3].cancel()
    replies = await asyncio.gather(*calls, return_exceptions=True)
    assert await reads() - before < 20
    assert [type(replies[n]) for n in (3, 7)] == [asyncio.CancelledError, Refusal]
    assert all(replies[n] == b"%d" % n for n in range(100) if n not in (3, 7))


async def test_a_late_reply_goes_to_nobody_else(store):
    client = store.durable.client
    await client.command("CLIENT", "PAUSE", 200)
    with pytest.raises(Refusal):
        await client.run(ECHO, "late", timeout=0.02)
    assert await client.run(ECHO, "next") == b"next"


async def test_a_cut_connection_fails_its_calls_and_repeats_none(store, other):
    client, key = store.durable.client, store.durable.client.key("count")
    own = await client.command("CLIENT", "ID")
    calls = [
        client.command("INCR", key),
        client.command("CLIENT", "KILL", "ID", own, "SKIPME", "no"),
        client.command("INCR", key),
    ]
    replies = await asyncio.gather(*calls, return_exceptions=True)
    assert (replies[0], type(replies[2])) == (1, Refusal)
    assert await client.command("GET", key) == b"1"


async def test_a_posted_command_comes_before_the_next(store):
    client = store.durable.client
    client.post("SET", client.key("posted"), "caf\udce9")
    assert await client.command("GET", client.key("posted")) == b"caf\xed\xb3\xa9"


async def test_nobody_is_given_an_answer_from_before_they_asked():
    runs, go_on = [], asyncio.Event()

    async def work():
        runs.append(number := len(runs))
        await go_on.wait()
        return number

    ask = Coalesced(work)
    together = [ask(), ask(), ask()]
    await asyncio.sleep(0)
    later = ask()
    together.pop().cancel()
    go_on.set()
    assert await asyncio.gather(*together, later) == [0, 0, 1]


async def test_a_ready_write_yields_to_exclusive_holds_and_turns(store, other):
    path = ("Folder", "a")
    async with other.leases.hold(("folder", "A"), "user:ben", exclusive=True):
        assert await store.leases.take_all(path, "user:ana") is None
    async with other.leases.turn(path, exclusive=True):
        hold, turn = await store.leases.take_all(path, "user:ana")
        assert turn is None
        store.leases.release(hold)
    await other.leases.open_window(path, "user:ben", 60)
    taken = await store.leases.take_all(path, "user:ana")
    assert await other.leases.windows(path[:-1], "user:ben") == frozenset()
    with pytest.raises(Refusal):
        async with other.leases.hold(path, "user:ben", exclusive=True):
            pass
    store.leases.release(*taken)
    async with other.leases.hold(path, "user:ben", exclusive=True) as alone:
        assert not alone.lost


async def test_a_ready_write_is_held_in_a_full_store_and_never_by_a_failed_call(store, other):
    client, path = store.durable.client, ("a",)
    await client.command("CLIENT", "PAUSE", int(client.timeout * 1000) + 200)
    assert await store.leases.take_all(path, "user:ana") is None
    await other.leases.windows((), "user:ben")  # until the pause is over
    await client.check()
    await client.command("CONFIG", "SET", "maxmemory", 1)
    _, turn = await store.leases.take_all(path, "user:ana")
    assert turn.locks_generation is not None
    assert await client.command("ZCARD", client.key(turn.key)) == 1
