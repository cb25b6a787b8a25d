"""A few names that stand for all those that some segments of rules can tell apart."""

from collections import deque
from collections.abc import Collection, Iterator
from itertools import chain, count, islice, product
from typing import NamedTuple

from gateway.paths import fold, is_segment
from gateway.policy.engine.automaton import blind_spellings
from gateway.policy.language.matching import glob_test
from gateway.policy.language.overlap import SOME_NAME, is_literal, sample_name
from gateway.policy.language.patterns import Segment, Wild, literal, nfc

_STATES = 2000
_SPELLINGS = 64


class SegmentPattern(NamedTuple):
    """One segment of a rule's path. If it is `blind` to letter case, it is already folded."""

    segment: Segment
    blind: bool


class Names(NamedTuple):
    passing: dict[frozenset[SegmentPattern], str]  # a name for each set of tests that one can pass
    complete: bool


def names_for(tests: Collection[SegmentPattern], preferred: Collection[str] = ()) -> Names:
    globs = sorted((test for test in tests if not is_literal(test.segment)), key=repr)
    plain = sorted(test for test in tests if is_literal(test.segment))
    passing: dict[frozenset[SegmentPattern], str] = {}

    def offer(name: str) -> None:
        if is_segment(name):
            spellings = [(nfc(name), False), *((each, True) for each in blind_spellings(name))]
            passed = {
                test
                for text, blind in spellings
                if (test := SegmentPattern((text,), blind)) in tests
            }
            for text, blind in spellings:
                passed.update(t for t in globs if t.blind == blind and glob_test(t.segment)(text))
            passing.setdefault(frozenset(passed), name)

    # The names that read best come first.
    unused = (f"{SOME_NAME}{number or ''}" for number in count())
    offer(
        next(
            n
            for n in unused
            if all(SegmentPattern((n,), blind) not in tests for blind in (False, True))
        )
    )
    for name in (*sorted(preferred), *(sample_name(test.segment, "") for test in (*plain, *globs))):
        offer(name)
    for test in plain:
        spellings = _spellings(literal(test.segment)) if test.blind else ()
        offer(next((each for each in spellings if SegmentPattern((each,), False) not in tests), ""))
    if not globs:
        return Names(passing, True)
    matched = [t for t in plain if any(_matches(glob, literal(t.segment)) for glob in globs)]
    spelled = list(islice(_spell_out([*globs, *matched], tests), _STATES))
    for name in spelled:
        offer(name)
    return Names(passing, len(spelled) < _STATES)


def _spellings(name: str) -> Iterator[str]:
    choices = (dict.fromkeys((letter, letter.upper())) for letter in name)
    return chain([name, name.upper()], map("".join, islice(product(*choices), _SPELLINGS)))


def _matches(glob: SegmentPattern, name: str) -> bool:
    folded = tuple(fold(part) if isinstance(part, str) else part for part in glob.segment)
    return bool(glob_test(folded)(fold(name)))


def _spell_out(tests: list[SegmentPattern], others: Collection[SegmentPattern]) -> Iterator[str]:
    """The shortest name for each state of the automaton that runs all of `tests` at once."""
    programs = [
        [step for part in test.segment for step in (part if isinstance(part, str) else [part])]
        for test in tests
    ]
    letters = {letter for test in tests for letter in literal(test.segment)}
    letters |= {each.upper() for each in letters if len(each.upper()) == 1}
    used = {fold(letter) for test in others for letter in literal(test.segment)}
    spare = chain("xyzq0123456789_~", map(chr, count(0x4E00)))
    alphabet = [next(letter for letter in spare if letter not in used), *sorted(letters)]

    def reach(index: int, at: int) -> Iterator[tuple[int, int]]:
        yield index, at
        if programs[index][at : at + 1] == [Wild.RUN]:
            yield from reach(index, at + 1)

    def advance(state: frozenset[tuple[int, int]], letter: str) -> Iterator[tuple[int, int]]:
        for index, at in state:
            step = programs[index][at] if at < len(programs[index]) else None
            if step is Wild.RUN:
                yield from reach(index, at)
            elif step is Wild.ONE or step == (fold(letter) if tests[index].blind else letter):
                yield from reach(index, at + 1)

    start = frozenset(each for index in range(len(tests)) for each in reach(index, 0))
    queue, seen = deque([("", start)]), set()
    while queue:
        name, state = queue.popleft()
        for letter in alphabet:
            # `.` and `..` are not names, so they must not stand for their states.
            key = frozenset(advance(state, letter)), is_segment(name + letter) or name + letter
            if key not in seen:
                seen.add(key)
                queue.append((name + letter, key[0]))
                yield name + letter
