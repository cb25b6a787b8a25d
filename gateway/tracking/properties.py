"""Dead properties go along with content, and end with it (RFC 4918 9.7.1, 9.8.2 and 9.9.1).

An upload over a file leaves them, but not the modification time that a client had set.
"""

import time
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from gateway.dav.validators import SetTime
from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.store.files.entries import Spelling
from gateway.store.journal import Outcome, Step
from gateway.store.properties import PropertyRecord, PropertyStore
from gateway.store.redis.client import unavailable
from gateway.tracking.write import Write
from gateway.upstream.probes import Kind

# A file that the backend dates this soon after we staged its write is taken for that write's.
_LANDING = 300


class Quota(NamedTuple):
    """In bytes, as the store holds the records."""

    file: int
    user: int


def over_quota(message: str, setting: str, limit: int) -> Refusal:
    return Refusal(Reason.OVER_QUOTA, message, detail=f"more than limits.{setting} ({limit:,})")


def arriving_time(seconds: int, size: int | None) -> SetTime:
    """For content that the backend has yet to date."""
    return SetTime(seconds, size, int(time.time()) + _LANDING)


async def steps(write: Write, properties: PropertyStore) -> AsyncIterator[list[Step]]:
    async def removing(end: int, path: Segments) -> AsyncIterator[list[Step]]:
        async for page in properties.within(path, write.spelling(path)):
            yield [Step(end, "properties", old=member) for member, _ in page]

    for end, path, replaces in write.arrivals[:1]:
        uploaded = write.source is None and not write.is_folder
        if uploaded and replaces is Kind.FILE:
            yield await _rewritten(write, path, properties)
            continue
        async for some in removing(end, path):
            yield some
        if uploaded:
            yield _replacing([], _timed(write, PropertyRecord(path, write.payer, {})))
        elif write.source is not None:
            async for some in _following(write, write.source, path, properties):
                yield some
    if write.vacated is not None:
        async for some in removing(write.departure, write.vacated):
            yield some


async def _rewritten(write: Write, path: Segments, properties: PropertyStore) -> list[Step]:
    found = await properties.at([path], write.spelling(path))
    record = found.record(path) or PropertyRecord(path, write.payer, {})
    return _replacing(found.members(path), _timed(write, record))


def _timed(write: Write, record: PropertyRecord) -> PropertyRecord:
    """One that stands for no file makes Windows' own property show the backend's time."""
    lapsed = record.set_time._replace(until=0) if record.set_time and record.values else None
    return record._replace(set_time=write.set_time or lapsed)


def _replacing(old: list[bytes], record: PropertyRecord) -> list[Step]:
    new = record.encode()
    if old == [new][: bool(new)]:
        return []
    return [*(Step(0, "properties", old=each) for each in old), Step(0, "properties", new=new)]


async def _following(
    write: Write, source: Segments, target: Segments, properties: PropertyStore
) -> AsyncIterator[list[Step]]:
    """A copy is charged to whoever makes it. One that does not fit is refused, not stripped."""
    copies = write.vacated is None
    room = write.quota - await properties.usage(write.payer) if copies else 0
    async for page in properties.within(source, write.spelling(source)):
        arriving = []
        for _, record in page:
            if record is not None and not (write.shallow and len(record.path) > len(source)):
                record = record._replace(path=target + record.path[len(source) :])
                record = record._replace(payer=write.payer) if copies else record
                if write.rewrites and record.set_time and record.set_time.until:
                    record = record._replace(set_time=arriving_time(*record.set_time[:2]))
                arriving.append(record.encode())
        if copies and arriving and (room := room - sum(map(len, arriving))) < 0:
            message = "You have no room for copies of the properties here."
            raise over_quota(message, "user_properties", write.quota)
        yield [Step(0, "properties", new=member) for member in arriving]


async def change(
    store: Store,
    ticket: int,
    path: Segments,
    spelling: Spelling,
    quota: Quota,
    edit: Callable[[PropertyRecord], PropertyRecord],
) -> None:
    """Under a `ticket` that holds `path`, and which this finishes. `edit` names the payer. A record
    that shrinks always fits."""
    outcome = Outcome.UNDONE
    try:
        found = await store.properties.at([path], spelling)
        old = found.record(path) or PropertyRecord(path, "", {})
        new = edit(old)
        before, after = len(old.encode()), len(new.encode())
        if after > max(before, quota.file):
            message = "A file has no room for so many properties."
            raise over_quota(message, "file_properties", quota.file)
        growth = after - (before if old.payer == new.payer else 0)
        if growth > 0 and await store.properties.usage(new.payer) + growth > quota.user:
            if after > before:
                raise over_quota("You have set too many properties.", "user_properties", quota.user)
            new = new._replace(payer=old.payer)
        if staged := _replacing(found.members(path), new):
            await store.journal.stage(ticket, staged)
        outcome = Outcome.DONE
    finally:
        finished = await store.journal.finish(ticket, outcome)
    if not finished:
        raise unavailable("the properties may not have been stored")
