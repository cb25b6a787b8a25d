"""Write a backup that shows the store at one moment, while gateways go on using it."""

import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import BinaryIO

from gateway.refusals import Refusal
from gateway.store.backup import keyspace
from gateway.store.backup.archive import ArchiveItem, ArchiveWriter
from gateway.store.backup.keyspace import COLLECTIONS, HASHES, KINDS, SETS, Counts
from gateway.store.redis.client import RedisClient, unavailable
from gateway.store.redis.durable_state import DurableState, guarded

PAGE = 1000

_POSITION = guarded(
    keyspace.LUA
    + f"""
if ARGV[1] == 'copy' then
  for n, collection in ipairs(collections) do
    redis.call('COPY', collection, copies[n])
    redis.call('EXPIRE', copies[n], {keyspace.COPY_SECONDS})
  end
end
local at = redis.call('HMGET', meta, 'epoch', 'revision')
return {{at[1] or '', at[2] or 0, sizes(collections), expiries()}}
""",
    ["accounts", "properties"],
)


async def write_backup(durable: DurableState, file: BinaryIO) -> Counts:
    """A file read across a move could miss a mark at both ends. So if anything changes while we
    read, we start again from copies, which cost Redis a pause and memory."""
    copies, client = keyspace.copies(secrets.token_hex(8)), durable.client

    async def position(action: str) -> tuple[str, int, Counts]:
        epoch, revision, sizes, expiries = await durable.read(
            _POSITION, action, keys=copies, timeout=keyspace.PATIENCE
        )
        return epoch.decode(), int(revision), keyspace.counts(sizes, expiries)

    epoch, revision, expected = await position("look")
    written = await _write(client, COLLECTIONS, file, epoch, revision, expected)
    if (await position("look"))[:2] != (epoch, revision):
        try:
            epoch, revision, expected = await position("copy")
            written = await _write(client, copies, file, epoch, revision, expected)
        finally:
            with suppress(Refusal):
                await client.command("UNLINK", *map(client.key, copies))
    else:
        expected["accounts"] = written["accounts"]  # logins add these with no new revision
    if written != expected:
        raise unavailable("part of the store vanished during the export")
    return written


async def _write(
    client: RedisClient,
    keys: Sequence[str],
    file: BinaryIO,
    epoch: str,
    revision: int,
    held: Counts,
) -> Counts:
    writer, written = ArchiveWriter(), dict.fromkeys(KINDS, 0)
    file.seek(0)
    file.truncate()
    created = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    file.write(writer.header(created, epoch, revision, held))
    for collection, key in zip(COLLECTIONS, keys, strict=True):
        read = _scanned_items if collection in (*HASHES, *SETS) else _sorted_items
        async for item in read(client, collection, client.key(key)):
            try:
                file.write(writer.item(item))
            except (ValueError, TypeError):
                raise unavailable(f"a record in {client.key(collection)} is damaged") from None
            written[item.kind] += 1
    file.write(writer.end())
    return written


async def _sorted_items(
    client: RedisClient, collection: str, key: str
) -> AsyncIterator[ArchiveItem]:
    start = b"-"
    while page := await client.command(
        "ZRANGEBYLEX", key, start, "+", "LIMIT", 0, PAGE, timeout=keyspace.PATIENCE
    ):
        for member in page:
            yield ArchiveItem(collection, member)
        start = b"(" + page[-1]


async def _scanned_items(
    client: RedisClient, collection: str, key: str
) -> AsyncIterator[ArchiveItem]:
    command, width = ("HSCAN", 2) if collection in HASHES else ("SSCAN", 1)
    cursor, seen = None, set()  # a scan may give a member twice
    while cursor != b"0":
        cursor, page = await client.command(
            command, key, cursor or 0, "COUNT", PAGE, timeout=keyspace.PATIENCE
        )
        for n in range(0, len(page), width):
            if page[n] not in seen:
                seen.add(page[n])
                yield ArchiveItem(collection, *page[n : n + width])
