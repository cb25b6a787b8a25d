"""A few paths that stand for all those that some rules can tell apart.

This is a breadth-first search of the automaton that runs all the rules' paths at once. Two paths
are one region if the same rules cover them in the same order, and the same ones may match below.
"""

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

from gateway.paths import MAX_DEPTH, Segments, fold
from gateway.policy.language.overlap import sample_name
from gateway.policy.language.patterns import ANY_LEVELS, Segment, for_user, nfc, respell
from gateway.policy.language.rules import Effect, Options, Rule
from gateway.policy.review.sample_names import SegmentPattern, names_for


class RulePath(NamedTuple):
    """A rule's path, for one user. Those with equal `says` differ only in where they say it."""

    segments: tuple[Segment, ...]
    blind: bool
    depth: int | None
    level: int | None  # how near it counts as, if that is not where it matches
    says: Hashable
    wanted: bool
    spelling: Segments = ()  # a name for each segment, in the rule's own letter case

    @classmethod
    def of(
        cls, rule: Rule, options: Options, user: str, says: Hashable, wanted: bool
    ) -> "RulePath":
        blind = options.ignores_case(rule.effect)
        segments = (respell(for_user(s, user), fold if blind else nfc) for s in rule.path.segments)
        level = -1 if rule.effect is Effect.FORBID else rule.level(0) or None
        spelling = tuple(sample_name(segment, user) for segment in rule.path.segments)
        says = says, rule.path.exact
        return cls(tuple(segments), blind, rule.depth, level, says, wanted, spelling)


class Regions(NamedTuple):
    paths: list[Segments]
    visited: int
    complete: bool


class _SearchState(NamedTuple):
    path: Segments
    pending: frozenset[tuple[int, int]]  # a rule_path, and how many of its segments have matched
    covering: dict[int, int]  # a rule_path, and the deepest level at which it matched


def regions(rule_paths: Sequence[RulePath], limit: int) -> Regions:
    """A path in each region that a wanted rule_path covers, the shallowest first."""
    search = _Search(rule_paths)
    paths: list[Segments] = []
    queue = deque([search.enter((), ((index, 0) for index in range(len(rule_paths))), {})])
    seen: set[Hashable] = set()
    while queue:
        state = queue.popleft()
        if any(rule_paths[index].wanted for index in state.covering):
            paths.append(state.path)
        for child in search.children(state) if len(seen) < limit else ():
            if (key := search.key(child)) not in seen:
                seen.add(key)
                queue.append(child)
    return Regions(paths, len(seen), search.complete and len(seen) < limit)


class _Search:
    def __init__(self, rule_paths: Sequence[RulePath]) -> None:
        self.complete = True
        self._rule_paths = rule_paths
        self._names = lru_cache(maxsize=1024)(names_for)
        numbers: dict[Hashable, int] = {}
        self._says = [numbers.setdefault(rule_path.says, len(numbers)) for rule_path in rule_paths]
        # An allow with `**` counts at a fixed level. Beyond the deepest, only order matters.
        self._horizon = max((rule_path.level or 0 for rule_path in rule_paths), default=0) + 1

    def enter(
        self, path: Segments, reached: Iterable[tuple[int, int]], above: dict[int, int]
    ) -> _SearchState:
        rule_paths, level = self._rule_paths, len(path)
        pending = set()
        covering = {
            index: at
            for index, at in above.items()
            if (depth := rule_paths[index].depth) is None or level - at <= depth
        }
        for index, at in reached:
            segments = rule_paths[index].segments
            if at == len(segments):
                covering[index] = level
            else:
                pending.add((index, at))
                if segments[at] == ANY_LEVELS:
                    pending.add((index, at + 1))
        return _SearchState(path, frozenset(pending), covering)

    def children(self, state: _SearchState) -> Iterator[_SearchState]:
        """Those in or below which a wanted rule_path may hold."""
        rule_paths = self._rule_paths
        loops = []
        steps: dict[SegmentPattern, list[tuple[int, int]]] = {}
        for index, at in state.pending:
            segment = rule_paths[index].segments[at]
            if segment == ANY_LEVELS:
                loops.append((index, at))
            else:
                steps.setdefault(SegmentPattern(segment, rule_paths[index].blind), []).append(
                    (index, at + 1)
                )
        spellings = (
            rule_paths[index].spelling[at - 1] for each in steps.values() for index, at in each
        )
        names = self._names(frozenset(steps), frozenset(spellings))
        self.complete &= names.complete
        for passed, name in names.passing.items() if len(state.path) < MAX_DEPTH else ():
            reached = [*loops, *(step for test in passed for step in steps[test])]
            child = self.enter((*state.path, name), reached, state.covering)
            live = (*child.covering, *(index for index, _ in child.pending))
            if any(rule_paths[index].wanted for index in live):
                yield child

    def key(self, state: _SearchState) -> Hashable:
        level, horizon = len(state.path), self._horizon
        nearest: dict[tuple[int, int | None], int] = {}
        for index, at in state.covering.items():
            rule_path = self._rule_paths[index]
            saying = (
                self._says[index],
                None if rule_path.depth is None else at + rule_path.depth - level,
            )
            nearest[saying] = max(nearest.get(saying, -1), rule_path.level or at)
        deep = sorted({at for at in nearest.values() if at >= horizon})
        order = ((s, at if at < horizon else horizon + deep.index(at)) for s, at in nearest.items())
        return state.pending, frozenset(order), min(level, horizon)
