import io
import json
from hashlib import sha256

import pytest

from gateway.config.store import StoreSettings
from gateway.problems import Mistake
from gateway.refusals import Reason
from gateway.store.backup import dump, recovery
from gateway.store.backup.archive import ArchiveReader
from gateway.store.backup.keyspace import COLLECTIONS
from gateway.store.connect import open_store
from tests.store.samples import (
    begin,
    facts,
    fill,
    key,
    move,
    put,
    refused,
    rule_paths,
    set_property,
    until,
)


async def export(store):
    file = io.BytesIO()
    await dump.write_backup(store.durable, file)
    return file.getvalue()


async def restore(store, data, replace=False):
    return await recovery.restore(store.durable, ArchiveReader(io.BytesIO(data)), replace=replace)


def contents(redis, prefix="davgate"):
    """Every key but `meta`, as Redis itself lists it."""
    readers = {
        b"hash": ["HGETALL"],
        b"set": ["SMEMBERS"],
        b"zset": ["ZRANGE", 0, -1],
        b"list": ("LRANGE", 0, -1),
    }
    found = {}
    for name in redis.call("KEYS", f"{{{prefix}}}:*"):
        command, *arguments = readers[redis.call("TYPE", name)]
        members = sorted(redis.call(command, name, *arguments))
        found[name.partition(b":")[2].decode()] = members, redis.call("TTL", name)
    del found["meta"]
    return found


def resealed(data):
    body = data[: data.rindex(b'{"sha256"')]
    return body + json.dumps({"sha256": sha256(body).hexdigest()}).encode() + b"\n"


async def test_a_backup_holds_all_that_the_store_does(store, redis, scratch, monkeypatch):
    monkeypatch.setattr(dump, "PAGE", 2)
    monkeypatch.setattr(recovery, "BATCH", 3)
    await fill(store)
    for name in "Résumé", 'a "b" {c}', "😀", "A", "a\\b", "a\n\x7f000a", "caf\udce9":
        await put(store, f"/b/{name}", "zoë", "protected")
        await set_property(store, ("b", name), "zoë", "blue")
    await begin(store, "/c", "ben", source="/b", is_folder=True)  # it never ends
    settings = StoreSettings.model_validate({"url": redis.url, "prefix": "copy"})
    async with open_store(settings, scratch / "copy") as copy:
        counts = await restore(copy, await export(store))
        assert counts == await recovery.survey(store.durable.client)
        assert contents(redis, "copy") == {
            collection: contents(redis)[collection]
            for collection in (*COLLECTIONS, "property_usage")
        }
        assert copy.rules.table.records == store.rules.table.records
        assert copy.files.in_use
        await put(copy, "/a/diary", "ben", "public")
        assert await facts(copy, "/a/diary") == {("ben", "public")}


async def test_a_move_during_the_export_cannot_hide_a_mark(store, other, redis, monkeypatch):
    monkeypatch.setattr(dump, "PAGE", 1)
    await put(store, "/m", "ana", "public")
    await put(store, "/z", "ana", "private")
    read, routes = dump._sorted_items, [(("a",), ("z",)), (("z",), ("a",))]

    async def read_across_a_move(client, collection, name):
        moved = collection != "marks"
        async for item in read(client, collection, name):
            yield item
            if not moved:
                moved = True
                await move(other, *routes.pop(), "ana")

    monkeypatch.setattr(dump, "_sorted_items", read_across_a_move)
    data = await export(store)
    assert not routes
    assert not redis.call("KEYS", "*copy*")
    await restore(store, data, replace=True)
    assert await facts(store, "/a") == {("ana", "private")}
    assert await facts(store, "/z") == {(None, "unset")}


async def test_an_import_ends_a_loss_on_every_replica(store, other, redis):
    await fill(store)
    data = await export(store)
    await other.durable.poll()
    redis.empty()
    await until(lambda: store.state == other.state == "lost")
    with refused(Reason.STORE_LOST):
        await export(store)
    await restore(store, data)
    assert await until(lambda: facts(other, "/a/diary")) == {("ana", "private")}
    assert await other.keys.get("k1") == key("k1")


async def test_an_import_overwrites_only_when_told_to(store, other, redis):
    empty = await export(store)
    await fill(store)
    await other.durable.poll()
    assert await other.keys.get("k1")
    before = contents(redis)
    with pytest.raises(Mistake, match="not empty"):
        await restore(store, empty)
    assert contents(redis) == before
    await restore(store, empty, replace=True)
    await other.durable.poll()
    assert (other.state, rule_paths(other), await other.keys.get("k1")) == ("up", {}, None)


async def test_a_bad_backup_changes_nothing(store, redis, monkeypatch):
    monkeypatch.setattr(recovery, "BATCH", 1)
    await fill(store)
    data, before = await export(store), contents(redis)
    lines = data.splitlines(keepends=True)
    cases = [
        (b"", "not a backup"),
        (b"[1]\n", "not a backup"),
        (b"REDIS0011\xfa\xff", "not a backup"),
        (data.replace(b'"version":1', b'"version":4'), "has version 4"),
        *((b"".join(lines[:n]), "cut short") for n in range(1, len(lines))),
        (data[:-20], "is damaged"),
        (data + data, "was changed"),
        (data.replace(b"private", b"public"), "was changed"),
        (b"".join(lines[:-3] + lines[-2:]), "was changed"),
        (resealed(b"".join(lines[:2] + lines[1:])), "twice"),
        (resealed(data.replace(b"private", b"secret")), "is damaged"),
        (resealed(data.replace(b'"diary"', rb'"a\nb"')), "is damaged"),
        (resealed(data.replace(b'"/a/hr"', b"7")), "is damaged"),
        (resealed(data.replace(b'"disabled":"eve"', b'"expiry":{"name":"eve"}')), "is damaged"),
        (resealed(data.replace(b'{"disabled"', b'{"banned"')), "is damaged"),
        (resealed(data.replace(b'"permissions":7', b'"permissions":"7"')), "line 2 "),
    ]
    for bad, message in cases:
        with pytest.raises(Mistake, match=message):
            await restore(store, bad, replace=True)
        assert contents(redis) == before


async def test_damaged_rules_and_marks_are_backed_up_as_gateways_read_them(store, redis):
    await fill(store)
    redis.call("ZADD", "{davgate}:marks", 0, "/junk\0\xff")
    redis.call("HSET", "{davgate}:rules", "junk", b"{\n\xff")
    await restore(store, await export(store), replace=True)
    assert await facts(store, "/junk") == {(None, "private"), (None, "unset")}
    assert rule_paths(store) == {"yes": "/a", "no": "/a/hr", "junk": None}


async def test_a_damaged_key_fails_the_export(store, redis):
    await fill(store)
    redis.call("HSET", "{davgate}:access_keys", "k1", "junk")
    with refused(Reason.STORE_UNAVAILABLE) as caught:
        await export(store)
    assert "{davgate}:access_keys is damaged" in caught.value.detail
