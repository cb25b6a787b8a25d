"""What is written beside each entry of the trash. No I/O.

Two lines of JSON: a description, which is all that a list needs, and the store's `SavedState`.
Whoever can write to the backend can write one, so it is checked like a backup.
"""

import secrets
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import chain, starmap
from typing import Any, Literal

from gateway.dates import LATEST
from gateway.dav.properties import is_markup_of
from gateway.dav.reserved import holds_reserved
from gateway.paths import Segments, is_segment
from gateway.policy.decision import MARKS
from gateway.store.files.names import unescape_path
from gateway.store.redis import serialization

Cause = Literal["deleted", "replaced", "moved"]

_STAMP = "%Y%m%d-%H%M%S"
ID = r"[0-9]{8}-[0-9]{6}-[0-9a-f]{12}"


@dataclass(frozen=True, slots=True)
class Description:
    """`inner` is the path below the mount, and like every stored path it is escaped. An entry is
    `held` if it may hold something that its deleter could neither see nor delete."""

    mount: str
    inner: Segments
    is_folder: bool
    user: str | None
    time: float
    cause: Cause
    held: bool
    version: Literal[1] = 1


@dataclass(frozen=True, slots=True)
class SavedFact:
    """An owner or a mark. `inner` starts at the entry."""

    inner: Segments
    value: str | None
    settled: bool = True
    deep: bool = False


@dataclass(frozen=True, slots=True)
class SavedProperties:
    inner: Segments
    payer: str
    values: dict[str, str]
    set_time: tuple[int, int | None, int] | None


@dataclass(frozen=True, slots=True)
class SavedState:
    """`inherited` are the marks in force in its folder, and `further_up` those in each folder
    above that, the nearest first. `refusals` are the runtime rules that may have closed the entry,
    as the store held them, and `shares` the ids of those that may have opened it. Without `owners`,
    no owners or marks were known."""

    owners: tuple[SavedFact, ...] = ()
    marks: tuple[SavedFact, ...] = ()
    inherited: tuple[str | None, ...] = ()
    properties: tuple[SavedProperties, ...] = ()
    refusals: tuple[dict[str, Any], ...] = ()
    shares: tuple[str, ...] = ()
    further_up: tuple[tuple[str | None, ...], ...] = ()

    def marks_above(self, levels: int) -> tuple[str | None, ...]:
        """In force in the folder that many levels above the entry. The nearest stand in for any
        that were not saved."""
        saved = (self.inherited, *self.further_up)
        return saved[max(0, min(levels, len(saved)) - 1)]


def new_id(now: float) -> str:
    """It starts with the time, so that a listing shows what has expired."""
    return f"{datetime.fromtimestamp(now, UTC):{_STAMP}}-{secrets.token_hex(6)}"


def time_of(entry_id: str) -> float:
    """No earlier than the entry was made."""
    try:
        return datetime.strptime(entry_id[:15], _STAMP).replace(tzinfo=UTC).timestamp() + 1
    except ValueError:
        return LATEST


def write_manifest(description: Description, state: SavedState) -> bytes:
    return b"%b\n%b\n" % (serialization.dump(description), serialization.dump(state))


def read_description(manifest: bytes) -> Description:
    """From its first line or more. Raises ValueError."""
    found = serialization.parse(Description, manifest.partition(b"\n")[0])
    if not (found.inner and _is_path(found.inner) and 0 <= found.time < LATEST):
        raise ValueError("not a path or not a time")
    return found


def read_state(manifest: bytes) -> SavedState:
    """Raises ValueError."""
    state = serialization.parse(SavedState, manifest.partition(b"\n")[2])
    marks = {*state.inherited, *chain(*state.further_up), *(mark.value for mark in state.marks)}
    paths = [each.inner for some in (state.owners, state.marks, state.properties) for each in some]
    values = (item for each in state.properties for item in each.values.items())
    if not (
        marks <= {*MARKS, None} and all(map(_is_path, paths)) and all(starmap(is_markup_of, values))
    ):
        raise ValueError("not what the store can hold")
    return state


def _is_path(escaped: Segments) -> bool:
    path = unescape_path(escaped)
    return all(map(is_segment, path)) and not holds_reserved(path)
