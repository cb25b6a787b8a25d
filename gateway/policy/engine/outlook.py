"""The rules that can bear on the dot-names in one folder, whoever they name.

Each rule is cut down to a *remainder*: what is left of its path once the folder's own is matched.
So the rules of two folders can be compared, although their paths differ. A rule with `**` may leave
several remainders, and then covers what any of them does.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from gateway.paths import MAX_DEPTH, Segments, fold
from gateway.policy.engine.automaton import blind_spellings
from gateway.policy.engine.rule_tree import Edges, Relation, RuleNode
from gateway.policy.language.overlap import is_literal
from gateway.policy.language.patterns import ANY_LEVELS, Pattern, Segment, literal, nfc
from gateway.policy.language.rules import Effect, Options, Rule

# `Rule.precedence` without the label, and with levels counted from the folder. The lower wins.
Rank = tuple[bool, int, bool, int]


class Match(NamedTuple):
    """A node of a rule tree that a folder's path has reached."""

    node: RuleNode
    consumed: int  # segments of its rules' paths
    # The names that segments with `{user}` took, by the index of the segment.
    taken: tuple[tuple[int, str], ...] = ()
    loops: bool = False

    def child(self, node: RuleNode, name: str | None = None) -> "Match":
        taken = self.taken if name is None else (*self.taken, (self.consumed, name))
        return Match(node, self.consumed + 1, taken)


class Position(NamedTuple):
    """Where a folder lies in the rule trees. Folders in one position have the same remainders."""

    level: int
    open: tuple[Match, ...]  # from which a longer path may go on
    covering: tuple[tuple[Match, int], ...]  # each with the deepest level that it matched


class Remainder(NamedTuple):
    rule: Rule
    rest: Rule  # with the path and the depth that are left
    # The segments with `{user}` that are used up. It is only for a user who fits these names.
    bindings: frozenset[tuple[Segment, str]]
    best: Rank
    worst: Rank

    def outranks(self, other: "Remainder") -> bool:
        """Wherever both apply. False in doubt."""
        return self.worst < other.best


def locate(roots: Iterable[RuleNode], folder: Segments) -> Position:
    matched = [Match(root, 0) for root in roots]
    loops: dict[Match, None] = {}
    covering: dict[Match, int] = {}
    for level in range(len(folder) + 1):
        if level:
            name = nfc(folder[level - 1])
            matched = [child for each in (*matched, *loops) for child in _step(each, name)]
            matched = list(dict.fromkeys(matched))
        for each in matched:
            if each.node.loop:
                loops[each.child(each.node.loop)._replace(loops=True)] = None
            if each.node.reach >= 0:
                covering[each] = level
    return Position(len(folder), (*matched, *loops), tuple(covering.items()))


def _step(match: Match, name: str) -> Iterator[Match]:
    for edges, spellings in (match.node.cased, (name,)), (match.node.blind, blind_spellings(name)):
        if edges is None:
            continue
        for spelling in spellings:
            for lookup in edges.lookups:
                yield from map(match.child, lookup(spelling) or ())
        for segment, node in (*edges.personal.items(), *edges.refusing.items()):
            if _may_share(segment, (name,)):
                yield match.child(node, name)


def remainders(position: Position, options: Options) -> Iterator[Remainder]:
    """All that may cover a child whose name starts with a dot, or anything below one."""

    def cut(rule: Rule, match: Match, rest: tuple[Segment, ...], above: int) -> Remainder:
        def rank(matched: int) -> Rank:
            liftable, nearness, inexact, tie, _ = rule.precedence(matched, options)
            return liftable, nearness + position.level, inexact, tie

        least = position.level - above + sum(segment != ANY_LEVELS for segment in rest)
        depth = None if rule.depth is None else rule.depth - above
        return Remainder(
            rule,
            replace(rule, path=Pattern.of(rule.path.text, rest), depth=depth),
            frozenset((rule.path.segments[index], name) for index, name in match.taken),
            rank(least + MAX_DEPTH if ANY_LEVELS in rest else least),
            rank(least),
        )

    for match, level in position.covering:
        above = position.level - level
        for rule in _rules_at(match.node):
            if rule.depth is None or rule.depth > above:
                yield cut(rule, match, (), above)
    for match in position.open:
        # Where a node has a `**`, that is open too.
        pending = list(_children(match.node, dotted=not match.loops))
        while pending:
            node = pending.pop()
            pending += [*_children(node, dotted=False), *filter(None, [node.loop])]
            for rule in _rules_at(node):
                yield cut(rule, match, rule.path.segments[match.consumed - match.loops :], 0)


def _rules_at(node: RuleNode) -> Iterable[Rule]:
    filed = node.relations.get(Relation.HERE, {})
    return dict.fromkeys(rule for rules in filed.values() for rule in rules)


def _children(node: RuleNode, *, dotted: bool) -> Iterator[RuleNode]:
    tables: Iterable[Edges] = filter(None, (node.cased, node.blind))
    for edges in tables:
        for name, nodes in edges.names.items():
            if not dotted or name.startswith("."):
                yield from nodes
        for patterns in edges.globs, edges.personal, edges.refusing:
            for (first, *_), child in patterns.items():
                if not dotted or not isinstance(first, str) or first.startswith("."):
                    yield child


def may_overlap(one: Rule, other: Rule) -> bool:
    """Whether two rules cover a path in common. True in doubt."""
    pairs = zip_longest(one.path.segments, other.path.segments)
    for level, (first, second) in enumerate(pairs, 1):
        if ANY_LEVELS in (first, second):
            return True
        if first is None or second is None:
            ended = one if first is None else other
            if ended.depth is not None and level > len(ended.path.segments) + ended.depth:
                return False
        elif not _may_share(first, second):
            return False
    return True


def _may_share(one: Segment, other: Segment) -> bool:
    """Whether a name fits both, going by how they start and end. True in doubt."""
    if is_literal(one) and is_literal(other):
        return fold(literal(one)) == fold(literal(other))
    for end, way in (0, 1), (-1, -1):
        first, second = one[end], other[end]
        # Folding may join a letter beyond ASCII to its neighbour.
        if isinstance(first, str) and isinstance(second, str) and (first + second).isascii():
            letters = zip(first.lower()[::way], second.lower()[::way], strict=False)
            if any(a != b for a, b in letters):
                return False
    return True


def is_allow(remainder: Remainder) -> bool:
    return remainder.rule.effect is Effect.ALLOW
