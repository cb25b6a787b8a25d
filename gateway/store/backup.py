"""Write a backup that shows the store at one moment, while gateways go on using it."""

import secrets
from collections.abc import AsyncIterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import BinaryIO

from gateway.refusals import Refusal
from gateway.store import parts
from gateway.store.archive import Item, Writer
from gateway.store.ledger import Ledger, guarded
from gateway.store.link import Link, unavailable
from gateway.store.parts import HASHES, PARTS, Counts

PAGE = 1000

_POSITION = guarded(
    parts.LUA
    + f"""
if ARGV[1] == 'copy' then
  for n, part in ipairs(parts) do
    redis.call('COPY', part, copies[n])
    redis.call('EXPIRE', copies[n], {parts.COPY_SECONDS})
  end
end
local at = redis.call('HMGET', meta, 'epoch', 'revision')
return {{at[1] or '', at[2] or 0, sizes(parts)}}
""",
    ["accounts"],
)


async def export(ledger: Ledger, file: BinaryIO) -> Counts:
    """A file read across a move could miss a mark at both ends. So if anything changes while we
    read, we start again from copies, which cost Redis a pause and memory."""
    copies, link = parts.copies(secrets.token_hex(8)), ledger.link

    async def position(action: str) -> tuple[str, int, Counts]:
        epoch, revision, sizes = await ledger.read(
            _POSITION, action, keys=copies, timeout=parts.PATIENCE
        )
        return epoch.decode(), int(revision), parts.counts(sizes)

    epoch, revision, expected = await position("look")
    written = await _write(link, PARTS, file, epoch, revision)
    if (await position("look"))[:2] != (epoch, revision):
        try:
            epoch, revision, expected = await position("copy")
            written = await _write(link, copies, file, epoch, revision)
        finally:
            with suppress(Refusal):
                await link.command("UNLINK", *map(link.key, copies))
    else:
        expected["accounts"] = written["accounts"]  # logins add these with no new revision
    if written != expected:
        raise unavailable("part of the store vanished during the export")
    return written


async def _write(
    link: Link, keys: Sequence[str], file: BinaryIO, epoch: str, revision: int
) -> Counts:
    writer, written = Writer(), dict.fromkeys(PARTS, 0)
    file.seek(0)
    file.truncate()
    file.write(writer.header(f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", epoch, revision))
    for part, key in zip(PARTS, keys, strict=True):
        read = _sorted_items if part in ("owners", "marks") else _scanned_items
        async for item in read(link, part, link.key(key)):
            try:
                file.write(writer.item(item))
            except (ValueError, TypeError):
                raise unavailable(f"a record in {link.key(part)} is damaged") from None
            written[part] += 1
    file.write(writer.end())
    return written


async def _sorted_items(link: Link, part: str, key: str) -> AsyncIterator[Item]:
    start = b"-"
    while page := await link.command(
        "ZRANGEBYLEX", key, start, "+", "LIMIT", 0, PAGE, timeout=parts.PATIENCE
    ):
        for member in page:
            yield Item(part, member)
        start = b"(" + page[-1]


async def _scanned_items(link: Link, part: str, key: str) -> AsyncIterator[Item]:
    command, width = ("HSCAN", 2) if part in HASHES else ("SSCAN", 1)
    cursor, seen = None, set()  # a scan may give a member twice
    while cursor != b"0":
        cursor, page = await link.command(
            command, key, cursor or 0, "COUNT", PAGE, timeout=parts.PATIENCE
        )
        for n in range(0, len(page), width):
            if page[n] not in seen:
                seen.add(page[n])
                yield Item(part, *page[n : n + width])
