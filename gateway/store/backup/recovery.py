"""What an operator does about a store that has lost data: look, then restore or accept the loss.

Only these steps pass by the guard of `durable_state`. Both remedies begin a new epoch, declared
later than any before, which every gateway takes up by itself.
"""

import dataclasses
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from itertools import islice

from gateway.problems import Mistake
from gateway.refusals import Refusal
from gateway.store import journal_scripts, properties
from gateway.store.backup import keyspace
from gateway.store.backup.archive import ArchiveItem, ArchiveReader
from gateway.store.backup.keyspace import COLLECTIONS, HASHES, KINDS, SETS, Counts
from gateway.store.redis.client import NOW, RedisClient, Script
from gateway.store.redis.durable_state import DURABLE, SCHEMA, DurableState
from gateway.store.redis.state_dir import Snapshot
from gateway.store.rule_records import RuleRecord

BATCH = 1000
# No write of the old epoch, finished or not, may share its number with a new one.
LEAP = 1_000_000

_SURVEY = Script(("meta", *COLLECTIONS), keyspace.LUA + "return {sizes(collections), expiries()}")
_STAGE = Script(
    (),
    f"""
redis.call(ARGV[1], KEYS[1], unpack(ARGV, 2))
redis.call('EXPIRE', KEYS[1], {keyspace.COPY_SECONDS})
""",
)
_DECLARE = Script(
    ("meta", *COLLECTIONS, *journal_scripts.KEYS, "rule_log", "property_usage"),
    keyspace.LUA
    + NOW
    + properties.CHARGING
    + f"""
local mode, epoch, revision, declared = ARGV[1], ARGV[2], tonumber(ARGV[3]), tonumber(ARGV[4])
local m = redis.call('HMGET', meta, 'schema', 'revision', 'declared')
local function held() return redis.call('EXISTS', {", ".join(DURABLE)}) end
if m[1] and m[1] ~= '{SCHEMA}' then return 'schema' end
if mode == 'fill' and held() + redis.call('EXISTS', properties) > 0 then return 'occupied' end
for n, copy in ipairs(copies) do
  if size(copy) ~= tonumber(ARGV[4 + n]) then return 'incomplete' end
end
redis.call('HSET', meta, 'schema', '{SCHEMA}', 'epoch', epoch, 'keys', epoch, 'snapshot', epoch,
  'revision', string.format('%d', math.max(revision, tonumber(m[2] or 0)) + {LEAP}),
  'declared', string.format('%d', math.max(now, declared + 1, tonumber(m[3] or 0) + 1)))
for n, collection in ipairs(collections) do
  local copy = copies[n]
  if mode ~= 'merge' then
    redis.call('UNLINK', collection)
    if size(copy) > 0 then
      redis.call('RENAME', copy, collection)
      redis.call('PERSIST', collection)
    end
  elseif collection == disabled then
    redis.call('SUNIONSTORE', collection, collection, copy)
  elseif collection == rules then
    local found = redis.call('HGETALL', copy)
    for at = 1, #found, 2 do redis.call('HSETNX', collection, found[at], found[at + 1]) end
  end
end
if mode ~= 'merge' then redis.call('UNLINK', {", ".join(journal_scripts.KEYS)}) end
redis.call('UNLINK', rule_log, property_usage)
for at = 0, size(properties) - 1, 1000 do
  for _, record in ipairs(redis.call('ZRANGE', properties, at, at + 999)) do charge(record, 1) end
  redis.call('HSET', meta, 'properties', epoch)
end
if redis.call('EXISTS', owners, marks) > 0 then redis.call('HSET', meta, 'files', 1) end
redis.call('HSET', meta, 'parts', held())
redis.call('HDEL', meta, 'lost')
return 'ok'
""",
)


async def survey(client: RedisClient) -> Counts:
    """What the store holds, whether or not that is all that it should."""
    return keyspace.counts(*await client.run(_SURVEY))


async def restore(durable: DurableState, backup: ArchiveReader, *, replace: bool) -> Counts:
    """All or nothing: the backup is put beside the store's keys, and then takes their place."""
    async with _staged(durable.client, backup.items()) as (copies, staged):
        mode = "replace" if replace else "fill"
        await _declare(durable, mode, backup.header.revision, copies, staged)
    return staged


async def reset(durable: DurableState) -> Counts:
    """Accept the store as it is. Denials, disabled accounts and expiries are put back from the
    snapshot: however old that is, they can open nothing. Returns how many."""
    client = durable.client
    snapshot = durable.snapshot if durable.state == "lost" else Snapshot()
    items = [ArchiveItem("disabled", name.encode()) for name in snapshot.disabled]
    for record in snapshot.rules.records.values():
        if record.allows or record.suspended_by:
            continue
        held = await client.command("HGET", client.key("rules"), record.rule.id)
        if held == record.text:
            continue
        # The rule has moved, and there is no telling which of the two places is the later.
        name = f"{record.rule.id}+{secrets.token_hex(4)}" if held else record.rule.id
        denial = RuleRecord(dataclasses.replace(record.rule, id=name))
        items.append(ArchiveItem("rules", name.encode(), denial.text))
    async with _staged(client, items) as (copies, staged):
        await _declare(durable, "merge", 0, copies, staged)
    return staged


@asynccontextmanager
async def _staged(
    client: RedisClient, items: Iterable[ArchiveItem]
) -> AsyncIterator[tuple[list[str], Counts]]:
    copies, staged = keyspace.copies(secrets.token_hex(8)), dict.fromkeys(KINDS, 0)
    rest = iter(items)
    try:
        while batch := list(islice(rest, BATCH)):
            words: dict[str, list[bytes]] = defaultdict(list)
            for item in batch:
                words[item.collection] += _words(item)
                staged[item.kind] += 1
            for collection, arguments in words.items():
                add = "SADD" if collection in SETS else "ZADD"
                command = "HSET" if collection in HASHES else add
                copy = copies[COLLECTIONS.index(collection)]
                await client.run(
                    _STAGE, command, *arguments, keys=[copy], timeout=keyspace.PATIENCE
                )
        yield copies, staged
    finally:
        with suppress(Refusal):
            await client.command("UNLINK", *map(client.key, copies))


def _words(item: ArchiveItem) -> list[bytes]:
    if item.collection in HASHES:
        return [item.name, item.value]
    return [item.name] if item.collection in SETS else [b"0", item.name]


async def _declare(
    durable: DurableState, mode: str, revision: int, copies: Sequence[str], staged: Counts
) -> None:
    known = durable.witness
    arguments = mode, secrets.token_hex(8), max(revision, known.revision), known.declared
    outcome = await durable.client.run(
        _DECLARE,
        *arguments,
        *keyspace.sizes(staged),
        keys=copies,
        replicated=True,
        timeout=keyspace.PATIENCE,
    )
    if outcome == b"schema":
        raise Mistake("the store was written by a newer davgate", "upgrade davgate")
    if outcome == b"occupied":
        hint = "add --replace to discard it; `davgate store status` shows what is in it"
        raise Mistake("the store is not empty", hint)
    if outcome == b"incomplete":
        message = "the backup contains a record twice, or Redis has lost some that it was sent"
        raise Mistake(message, "nothing was changed; see `davgate store status` for warnings")
    await durable.poll()
    await durable.save()
