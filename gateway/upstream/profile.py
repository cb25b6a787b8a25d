"""What one backend is like: what was observed, what its dialect suggests, and the settings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gateway.config.mounts import MountSettings
from gateway.dav.dialects import DIALECTS, UNKNOWN, Dialect
from gateway.dav.traits import OF_THE_URL, OF_WINDOWS, Trait
from gateway.paths import Segments


class Fact(NamedTuple):
    value: bool | None  # None: unknown
    evidence: str


Facts = Mapping[Trait, Fact]


class SamplePath(NamedTuple):
    """Something that the backend holds, to ask for by other spellings."""

    path: Segments
    is_folder: bool


@dataclass(frozen=True, slots=True)
class Observations:
    server: str = ""
    dav: bool = True
    classes: tuple[str, ...] = ("1, 2",)  # its DAV headers
    dialect: Dialect = UNKNOWN
    facts: Facts = field(default_factory=dict)
    sample: SamplePath | None = None
    # The suffixes that it was seen to add, if there is also one that it was seen not to add.
    suffixes: tuple[str, ...] = ()
    own_port: int | None = None  # in its redirects, which may not be the port that we connect to
    has_trash: bool = True  # its root may hold the gateway's trash folder

    def with_facts(self, facts: Facts) -> "Observations":
        """A trait that was seen stays: a probe can miss one, if its sample goes at that moment."""
        seen = {trait: fact for trait, fact in self.facts.items() if fact.value}
        return replace(self, facts={**self.facts, **facts, **seen})

    def in_doubt(self) -> "Observations":
        """What is safe to go on with once the backend may be another one."""
        seen = {trait: fact for trait, fact in self.facts.items() if fact.value}
        return replace(self, dialect=UNKNOWN, facts=seen)


class Supplied(NamedTuple):
    """What the gateway does in the backend's place."""

    locks: bool
    propfind: bool  # made from the folder's page
    repairs: bool  # of its PROPFIND answers
    copies: bool  # what a COPY or MOVE does about Depth and about what is in its way


@dataclass(frozen=True, slots=True)
class Profile:
    observed: Observations
    dialect: Dialect
    facts: Facts
    certain: frozenset[Trait]  # true
    possible: frozenset[Trait]  # true or unknown
    literal: bool  # a plain name needs no question to the backend
    may_repeat_tags: bool  # after a write, which the gateway must then prevent
    supplied: Supplied

    @classmethod
    def of(cls, settings: MountSettings, observed: Observations) -> "Profile":
        dialect = DIALECTS.get(settings.dialect, observed.dialect)
        if settings.index_files is not None:
            dialect = replace(dialect, index_files=settings.index_files)
        facts = {trait: _judged(trait, dialect, settings, observed) for trait in Trait}
        facts |= overrides(settings)
        certain = frozenset(trait for trait, fact in facts.items() if fact.value)
        possible = frozenset(trait for trait, fact in facts.items() if fact.value is not False)
        aliases = Trait.ADDS_SUFFIXES in possible or Trait.FOLDS_CASE in certain
        wanted, dav = settings.complete, observed.dav
        weak_locks = Trait.PARTIAL_LOCKS in possible or Trait.IGNORES_LOCKS in certain
        supplied = Supplied(
            dav and wanted.locks and (weak_locks or not _has_class(observed.classes, "2")),
            not dav and wanted.propfind,
            wanted.statuses and Trait.SPARSE_PROPFIND in possible,
            dav and wanted.statuses and not possible.isdisjoint((Trait.LOOSE_COPIES, Trait.MERGES)),
        )
        literal = dialect.known and not aliases
        coarse = not possible.isdisjoint((Trait.COARSE_ETAGS, Trait.OMITS_ETAGS))
        repeats = dav and wanted.preconditions and coarse
        return cls(observed, dialect, facts, certain, possible, literal, repeats, supplied)

    @property
    def dav(self) -> bool:
        return self.observed.dav

    @property
    def folds_case(self) -> bool | None:
        return self.facts[Trait.FOLDS_CASE].value

    @property
    def may_omit_dotfiles(self) -> bool:
        """From a folder's listing. A page may leave out those that PROPFIND would list."""
        return not self.dav or Trait.HIDES_DOTFILES in self.possible

    @property
    def classes(self) -> tuple[str, ...]:
        """As clients are told. nginx says only `2`, and they would then deny that it is WebDAV."""
        stated, supplied = self.observed.classes, self.supplied
        due = ["1"] * (self.dav or supplied.propfind) + ["2"] * supplied.locks
        added = [name for name in due if not _has_class(stated, name)]
        if not added:
            return stated
        first = added + [name.strip() for line in stated[:1] for name in line.split(",")]
        return (", ".join(sorted(first, key=lambda name: name != "1")), *stated[1:])

    @property
    def own_locks(self) -> bool:
        return _has_class(self.observed.classes, "2")

    @property
    def locks(self) -> bool:
        return _has_class(self.classes, "2")


def overrides(settings: MountSettings) -> dict[Trait, Fact]:
    return {trait: Fact(value, f"the setting `{key}`") for trait, value, key in _set(settings)}


def _set(settings: MountSettings) -> Iterator[tuple[Trait, bool, str]]:
    if settings.names == "posix":
        yield from ((trait, False, "names") for trait in OF_WINDOWS)
    elif settings.names == "windows":
        yield Trait.WINDOWS_NAMES, True, "names"
    if settings.hides_dotfiles is not None:
        yield Trait.HIDES_DOTFILES, settings.hides_dotfiles, "hides_dotfiles"
    yield from ((Trait(key), value, "facts") for key, value in settings.facts.items())


def _judged(
    trait: Trait, dialect: Dialect, settings: MountSettings, observed: Observations
) -> Fact:
    seen = observed.facts.get(trait, Fact(None, "not seen yet"))
    declared = settings.dialect != "auto"
    expected = dialect.facts.get(trait)
    if seen.value or expected is None:
        return seen
    if not declared:
        folds = observed.facts.get(Trait.FOLDS_CASE)
        on_windows = trait is Trait.WINDOWS_NAMES and folds is not None and folds.value
        # One dot-file in a listing shows that they are listed. No other probe outweighs a dialect.
        refuted = seen.value is False and (not expected or trait is Trait.HIDES_DOTFILES)
        if refuted or (not expected and (trait in OF_THE_URL or on_windows)):
            return seen
    source = "the setting `dialect`" if declared else f"it answers like {dialect.name}"
    return Fact(expected, source)


def _has_class(headers: tuple[str, ...], name: str) -> bool:
    return any(name in map(str.strip, header.split(",")) for header in headers)
