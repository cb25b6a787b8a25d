"""One write, as each kind of state meets it. No I/O."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from gateway.dav.validators import SetTime
from gateway.paths import Segments
from gateway.store.files.entries import Aspect, FactEntry, Recorded, Spelling, Value
from gateway.store.files.facts import DepartedMark
from gateway.store.journal import Step
from gateway.tracking.saves import may_set_aside
from gateway.upstream.probes import Kind

# Editors save by removing a file and putting another in its place. What was shared comes back with
# a request that begins this soon. What was restricted does for as long as the store remembers it.
_SAVE_SECONDS = 120
_CLOCKS = 0.5  # by which the times of two requests may be out


class Arrival(NamedTuple):
    end: int
    path: Segments
    replaces: Kind


@dataclass(frozen=True)
class Write:
    """The first arrival is the target. Any others are names that the backend may use instead."""

    number: int
    began: float
    actor: str  # who may be in the middle of a save
    owner: str | None
    arrivals: tuple[Arrival, ...]
    source: Segments | None  # whose content arrives; None if it is new
    vacated: Segments | None
    is_folder: bool  # what arrives, or else what leaves
    mark: str | None  # that an upload asks for
    spelling: Callable[[Segments], Spelling]
    # Whether the policy gives the writer `modify` at a path, where they own a file (or not) and it
    # has one of these marks.
    may_modify: Callable[[Segments, bool, Iterable[Value]], bool]
    # Its ends that may also exist in another Unicode form. Rules do not tell the two apart.
    twinned: Collection[Segments] = ()
    # The rest is for properties.
    payer: str = ""
    quota: int = 0  # the payer's, in bytes
    set_time: SetTime | None = None  # that an upload asks for
    shallow: bool = False  # a folder arrives without what is in it
    rewrites: bool = False  # the backend may date what arrives anew

    @property
    def departure(self) -> int:
        """The end at which content leaves."""
        return len(self.arrivals)

    @property
    def paths(self) -> list[Segments]:
        """By end."""
        left = [] if self.vacated is None else [self.vacated]
        return [*(each.path for each in self.arrivals), *left]

    @property
    def may_be_a_save(self) -> bool:
        """A folder that is made empty replaces nothing that anyone was editing."""
        return self.source is not None or not self.is_folder

    @property
    def begins_save(self) -> bool:
        """Whether what is shared at the path that it vacates may come back there."""
        if self.is_folder or self.vacated is None:
            return False
        return not self.arrivals or may_set_aside(self.vacated, self.arrivals[0].path)

    def interrupts_save(self, set_aside: float) -> bool:
        """Whether it brings a file to where someone else may be saving one, which they set
        aside at that time. It then gets that one's restrictions."""
        return not self.is_folder and set_aside > self.began - _SAVE_SECONDS

    def completes_save(self, removed: float, deleted: bool) -> bool:
        """Whether what was shared comes back, for a file that the actor `removed` at that time.

        An upload to a name that was just deleted may as well be another document.
        """
        return removed > self.began - _SAVE_SECONDS and not (deleted and self.source is None)

    def overtaken_at(self, removed: float) -> bool:
        """Whether this is an upload that was well under way when a file was `removed`."""
        return self.source is None and not self.is_folder and removed > self.began + _CLOCKS

    def inside(self, entry: FactEntry, folder: Segments, aspect: Aspect) -> bool | None:
        """Whether an entry that is filed at or below `folder` is about it, and was there before."""
        if entry.change == self.number:
            return False
        spelled = entry.path[: len(folder)]
        return self.spelling(folder).same(spelled, folder, restricts=aspect == "marks")

    def removing(
        self, end: int, entries: Iterable[FactEntry], folder: Segments, aspect: Aspect
    ) -> list[Step]:
        gone = (entry for entry in entries if self.inside(entry, folder, aspect))
        return [Step(end, aspect, old=entry.encode()) for entry in gone]


class Known(NamedTuple):
    """The entries at the ends of a write and above them, and the marks that have left there."""

    recorded: Recorded
    departed: list[DepartedMark]


def adding(end: int, aspect: Aspect, entry: FactEntry, *, kept: bool = True) -> Step:
    new = entry._replace(settled=True).encode() if kept else b""
    return Step(end, aspect, interim=entry.encode(), new=new)
