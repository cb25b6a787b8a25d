"""How the paths of two rules lie to each other."""

from collections.abc import Iterable, Iterator
from functools import cache
from itertools import takewhile, zip_longest

from gateway.paths import Segments, fold
from gateway.policy.language.matching import glob_test
from gateway.policy.language.patterns import (
    ANY_LEVELS,
    Pattern,
    Segment,
    Wild,
    for_user,
    literal,
    respell,
)
from gateway.policy.language.rules import Options, Rule

SOME_NAME = "file"

_FILLERS = {Wild.RUN: SOME_NAME, Wild.ONE: "x", Wild.LEVELS: SOME_NAME}


class Neighbours:
    """Rules by the plain start of their paths, so that comparing all pairs is not quadratic."""

    def __init__(self, rules: Iterable[Rule]) -> None:
        self._at: dict[Segments, list[Rule]] = {}
        self._below: dict[Segments, list[Rule]] = {}
        for rule in rules:
            start = _plain_start(rule.path)
            self._at.setdefault(start, []).append(rule)
            for length in range(len(start)):
                self._below.setdefault(start[:length], []).append(rule)

    def above(self, pattern: Pattern) -> Iterator[Rule]:
        """All the rules that could cover the whole of `pattern`, and some more."""
        start = _plain_start(pattern)
        for length in range(len(start) + 1):
            yield from self._at.get(start[:length], ())

    def around(self, pattern: Pattern) -> Iterator[Rule]:
        """All the rules that could share a path with `pattern`, and some more."""
        yield from self.above(pattern)
        yield from self._below.get(_plain_start(pattern), ())


def _plain_start(pattern: Pattern) -> Segments:
    return tuple(fold(literal(segment)) for segment in takewhile(is_literal, pattern.segments))


def is_literal(segment: Segment) -> bool:
    return len(segment) == 1 and isinstance(segment[0], str)


def encloses(outer: Rule, inner: Rule, options: Options) -> bool:
    """Whether `outer` covers every path that `inner` does. False in doubt."""
    wide, narrow = outer.path.segments, inner.path.segments
    if options.ignores_case(outer.effect):
        wide, narrow = (tuple(respell(part, fold) for part in each) for each in (wide, narrow))
    elif options.ignores_case(inner.effect) and wide:
        return False

    @cache
    def fits(at: int, to: int) -> bool:
        rest = narrow[to:]
        if at == len(wide):
            if outer.depth is None or inner.depth is None:
                return outer.depth is None
            return ANY_LEVELS not in rest and len(rest) + inner.depth <= outer.depth
        if wide[at] == ANY_LEVELS:
            return any(fits(at + 1, end) for end in range(to, len(narrow) + 1))
        return bool(rest) and _includes(wide[at], rest[0]) and fits(at + 1, to + 1)

    return fits(0, 0)


def _includes(wide: Segment, narrow: Segment) -> bool:
    if wide == narrow or narrow == ANY_LEVELS or Wild.USER in wide:
        return wide == narrow
    return wide == (Wild.RUN,) or (is_literal(narrow) and bool(glob_test(wide)(literal(narrow))))


def sample_name(segment: Segment, user: str) -> str:
    """A name that `segment` matches."""
    parts = for_user(segment, user)
    return "".join(part if isinstance(part, str) else _FILLERS[part] for part in parts)


def sample_path(pattern: Pattern, user: str) -> Segments:
    """A path that `pattern` matches, with `**` standing for no level."""
    return tuple(sample_name(part, user) for part in pattern.segments if part != ANY_LEVELS)


def shared_path(first: Pattern, second: Pattern, user: str) -> Segments:
    """A path that both are likely to cover, if any is."""
    levels = ([part for part in each.segments if part != ANY_LEVELS] for each in (first, second))
    return tuple(
        sample_name(max(pair, key=lambda part: len(literal(for_user(part, user)))) or pair[1], user)
        for pair in zip_longest(*levels, fillvalue=())
    )
