"""What the store knows of content that goes to the trash, and how that is put back."""

import time
from collections.abc import AsyncIterator, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import orjson

from gateway.dav.reserved import holds_reserved
from gateway.dav.validators import SetTime
from gateway.paths import Segments, fold_path, within
from gateway.policy import FileFacts
from gateway.policy.permissions import READ
from gateway.refusals import Refusal
from gateway.store.access_keys import AccessKey
from gateway.store.connect import Store
from gateway.store.files.entries import Aspect, FactEntry, Recorded, Spelling, Value
from gateway.store.files.names import escape_path, unescape_path
from gateway.store.journal import Step
from gateway.store.properties import PropertyRecord
from gateway.store.rule_records import RuleRecord
from gateway.tracking.path_marks import strictness
from gateway.tracking.write import adding
from gateway.trash.manifest import SavedFact, SavedProperties, SavedState

_ASPECTS: tuple[Aspect, ...] = ("owners", "marks")


async def save_state(
    store: Store, path: Segments, is_folder: bool, spelling: Spelling, ticket: int | None
) -> SavedState:
    """`ticket` is that of the write that removes the content, whose own entries are not about it.
    A write without one leaves the store as it is, so in an outage there is nothing to save."""
    near = [each for each in store.rules.table.near(path) if each.listed(time.time())]
    rules = SavedState(
        refusals=tuple(orjson.loads(each.sound_text) for each in near if not each.allows),
        shares=tuple(each.rule.id for each in near if each.allows),
    )
    if ticket is None:
        with suppress(Refusal):
            return await _saved(store, path, is_folder, spelling, 0, rules)
        return rules
    return await _saved(store, path, is_folder, spelling, ticket, rules)


async def _saved(
    store: Store,
    path: Segments,
    is_folder: bool,
    spelling: Spelling,
    ticket: int,
    rules: SavedState,
) -> SavedState:
    def inner(of: Segments) -> Segments:
        return escape_path(of[len(path) :])

    properties = []
    if store.properties.in_use:
        properties = [
            SavedProperties(
                inner(each.path), each.payer, {**each.values}, each.set_time and each.set_time[:]
            )
            async for page in store.properties.within(path, spelling)
            for _, each in page
            if each is not None
        ]
    if not store.files.in_use:
        return replace(rules, properties=tuple(properties))
    along = (await store.files.along([path]))[0]
    recorded = Recorded(*([e for e in some if e.change != ticket] for some in along))
    facts: dict[Aspect, list[SavedFact]] = {}
    for aspect in _ASPECTS:
        own = recorded.at(path, aspect) if aspect == "marks" else []
        facts[aspect] = [
            SavedFact(inner(e.path), e.value, e.settled and bool(same), e.deep)
            async for e in _with_below(store, aspect, path, own)
            if e.change != ticket and not holds_reserved(e.path)
            if (same := spelling.inside(e.path, path, restricts=aspect == "marks")) is not False
        ]
    # Its owner may come from a folder above, which need not be the same at a restore.
    owners = recorded.nearest((*path, "") if is_folder else path, spelling, "owners")
    inherited = tuple(_from_above(recorded, path, spelling))
    folders = (path[:n] for n in range(len(path) - 1, 1, -1) if any(inherited))
    return replace(
        rules,
        owners=(*(SavedFact((), owner, deep=is_folder) for owner in owners), *facts["owners"]),
        marks=tuple(facts["marks"]),
        inherited=inherited,
        further_up=tuple(tuple(_from_above(recorded, each, spelling)) for each in folders),
        properties=tuple(properties),
    )


def _from_above(recorded: Recorded, path: Segments, spelling: Spelling) -> set[Value]:
    return recorded.along(path[:-1]).nearest(path, spelling, "marks")


async def widenings(
    store: Store, state: SavedState, path: Segments, deleted: float, spelling: Spelling
) -> list[str]:
    """What may now open the entry, and did not when it was `deleted`."""
    now = time.time()
    listed = (each for each in store.rules.table.near(path) if each.listed(now))
    found = [f"the rule {each}" for each in newer_shares(listed, state, deleted)]
    links = (key for key in await store.keys.list() if key.kind == "link" and key.created > deleted)
    found += [f"the share link {key.id}" for key in links if _opens(key, path)]
    own = [mark.value for mark in state.marks if not mark.inner and mark.settled]
    if store.files.in_use and not any(own) and not any(state.inherited):
        above = _from_above((await store.files.along([path]))[0], path, spelling)
        found += [f"a `{mark}` folder" for mark in ("public", "protected") if mark in above]
    return found


def newer_shares(rules: Iterable[RuleRecord], state: SavedState, deleted: float) -> list[str]:
    """The ids of those that allow, and were not there when the entry was `deleted`. An id can be
    used again."""
    shares = (each.rule for each in rules if each.allows)
    return [rule.id for rule in shares if rule.id not in state.shares or rule.created > deleted]


def _opens(link: AccessKey, path: Segments) -> bool:
    place, roots = fold_path(path), map(fold_path, link.paths)
    reads = link.permissions & READ and not link.expired
    return bool(reads) and any(within(place, root) or within(root, place) for root in roots)


class Restored(NamedTuple):
    inner: Segments
    files: tuple[FileFacts, ...]
    opened: bool  # by a mark that comes back with the entry


def restored_facts(state: SavedState) -> Iterator[Restored]:
    """For each path in the entry that has an owner or a mark."""
    owners: dict[Segments, set[Value]] = {}
    marks: dict[Segments, set[Value]] = {}
    for by_path, facts in ((owners, state.owners), (marks, state.marks)):
        for fact in facts:
            by_path.setdefault(fact.inner, set()).add(fact.value)

    def nearest(by_path: dict[Segments, set[Value]], inner: Segments) -> set[Value]:
        above = (inner[:length] for length in range(len(inner), -1, -1))
        return next((by_path[each] for each in above if each in by_path), {None})

    marks = {inner: values for inner, values in marks.items() if any(values)}
    for inner in dict.fromkeys((*owners, *marks)):
        own = nearest(marks, inner)
        pairs = product(nearest(owners, inner), own if any(own) else state.inherited or own)
        files = tuple(FileFacts(name, mark or "unset") for name, mark in pairs)
        yield Restored(unescape_path(inner), files, not own <= {None, "unset", "private"})


async def _with_below(
    store: Store, aspect: Aspect, path: Segments, own: Iterable[FactEntry]
) -> AsyncIterator[FactEntry]:
    for entry in own:
        yield entry
    async for page in store.files.below(aspect, path):
        for entry in page:
            yield entry


async def restoring_steps(
    store: Store, state: SavedState, path: Segments, top: Segments, spelling: Spelling, ticket: int
) -> list[Step]:
    """For a free path. What the store still has there was another file's, and goes. `top` is the
    highest folder that is made for it, or the path itself."""
    steps = [
        Step(0, "properties", old=member)
        async for page in store.properties.within(path, spelling)
        for member, _ in page
    ]
    for each in state.properties:
        place, set_time = (
            path + unescape_path(each.inner),
            each.set_time and SetTime(*each.set_time),
        )
        record = PropertyRecord(place, each.payer, each.values, set_time)
        steps.append(Step(0, "properties", new=record.encode()))
    if not state.owners:
        return steps
    recorded = (await store.files.along([path]))[0]
    for aspect, facts in zip(_ASPECTS, (state.owners, state.marks), strict=True):
        steps += [
            Step(0, aspect, old=entry.encode())
            async for entry in _with_below(store, aspect, path, recorded.at(path, aspect))
            if spelling.inside(entry.path, path, restricts=aspect == "marks")
        ]
        for fact in facts:
            entry = FactEntry(path + unescape_path(fact.inner), fact.value, ticket, deep=fact.deep)
            step = adding(0, aspect, entry)
            steps.append(step if fact.settled else step._replace(new=step.interim))
    restrictions = _restrictions(state, path, top, _from_above(recorded, top, spelling))
    return steps + [adding(0, "marks", FactEntry(at, mark, ticket)) for at, mark in restrictions]


def _restrictions(
    state: SavedState, path: Segments, top: Segments, awaiting: set[Value]
) -> Iterator[tuple[Segments, Value]]:
    """Those that it inherited, unless the folders above are still as strict. Each folder that is
    made gets back what was in force in it, and no more: `protected` may also open files."""
    has_own = any(mark.value and mark.settled and not mark.inner for mark in state.marks)
    places = [path[:n] for n in range(len(top), len(path))] or [path] * (not has_own)
    put_back = False
    for place in places:
        had = set(state.marks_above(len(path) - len(place)))
        strictest = max(map(strictness, had), default=0)
        if had != awaiting and strictest > (0 if put_back else min(map(strictness, awaiting))):
            yield from ((place, mark) for mark in had)
            awaiting, put_back = had, True
