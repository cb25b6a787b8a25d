"""Guessing is slowed down, and nobody is locked out by a stranger."""

import asyncio

from gateway.forwarding import Client
from gateway.identity.passwords.hashes import hash_password
from gateway.refusals import Refusal
from tests.identity.door import ELSEWHERE, HOME, until
from tests.support.client import basic

USERS = {"ana": "one", "ben": "two"}
LIMITS = {"per_account": 3, "per_address": 5}


async def guess(gate, name, count, **request):
    return [await gate.outcome(name, f"guess{n}", **request) for n in range(count)]


async def test_at_the_limit_even_the_right_password_waits(door):
    gate = await door(USERS, throttle=LIMITS)
    await gate.who("ana", "one")
    assert await guess(gate, "ana", 4) == ["bad_credentials"] * 3 + ["throttled"]
    refusal = await gate.refusal("ana", "one")
    assert refusal.status == 429
    assert 200 < int(refusal.headers["Retry-After"]) <= 300
    assert await gate.outcome("ben", "two") == "ben"


async def test_a_stranger_locks_nobody_out_and_gains_nothing_from_her_login(door):
    gate = await door(USERS, throttle=LIMITS)
    await guess(gate, "ana", 10, ip=ELSEWHERE)
    assert await gate.outcome("ana", "one") == "ana"
    assert await gate.outcome("ana", "one", ip=ELSEWHERE) == "throttled"


async def test_an_address_over_its_limit_keeps_its_usual_accounts(door):
    gate, replica = await door(USERS, throttle=LIMITS), await door(USERS, throttle=LIMITS)
    await gate.who("ana", "one")
    for n in range(5):
        assert await gate.outcome(f"user{n}", "spring") == "bad_credentials"
    assert await replica.outcome("ben", "two") == "throttled"
    assert await replica.outcome("ana", "one") == "ana"


async def test_a_stale_password_or_a_probe_blocks_nobody(door):
    gates = [await door(USERS, throttle=LIMITS) for _ in range(4)]
    for gate in gates * 3:
        assert await gate.outcome("ana", "stale") == "bad_credentials"
        assert await gate.outcome("Bearer") is None
    assert await gates[0].outcome("ana", "one") == "ana"


async def test_guesses_sent_together_hardly_pass_the_limit(door):
    gate = await door(USERS, throttle=LIMITS)
    await gate.who("ana", "one")
    outcomes = await asyncio.gather(*(gate.outcome("ana", str(n)) for n in range(50)))
    assert 3 <= outcomes.count("bad_credentials") <= 6
    assert await gate.outcome("ana", "one") == "throttled"


async def test_a_remembered_password_cannot_be_found_by_overtaking_the_count(door):
    gate = await door(USERS, throttle=LIMITS)
    await gate.who("ana", "one")
    guesses = [asyncio.create_task(gate.outcome("ana", str(n))) for n in range(50)]
    for _ in range(3):
        await asyncio.sleep(0)
    assert await gate.outcome("ana", "one") == "throttled"
    await asyncio.gather(*guesses)


async def test_an_ipv6_network_is_one_address(door):
    gate = await door(USERS, throttle=LIMITS)
    for n in range(3):
        await gate.outcome("ana", f"guess{n}", ip=f"2001:db8::{n}")
    assert await gate.outcome("ana", "one", ip="2001:db8::ffff") == "throttled"
    assert await gate.outcome("ana", "one", ip="2001:db8:0:1::1") == "ana"


async def test_the_wait_ends(door):
    gate = await door(USERS, throttle={"per_account": 1, "window": 1})
    assert await gate.outcome("ana", "guess") == "bad_credentials"

    async def let_in():
        return await gate.outcome("ana", "one") == "ana"

    await until(let_in)


async def test_with_redis_down_logins_work_and_guesses_are_still_counted(door, redis):
    gate = await door(USERS, throttle=LIMITS)
    redis.kill()
    try:
        assert await gate.outcome("ben", "two") == "ben"
        assert (await guess(gate, "ana", 4))[-1] == "throttled"
    finally:
        redis.start()


async def test_folder_passwords(door):
    gate = await door(USERS, throttle=LIMITS)
    here, there = hash_password("here"), hash_password("there")

    async def unlock(*credential, **request):
        identity = await gate.who(*credential, **request)
        client = Client(HOME, "http", "files.example")
        try:
            return await gate.authenticator.try_folder_password(
                identity, client, [here], [here, there]
            )
        except Refusal as refusal:
            return refusal.status

    assert (await gate.who("Guest", "here")).name is None
    assert await unlock("guest", "here") == {here}
    assert await unlock("guest", "there") == set()
    assert await unlock("ana", "one", headers={"X-Folder-Password": "here"}) == {here}
    assert await unlock("ana", "one", headers={"X-Folder-Password": "no"}) == set()
    assert [await unlock("guest", f"guess{n}") for n in range(4)] == [401, 401, 401, 429]
    assert await unlock("guest", "here") == 429


async def test_both_readings_of_a_password_are_one_attempt(door):
    gate = await door({"ana": "Ã©x", "ben": "éx", "zoÃ«": "pw"}, throttle={"per_account": 3})
    assert await gate.outcome(basic("ben", "éx")) == "ben"
    assert await gate.outcome(basic("zoÃ«", "pw", "cp1252")) == "zoÃ«"
    for number in range(2):
        assert await gate.outcome("ana", f"é{number}") == "bad_credentials"
    assert await gate.outcome(basic("ana", "Ã©x", "cp1252")) == "ana"
    assert await gate.outcome("ana", "é2") == "bad_credentials"
    assert await gate.outcome("ana", "é3") == "throttled"


async def test_both_readings_of_a_name_share_its_limit(door):
    gate = await door({"zoÃ«": "pw"}, throttle={"per_account": 2})
    assert await gate.outcome(basic("zoÃ«", "one", "cp1252")) == "bad_credentials"
    assert await gate.outcome(basic("zoÃ«", "two")) == "bad_credentials"
    assert await gate.outcome(basic("zoÃ«", "pw", "cp1252")) == "throttled"


async def test_both_readings_of_a_folder_password_are_one_attempt(door):
    gate, stored = await door(USERS, throttle={"per_account": 3}), hash_password("Ã©x")

    async def unlock(*credential, **request):
        identity = await gate.who(*credential, **request)
        client = Client(HOME, "http", "files.example")
        return await gate.authenticator.try_folder_password(identity, client, [stored], [stored])

    for number in range(2):
        assert await unlock(headers={"X-Folder-Password": f"é{number}"}) == set()
    assert await unlock(basic("guest", "Ã©x", "cp1252")) == {stored}
    assert await unlock(headers={"X-Folder-Password": "Ã©x".encode("cp1252").decode()}) == {stored}
