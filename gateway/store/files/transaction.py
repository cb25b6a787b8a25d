"""The steps of one change to owners and marks. `entries` has the reasoning.

Every step may be cut short or repeated. Below a folder, entries are settled before the folder's
own, so the doubt at the top lasts until all is done.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gateway.paths import Segments, fold_path, within
from gateway.store.files.entries import (
    ChangeOrder,
    EntryEdit,
    FactEntry,
    Value,
    by_place,
    carried,
    nearest_marks,
    stated,
)
from gateway.store.files.sorted_sets import (
    Endpoints,
    EntrySets,
    InFlightChange,
    OwnersAndMarks,
    ancestry,
)


@dataclass(frozen=True, slots=True)
class Intent:
    """What a change will have done, if it succeeds."""

    target: Segments | None = None  # gets `owner` and `mark`, each if it is not ()
    owner: tuple[Value, ...] = ()
    mark: tuple[Value, ...] = ()
    source: Segments | None = None  # is copied to `target`, with all that is below it
    vacated: Segments | None = None  # is gone, likewise
    keep_restrictions: bool = False  # `target` may have existed, and stays as closed as it was

    @property
    def route(self) -> Endpoints | None:
        return None if self.source is None or self.target is None else (self.source, self.target)

    def first_entries(self) -> OwnersAndMarks:
        found = OwnersAndMarks([], [])
        if self.target is not None:
            deep = self.source is not None
            found.owners.extend(FactEntry(self.target, name, 0, deep=deep) for name in self.owner)
            found.marks.extend(FactEntry(self.target, mark, 0) for mark in self.mark)
        if self.vacated is not None:
            for entries in found:
                entries.append(FactEntry(self.vacated, None, 0))
        return found

    def places(self) -> list[Segments]:
        return [path for path in (self.target, self.vacated) if path is not None]


def _at(path: Segments, entries: Sequence[FactEntry]) -> list[FactEntry]:
    folded = fold_path(path)
    return [entry for entry in entries if fold_path(entry.path) == folded]


def _above(path: Segments, entries: Sequence[FactEntry]) -> list[FactEntry]:
    """Those at `path` and at its ancestors, in any spelling."""
    folded = fold_path(path)
    return [entry for entry in entries if within(folded, fold_path(entry.path))]


def _marks_inherited(path: Segments, found: OwnersAndMarks) -> set[Value]:
    above = [entry for entry in _above(path, found.marks) if len(entry.path) < len(path)]
    return nearest_marks(path, _above(path, found.owners), above)


@dataclass(eq=False)
class Transaction:
    sets: EntrySets
    intent: Intent
    turn: ChangeOrder
    _top_marks: set[Value] = field(default_factory=set)

    @property
    def registration(self) -> InFlightChange:
        return InFlightChange(self.turn.change, self.intent.route)

    async def prepare(self, others: Sequence[InFlightChange]) -> None:
        """Finish beginning: after this, the backend may be asked."""
        intent = self.intent
        self._top_marks = set(intent.mark)
        if intent.route:
            await self._copy_marks(*intent.route)
        elif intent.target is not None:
            marks = [FactEntry(intent.target, mark, self.turn.change) for mark in intent.mark]
            await self._forward(marks, others, {self.turn.change})

    async def tidy(self) -> None:
        """Of abandoned entries that say the same, keep one, so that failures cannot pile up."""
        edits = EntryEdit(), EntryEdit()
        for edit, entries in zip(edits, await self.sets.at(self.intent.places()), strict=True):
            idle = [e for e in entries if self.turn.outdates(e) and not (e.settled or e.deep)]
            spared = {(entry.path, entry.value): entry for entry in idle}
            edit.remove += [entry for entry in idle if spared[entry.path, entry.value] != entry]
        await self.sets.apply(owners=edits[0], marks=edits[1])

    async def commit(self) -> None:
        intent, owners, marks = self.intent, EntryEdit(), EntryEdit()
        found = await self.sets.at(each for path in intent.places() for each in ancestry(path))
        if intent.target is not None:
            await self._settle_target(intent.target, found, owners, marks)
        departed = []
        if intent.vacated is not None:
            departed = await self._vacate(intent.vacated, found, owners)
        marks.remove += departed
        await self.sets.apply(owners=owners, marks=marks, departed=departed, end=self.registration)

    async def abort(self) -> None:
        def ours(entries: Sequence[FactEntry]) -> EntryEdit:
            return EntryEdit(
                remove=[entry for entry in entries if entry.change == self.turn.change]
            )

        if self.intent.route:
            async for page in self.sets.below("marks", self.intent.route[1]):
                marks = ours(page)
                await self.sets.apply(marks=marks, departed=marks.remove)
        found = await self.sets.at(self.intent.places())
        owners, marks = ours(found.owners), ours(found.marks)
        # The backend may have shown a file for a moment before it refused.
        await self.sets.apply(
            owners=owners, marks=marks, departed=marks.remove, end=self.registration
        )

    async def _copy_marks(self, source: Segments, target: Segments) -> None:
        change = self.turn.change
        found = OwnersAndMarks(
            *(
                [entry for entry in entries if entry.change != change]
                for entries in await self.sets.at(ancestry(source) + ancestry(target))
            )
        )
        own = stated(source, _at(source, found.marks), _above(source, found.owners))
        inherited, awaiting = _marks_inherited(source, found), _marks_inherited(target, found)
        self._top_marks = carried(own, inherited, awaiting)
        await self._add_marks([FactEntry(target, mark, change) for mark in self._top_marks])
        async for page in self.sets.below("marks", source):
            page = [entry for entry in page if entry.change != change]
            folders = await self.sets.at(each for entry in page for each in ancestry(entry.path))
            deep = [entry for entry in folders.owners if entry.deep and entry.change != change]
            copies = []
            for place in by_place(page):
                for rest in {entry.path[len(source) :] for entry in place}:
                    marks = stated(source + rest, place, _above(source + rest, deep))
                    copies += [FactEntry(target + rest, mark, change) for mark in marks]
            await self._add_marks(copies)

    async def _add_marks(self, marks: list[FactEntry], passed: set[int] | None = None) -> None:
        await self.sets.apply(marks=EntryEdit(add=marks))
        if any(entry.value for entry in marks):
            await self._forward(marks, await self.sets.in_flight(), passed or {self.turn.change})

    async def _forward(
        self, marks: Sequence[FactEntry], others: Sequence[InFlightChange], passed: set[int]
    ) -> None:
        """Tell each copy in flight of new marks in its source: it may yet take that content.

        A copy registers itself before it reads, and we read registrations after we write, so one of
        the two always sees the other.
        """
        for change, route in others:
            if route is None or change in passed:
                continue
            source, target = fold_path(route[0]), route[1]
            copies = [
                FactEntry(target + entry.path[len(source) :], mark, change)
                for entry in marks
                if within(path := fold_path(entry.path), source) or within(source, path)
                for mark in {entry.value, None}
            ]
            if copies:
                await self._add_marks(copies, passed | {change})

    async def _settle_target(
        self, target: Segments, found: OwnersAndMarks, owners: EntryEdit, marks: EntryEdit
    ) -> None:
        intent, turn = self.intent, self.turn
        deep = [entry for entry in _above(target, found.owners) if entry.deep]
        after = {
            e.change
            for e in deep
            if turn.outdates(e) and not (e.settled and within(target, e.path))
        }
        blank = FactEntry(target, None, turn.change, settled=True, after=tuple(sorted(after)))
        keep = intent.keep_restrictions
        if intent.route:
            await self._settle_below(blank)
        if intent.owner:
            top = blank._replace(deep=intent.route is not None)
            implied = not (deep or top.deep)
            turn.settle(owners, _at(target, found.owners), top, intent.owner, implied=implied)
        if self._top_marks:
            place = _at(target, found.marks)
            turn.settle(marks, place, blank, self._top_marks, keep_restrictions=keep)

    async def _settle_below(self, blank: FactEntry) -> None:
        keep = self.intent.keep_restrictions
        async for page in self.sets.below("marks", blank.path):
            await self.sets.apply(marks=self._settled(page, blank, keep))
        owned = blank._replace(value=self.intent.owner[0])
        async for page in self.sets.below("owners", blank.path):
            await self.sets.apply(owners=self._settled(page, owned, False))

    def _settled(self, page: Sequence[FactEntry], blank: FactEntry, keep: bool) -> EntryEdit:
        edit = EntryEdit()
        for place in by_place(page):
            for path in {entry.path for entry in place if within(entry.path, blank.path)}:
                self.turn.settle(edit, place, blank._replace(path=path), keep_restrictions=keep)
        return edit

    async def _vacate(
        self, folder: Segments, found: OwnersAndMarks, owners: EntryEdit
    ) -> list[FactEntry]:
        """Clear all below `folder`, and return the marks to remove at it.

        A write that overlapped may have landed afterwards, so its path keeps its marks.
        """
        turn = self.turn
        written: set[Segments] = set()

        def old_owners(entries: Sequence[FactEntry]) -> list[FactEntry]:
            inside = [entry for entry in entries if within(entry.path, folder)]
            written.update(p for e in inside if not turn.covers(e) for p in ancestry(e.path))
            return [entry for entry in inside if turn.covers(entry)]

        def old_marks(entries: Sequence[FactEntry]) -> list[FactEntry]:
            return [
                entry
                for entry in entries
                if within(entry.path, folder) and turn.covers(entry)
                if entry.change == turn.change or entry.path not in written
            ]

        owners.remove += old_owners(found.owners)
        async for page in self.sets.below("owners", folder):
            await self.sets.apply(owners=EntryEdit(remove=old_owners(page)))
        async for page in self.sets.below("marks", folder):
            departed = old_marks(page)
            await self.sets.apply(marks=EntryEdit(remove=departed), departed=departed)
        return old_marks(found.marks)
