"""Owners and visibility marks.

The store does not know what the backend holds. An owner is that of the *file* at a path, if there
is one: for a folder or a free path, the caller must disregard it.
"""

import weakref
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from gateway.paths import Segments, fold, within
from gateway.policy import FileFacts
from gateway.policy.decision import MARKS
from gateway.problems import Mistake, suggest
from gateway.refusals import Reason, Refusal
from gateway.store.files.entries import FactEntry, Value, possible_facts, sort_key
from gateway.store.files.names import escape
from gateway.store.files.sorted_sets import EntrySets, InFlightChange, ancestry
from gateway.store.files.transaction import Intent, Transaction
from gateway.store.redis.durable_state import DurableState
from gateway.store.redis.two_phase import PendingChange, RetryQueue

HEARTBEAT = 2.0
CROWDED = 8


def _mark(word: str | None) -> Value:
    if word is not None and word not in MARKS:
        raise Mistake(f"{word!r} is not a visibility", suggest(word, MARKS))
    return None if word == "unset" else word


def _split(
    entries: Sequence[FactEntry], depth: int
) -> tuple[list[FactEntry], dict[str, list[FactEntry]]]:
    """The entries of a folder and its ancestors, and those of its children by folded name."""
    above, children = [], defaultdict(list)
    for entry in entries:
        if len(entry.path) > depth:
            children[fold(entry.path[-1])].append(entry)
        else:
            above.append(entry)
    return above, children


class FileFactStore:
    """Several `FileFacts` mean doubt: a caller gets only what all of them allow.

    `new` says that the backend has nothing at the path, so that any record of it is stale.
    Without it, no copy, move or MKCOL lifts a `private` or `protected` mark that it does not
    replace: editors save by moving over the old file, and some servers merge folders.
    """

    def __init__(self, durable: DurableState, retries: RetryQueue) -> None:
        self._durable = durable
        self._index = EntrySets(durable)
        self._retries = retries
        # A change is in flight for as long as somebody could still commit it.
        self._in_flight: dict[InFlightChange, weakref.ref[Transaction]] = {}

    @property
    def in_use(self) -> bool:
        """Whether owners or marks have ever been stored, by the last known state."""
        return self._durable.snapshot.files_in_use

    async def facts(self, path: Segments) -> tuple[FileFacts, ...]:
        return possible_facts(path, *await self._index.at(ancestry(path)))

    async def children(
        self, folder: Segments, names: Sequence[str], since: float | None = None
    ) -> list[tuple[FileFacts, ...]]:
        """`since` is a `time.time()` from before the backend was asked for `names`: a file that
        has been deleted or moved since then may be among them, and its mark still counts."""
        folded, stem = [fold(name) for name in names], sort_key(folder) + b"/"
        keys = [stem + escape(name).encode() for name in folded if "/" not in name]
        found, gone = await self._index.at_keys([*map(sort_key, ancestry(folder)), *keys], since)
        if gone:  # but a name that has been written anew is no longer the old file's secret
            rewritten = {e.path for e in found.owners if e.settled and len(e.path) > len(folder)}
            found.marks.extend(entry for entry in gone if entry.path not in rewritten)
        owners_above, owners = _split(found.owners, len(folder))
        marks_above, marks = _split(found.marks, len(folder))
        unrecorded = possible_facts((*folder, ""), owners_above, marks_above)
        return [
            possible_facts(
                (*folder, name),
                owners_above + owners.get(key, []),
                marks_above + marks.get(key, []),
            )
            if key in owners or key in marks
            else unrecorded
            for name, key in zip(names, folded, strict=True)
        ]

    async def set_mark(self, path: Segments, mark: str | None) -> None:
        """`unset` or None removes the path's own mark."""
        await (await self._start(Intent(path, mark=(_mark(mark),)))).commit()

    async def begin_put(
        self, path: Segments, owner: str | None, mark: str | None, new: bool
    ) -> PendingChange:
        """With no `mark`, an overwrite keeps the one there is."""
        marks = (_mark(mark),) if new or mark is not None else ()
        return await self._begin(Intent(path, (owner,), marks))

    async def begin_mkcol(self, path: Segments, *, new: bool = False) -> PendingChange:
        """Records below need no care: whatever is made there later replaces its own."""
        owner = (None,) if new else ()
        return await self._begin(Intent(path, owner, (None,), keep_restrictions=not new))

    async def begin_copy(
        self, src: Segments, dst: Segments, owner: str | None, *, new: bool = False
    ) -> PendingChange:
        return await self._begin(Intent(dst, (owner,), source=src, keep_restrictions=not new))

    async def begin_move(
        self, src: Segments, dst: Segments, owner: str | None, *, new: bool = False
    ) -> PendingChange:
        intent = Intent(dst, (owner,), source=src, vacated=src, keep_restrictions=not new)
        return await self._begin(intent)

    async def begin_delete(self, path: Segments) -> PendingChange:
        return await self._begin(Intent(vacated=path))

    async def heartbeat(self) -> None:
        """Tell the other replicas which of this process's changes are still in flight."""
        ended = self._take_ended()
        if self._in_flight or ended:
            with suppress(Refusal):
                await self._index.heartbeat(list(self._in_flight), ended)

    def _take_ended(self) -> list[InFlightChange]:
        ended = [
            registration
            for registration, transaction in self._in_flight.items()
            if transaction() is None
        ]
        for registration in ended:
            del self._in_flight[registration]
        return ended

    async def _begin(self, intent: Intent) -> PendingChange:
        transaction = await self._start(intent)
        return PendingChange((self._retries, transaction.commit, transaction.abort))

    async def _start(self, intent: Intent) -> Transaction:
        if (route := intent.route) and (within(*route) or within(route[1], route[0])):
            raise Refusal(Reason.BAD_DESTINATION, "The source and the destination overlap.")
        begun = await self._index.begin(intent.first_entries(), route, self._take_ended())
        transaction = Transaction(self._index, intent, begun.turn)
        self._in_flight[transaction.registration] = weakref.ref(transaction)
        try:
            if begun.entries_here > CROWDED:
                await transaction.tidy()
            await transaction.prepare(begun.others)
        except Refusal:
            await self._retries.attempt(transaction.abort)
            raise
        return transaction
