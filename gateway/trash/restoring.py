"""Brings an entry back: first what closed it, and then its content."""

import asyncio
import secrets
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import orjson

from gateway.paths import Segments, composed, fold_path, show, within
from gateway.policy.language.patterns import escape
from gateway.problems import Mistake, printable
from gateway.refusals import Reason, Refusal
from gateway.sharing import RuleBook
from gateway.store.connect import Store
from gateway.store.files.entries import Spelling
from gateway.store.journal import Outcome
from gateway.store.redis.durable_state import SPREAD
from gateway.store.rule_records import RuleRecord, StoredRule
from gateway.tracking.evidence import Case
from gateway.tracking.sightings import Sighting
from gateway.trash.catalogue import TrashItem
from gateway.trash.manifest import SavedState, read_state
from gateway.trash.state import restoring_steps, widenings
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.relocation import make_folder, succeeded
from gateway.upstream.session import BackendSession


async def restore(
    store: Store, book: RuleBook, item: TrashItem, *, minds_case: bool, wider: bool = False
) -> Segments:
    """Returns where it is now. Raises Mistake or Refusal, and the entry then stays.

    `minds_case` is what the policy declares. `wider` accepts shares that were made since.
    """
    folder, entry, path = item.folder, item.entry, item.path
    backend, mount = folder.backend, folder.backend.mount
    try:
        state = read_state(await folder.manifest(entry))
    except ValueError:
        path = None
    if path is None:
        url = mount.url(folder.place(entry), slash=False)
        hint = f"it is not known who could see it; its content is at {url}"
        raise Mistake(f"the manifest of {entry.id} is damaged", hint)
    store.durable.require()
    spelling = Spelling(mount.profile.folds_case, minds_case, len(mount.path))
    async with (
        store.leases.hold(folder.place(entry), "trash", exclusive=True),
        store.leases.hold(path, "trash", exclusive=True),
    ):
        await _require_free(backend, path)
        if not wider and (causes := await widenings(store, state, path, item.time, spelling)):
            message = f"{show(path)} may now be more open than it was, by {', '.join(causes[:5])}"
            raise Mistake(
                printable(message),
                "see `davgate rule list` and `davgate key list`, or add --wider to accept that",
            )
        top = await highest_missing(backend, path)
        if await book.restore(list(refusals(state, top))):
            await asyncio.sleep(SPREAD)
        await store.leases.close_window(top)
        await _bring_back(store, item, path, top, state, spelling)
        with suppress(Refusal):  # expiry removes what is left
            await folder.forget_if_empty(entry, path)
    return path


async def highest_missing(backend: BackendSession, path: Segments) -> Segments:
    for length in range(len(backend.mount.path) + 1, len(path)):
        if (kind := await what_is_at(backend, path[:length])) is Kind.MISSING:
            return path[:length]
        if kind is Kind.FILE:
            raise Refusal(
                Reason.CONFLICT, f"It belongs in {show(path[:length])}, which is now a file."
            )
    return path


async def _require_free(backend: BackendSession, path: Segments) -> None:
    if await what_is_at(backend, path) is not Kind.MISSING:
        message = f"Something else is at {show(path)}. Move that away first."
        raise Refusal(Reason.CONFLICT, message)


def saved_refusals(state: SavedState) -> Iterator[RuleRecord]:
    records = (RuleRecord.decode("", orjson.dumps(fields)) for fields in state.refusals)
    return (record for record in records if not record.allows and record.end > time.time())


def refusals(state: SavedState, path: Segments) -> Iterator[tuple[StoredRule, StoredRule]]:
    """Each rule as it was, and what is to stand in for it if it is gone. One that closed a whole
    folder above may have been removed on purpose, so it comes back for `path` alone."""
    for record in saved_refusals(state):
        rule = narrowed = record.rule
        is_above = not within(fold_path(record.anchor), fold_path(path))
        if is_above and record.path == escape(record.anchor) and rule.part("depth") is None:
            body = {key: value for key, value in rule.body.items() if key.lower() != "path"}
            narrowed = replace(rule, body={"path": escape(composed(path)), **body})
        yield rule, narrowed


async def _bring_back(
    store: Store,
    item: TrashItem,
    path: Segments,
    top: Segments,
    state: SavedState,
    spelling: Spelling,
) -> None:
    backend, journal = item.folder.backend, store.journal
    ticket = await journal.take([top])
    try:
        await _require_free(backend, path)
        case = Case(
            secrets.token_hex(16), "CLI", None, [top], Sighting(Kind.MISSING.name), None, None
        )
        if steps := await restoring_steps(store, state, path, top, spelling, ticket):
            await journal.stage(ticket, steps, case.encode())
    except BaseException:
        await journal.finish(ticket, Outcome.UNDONE)
        raise
    try:
        for length in range(len(top), len(path)):
            (await make_folder(backend, path[:length])).close()
        with await item.folder.take_out(item.entry, path) as reply:
            if not succeeded(reply):
                detail = f"the backend answered MOVE with {reply.status}"
                raise Refusal(Reason.TRASH_FAILED, "It could not be moved back.", detail=detail)
    except BaseException:
        await journal.abandon(ticket)  # a gateway then looks at what is there
        raise
    await journal.finish(ticket, Outcome.DONE)
