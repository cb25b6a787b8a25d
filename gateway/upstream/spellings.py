"""Read-only probes that ask for one known file by other spellings."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from gateway.dav.traits import Trait
from gateway.paths import Segments, encode
from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import (
    AboutAnotherPath,
    Kind,
    describes_alike,
    head,
    kind_of,
    unused_name,
)
from gateway.upstream.profile import Fact, Facts, SamplePath
from gateway.upstream.session import BackendSession

_Spellings = Callable[[Segments], Iterable[Segments]]

_NOT_THERE = frozenset({400, 403, 404, 410})
_MOST_SUFFIXES = 4


def _last(*templates: str) -> _Spellings:
    return lambda path: [(*path[:-1], each.format(path[-1])) for each in templates]


def _each(*templates: str) -> _Spellings:
    """Some servers change only a file's name, and some only its folders'."""

    def spell(path: Segments) -> list[Segments]:
        in_folder = (
            [(*each, path[-1]) for each in _last(templates[0])(path[:-1])] if path[1:] else []
        )
        return [*_last(*templates)(path), *in_folder]

    return spell


def _first_letter(change: Callable[[str], str]) -> _Spellings:
    return lambda path: [(*path[:-1], change(path[-1][0]) + path[-1][1:])]


def _lookalikes(path: Segments) -> list[Segments]:
    wide = _first_letter(lambda letter: chr(ord(letter) + 0xFEE0))
    return [*wide(path), *_last("{}\u200c")(path)]


def _other_case(path: Segments) -> list[Segments]:
    other = tuple(name.swapcase() for name in path)
    return [] if other == path else [other]


# Paths are below the mount. A trait that has no spelling of the sample stays unknown.
_SPELLINGS: dict[Trait, _Spellings] = {
    Trait.CUTS_PARAMETERS: _each("{};x", "{};jsessionid=1"),
    Trait.CUTS_QUERIES: _last("{}?x", "{}#x"),
    Trait.DECODES_TWICE: _first_letter(lambda letter: f"%{ord(letter):02X}"),
    Trait.TRIMS_SPACES: _each("{} ", " {}", "{}\xa0", "{}\u3000"),
    Trait.TRIMS_DOTS: _each("{}."),
    Trait.HAS_STREAMS: _last("{}::$DATA", "{}::$INDEX_ALLOCATION", "{}:x"),
    Trait.SPLITS_BACKSLASHES: lambda path: [(*path[:-2], "\\".join(path[-2:]))] if path[1:] else [],
    Trait.DROPS_BACKSLASHES: _first_letter(lambda letter: f"{letter}\\"),
    Trait.MERGES_LOOKALIKES: _lookalikes,
    Trait.EXPANDS_WILDCARDS: _last("{}*", "{}<"),
    Trait.FOLDS_CASE: _other_case,
    Trait.EXTRA_PATH: lambda path: [(*path, "x")],
}
_OF_A_FOLDER = _SPELLINGS | {
    Trait.SPLITS_BACKSLASHES: _last("{}\\"),
    Trait.EXTRA_PATH: lambda path: [],
}
PROBED = frozenset(_SPELLINGS)


class _Answer(NamedTuple):
    there: bool | None
    status: str
    reply: Reply | None = None


async def probe_spellings(
    backend: BackendSession, sample: SamplePath, traits: Iterable[Trait]
) -> Facts | None:
    """None if the sample is not there, before the probes or after."""
    top, facts = backend.mount.path, {}
    original = await _ask(backend, sample.path, sample.is_folder)
    if not original.there:
        return None
    for trait in sorted(PROBED.intersection(traits)):
        spell = (_OF_A_FOLDER if sample.is_folder else _SPELLINGS)[trait]
        spellings = [top + each for each in spell(sample.path[len(top) :])]
        facts[trait] = await _probe(backend, spellings, sample.is_folder, original)
    return facts if (await _ask(backend, sample.path, sample.is_folder)).there else None


async def _probe(
    backend: BackendSession, spellings: Sequence[Segments], is_folder: bool, original: _Answer
) -> Fact:
    fact = Fact(None, "no file was found that could show it")
    unclear = None
    for path in spellings:
        answer = await _ask(backend, path, is_folder)
        evidence = f"{encode(path)} gives {answer.status}"
        if answer.there and _is_alike(answer, original):
            return Fact(True, evidence)
        if answer.there is not False:
            unclear = Fact(None, evidence)
        elif fact.value is None:
            fact = Fact(False, evidence)
    return unclear or fact


async def probe_suffixes(
    backend: BackendSession, files: Sequence[Segments]
) -> tuple[Facts, tuple[str, ...]]:
    """Asks for one file of each extension without it. Also returns `Observations.suffixes`."""
    by_suffix = {"." + path[-1].rpartition(".")[2]: path for path in files if "." in path[-1]}
    facts: dict[bool, Fact] = {}
    added = []
    for suffix in sorted(by_suffix, key=lambda suffix: suffix != ".html")[:_MOST_SUFFIXES]:
        path = by_suffix[suffix]
        stem = (*path[:-1], path[-1].removesuffix(suffix))
        answer = await _ask(backend, stem, False)
        if answer.there and _is_alike(answer, await _ask(backend, path, False)):
            added.append(suffix)
        elif answer.there is not False:
            continue
        facts[answer.there] = Fact(answer.there, f"{encode(stem)} gives {answer.status}")
    fact = facts.get(True) or facts.get(False)
    return {Trait.ADDS_SUFFIXES: fact} if fact else {}, tuple(added) if False in facts else ()


async def finds(backend: BackendSession, spelling: Segments, file: Segments) -> bool:
    """Whether the backend serves `file` under that other spelling."""
    answer = await _ask(backend, spelling, False)
    return bool(answer.there) and _is_alike(answer, await _ask(backend, file, False))


async def answers_any_name(backend: BackendSession, folder: Segments) -> bool:
    """Then no probe of a spelling says anything."""
    return bool((await _ask(backend, (*folder, unused_name()), False)).there)


def _is_alike(answer: _Answer, original: _Answer) -> bool:
    """A file that really has the other spelling is no alias."""
    return not (answer.reply and original.reply) or describes_alike(answer.reply, original.reply)


async def _ask(backend: BackendSession, path: Segments, is_folder: bool) -> _Answer:
    try:
        if is_folder:
            there = await kind_of(backend, path) is Kind.FOLDER
            return _Answer(there, "the folder" if there else "no folder")
        reply = await head(backend, path)
    except AboutAnotherPath:
        return _Answer(True, "another path")
    except Refusal as refusal:
        if refusal.reason is Reason.BACKEND_UNREACHABLE:
            raise
        return _Answer(None, "no clear answer")
    if reply.status == 200:
        return _Answer(True, "200", reply)
    return _Answer(False if reply.status in _NOT_THERE else None, str(reply.status))
