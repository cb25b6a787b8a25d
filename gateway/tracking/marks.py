"""Visibility marks go along with content, and stay with a path whose file is only being saved.

- Content keeps its own mark, and a restriction that it inherited unless the new place is as strict.
- Content with no mark takes that of the file that it replaces, or that the writer has just removed.
  A restriction also passes to it from a file that anyone has just set aside, or that has vanished.
  It is then `private`: the writer has not asked for `protected`, which may be wider than no mark.
- Nothing gets a wider mark than `private` from a writer who lacks `modify`.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from itertools import groupby

from gateway.paths import Segments, fold_path
from gateway.store.connect import Store
from gateway.store.files.entries import ANY_SPELLING, FactEntry, Recorded, Spelling, Value
from gateway.store.files.facts import FileFactStore
from gateway.store.journal import FREE, Outcome, Step
from gateway.store.redis.client import unavailable
from gateway.tracking.carriers import tell_carriers
from gateway.tracking.path_marks import is_draft, of_path, removal_by, strictness, waiting_for
from gateway.tracking.write import Arrival, Known, Write, adding
from gateway.upstream.probes import Kind


async def steps(write: Write, known: Known, files: FileFactStore) -> AsyncIterator[list[Step]]:
    for arrival in write.arrivals:
        if write.is_folder or arrival.replaces is Kind.FOLDER:
            async for page in files.below("marks", arrival.path):
                yield await _clear_below(write, arrival, page, files)
        if write.is_folder and write.source is not None:
            async for page in files.below("marks", write.source):
                yield await _copy_below(write, write.source, arrival, page, files)
        yield _arrive(write, arrival, known)
    if write.vacated is not None:
        if write.is_folder:
            async for page in files.below("marks", write.vacated):
                yield _leave(write, write.vacated, page, 0)
        top = known.recorded.at(write.vacated, "marks")
        yield _leave(write, write.vacated, top, removal_by(write))


async def _clear_below(
    write: Write, to: Arrival, page: Sequence[FactEntry], files: FileFactStore
) -> list[Step]:
    """A package that is saved as a whole stays closed, even if a failed attempt has removed it."""
    if not write.is_folder or write.source is None:
        return write.removing(to.end, page, to.path, "marks")
    gone = [entry for entry in page if entry.value != "private"]
    protected = [e for e in gone if e.value == "protected" and write.inside(e, to.path, "marks")]
    closing = {write.source + e.path[len(to.path) :]: e.path for e in protected}
    for entry in (await files.at(closing)).marks if closing else ():
        closing.pop(entry.path, None)  # it brings a mark of its own
    closed = (FactEntry(path, "private", write.number) for path in set(closing.values()))
    return [adding(to.end, "marks", entry) for entry in closed] + write.removing(
        to.end, gone, to.path, "marks"
    )


def _leave(write: Write, folder: Segments, entries: Sequence[FactEntry], by: int) -> list[Step]:
    """A listing under way may still name the files, and an editor may put one back."""
    gone = [entry for entry in entries if write.inside(entry, folder, "marks")]
    returning = {e for e in gone if strictness(e.value) or (e.settled and write.begins_save)}
    kept = {FactEntry(e.path, e.value, by * (e in returning), after=(e.change,)) for e in gone}
    departed = [Step(write.departure, "departed", new=entry.encode()) for entry in kept]
    return departed + write.removing(write.departure, gone, folder, "marks")


def _arrive(write: Write, arrival: Arrival, known: Known) -> list[Step]:
    (end, path, replaces), recorded = arrival, known.recorded
    waiting = waiting_for(write, known, path)
    if write.source is None and write.mark is None and replaces is Kind.FILE and not waiting:
        return []
    awaiting, here = _inherited(write, recorded, path), _own(write, recorded, path)
    marks: set[Value] = {None if write.mark == "unset" else write.mark}
    if write.mark is None:
        own: set[Value] = {None}
        inherited: set[Value] = {None}
        if write.source is not None:
            own = _own(write, recorded, write.source)
            inherited = _inherited(write, recorded, write.source)
        before = of_path(write, arrival, known, here, set(waiting.values()))
        if inherited == awaiting and before - {None} and is_draft(write, recorded, path, waiting):
            inherited = {None}
        marks = arriving(own, inherited, before, awaiting)
        if not write.may_modify(path, not write.is_folder, awaiting):
            marks = _narrowed(marks)
    spent = [Step(end, "departed", old=entry.encode()) for entry in waiting]
    if marks == here and write.vacated is None:
        return spent
    return spent + _setting(write, arrival, path, marks, recorded.at(path, "marks"))


def arriving(
    own: set[Value], inherited: set[Value], before: set[Value], awaiting: set[Value]
) -> set[Value]:
    """The marks of a path, from the content's `own` and `inherited` ones, the path's own `before`,
    and those `awaiting` it from the folders above. Several mean doubt."""
    if None not in own:
        return own
    floor = max(map(strictness, inherited))
    brought: set[Value] = {None}
    if floor > min(map(strictness, awaiting)):
        brought = {mark if strictness(mark) else None for mark in inherited}
    kept: set[Value] = {mark for mark in before if mark and strictness(mark) >= floor}
    return own - {None} | kept | (set() if kept == before else brought)


def _narrowed(marks: Iterable[Value]) -> set[Value]:
    """Whether `protected` is wider than no mark depends on the policy."""
    return {"private" if strictness(mark) else None for mark in marks}


def _own(write: Write, recorded: Recorded, path: Segments) -> set[Value]:
    level = recorded.at(path, "marks")
    marks, sure = recorded.along(path).stated(path, level, write.spelling(path), "marks")
    return marks if sure else marks | {None}


def _inherited(write: Write, recorded: Recorded, path: Segments) -> set[Value]:
    return recorded.along(path[:-1]).nearest(path, write.spelling(path), "marks")


def _setting(
    write: Write, to: Arrival, path: Segments, marks: set[Value], old: Sequence[FactEntry]
) -> list[Step]:
    removals = write.removing(to.end, old, path, "marks")
    if marks == {None} and not removals:
        return []
    guards = FREE if to.replaces is Kind.MISSING else ""
    entries = (FactEntry(path, mark, write.number) for mark in marks)
    added = (adding(to.end, "marks", entry, kept=marks != {None}) for entry in entries)
    return [step._replace(name=guards) for step in added] + removals


async def _copy_below(
    write: Write, source: Segments, to: Arrival, page: Sequence[FactEntry], files: FileFactStore
) -> list[Step]:
    page = [entry for entry in page if write.inside(entry, source, "marks") is not False]
    copies: dict[Segments, set[Value]] = {}
    for _, group in groupby(page, lambda entry: fold_path(entry.path)):
        place = Recorded([], list(group))
        for rest in {entry.path[len(source) :] for entry in place.marks}:
            marks = _own(write, place, source + rest)
            may_widen = write.may_modify(to.path + rest, False, [None])
            copies[to.path + rest] = marks if may_widen else _narrowed(marks)
    old: dict[Segments, list[FactEntry]] = {path: [] for path in copies}
    if copies:
        for entry in (await files.at(copies)).marks:
            old.get(entry.path, []).append(entry)
    return [
        step
        for path, marks in copies.items()
        if marks != {None}
        for step in _setting(write, to, path, marks, old[path])
    ]


async def set_mark(
    store: Store,
    path: Segments,
    mark: str,
    spelling: Spelling = ANY_SPELLING,
    check: Callable[[], Awaitable[None]] | None = None,
) -> None:
    """`unset` removes the path's own mark. `check` runs once no write can move its file."""
    journal, outcome = store.journal, Outcome.UNDONE
    ticket = await journal.take([path], below=False)
    try:
        if check:
            await check()
        old = (await store.files.at([path])).marks
        entry = FactEntry(path, None if mark == "unset" else mark, ticket)
        staged = [adding(0, "marks", entry, kept=entry.value is not None)]
        same = (each for each in old if spelling.same(each.path, path, restricts=True))
        staged += [Step(0, "marks", old=each.encode()) for each in same]
        await journal.stage(ticket, staged)
        await tell_carriers(store.journal, path, staged, {ticket})
        outcome = Outcome.DONE
    finally:
        finished = await journal.finish(ticket, outcome)
    if not finished:
        raise unavailable("the visibility may not have been set")
