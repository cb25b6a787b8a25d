"""The proof that copying or moving a folder does no harm to dot-files which nobody can list.

Each path that starts with a dot-name must be one that the mover may take along anyway, or else one
on which nobody gains a permission at the destination. So the proof first finds the *regions* in
which the mover may lack something. In each, every allow at the destination must be either

- beaten there by a refusal that applies whenever it does, or
- matched by an allow at the source, with a twin at the destination for each refusal above it.

What the mover may not put at the destination must also be refused to them at the source. Otherwise
a folder would smuggle in an `.htaccess`.

Rules are compared as they are written, so the result holds for every caller and every request.
Must keep: the proof may wrongly find an obstacle, but never wrongly none.
"""

import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import NamedTuple

from gateway.paths import MAX_DEPTH, Segments, fold
from gateway.policy.decision import NO_FACTS, FileFacts
from gateway.policy.engine.outlook import (
    Position,
    Remainder,
    is_allow,
    locate,
    may_overlap,
    remainders,
)
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.precedence import Requester
from gateway.policy.language.conditions import Clause, Condition
from gateway.policy.language.overlap import encloses
from gateway.policy.language.patterns import (
    Pattern,
    for_user,
    has_wildcard,
    literal,
    nfc,
    parse_pattern,
)
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import AUTHENTICATED, EVERYONE, OWNER, names_of
from gateway.policy.permissions import BITS, READ, WRITE, names

_EFFORT = 200_000  # comparisons of rules for one operation: a second or two
_READING = 3  # what it costs to prepare one rule for them

_ROOT = Pattern.of("/", ())
_DEFAULT_RULE = Rule(
    "default", _ROOT, frozenset({AUTHENTICATED}), Effect.ALLOW, READ | WRITE, file="default"
)
_LAST = (True, MAX_DEPTH * 2, True, 0)
_DEFAULT = Remainder(_DEFAULT_RULE, _DEFAULT_RULE, frozenset(), _LAST, _LAST)
_EVERY_DOT_NAME = {parse_pattern(text).segments for text in ("/", "/*", "/.*", "/**/*", "/**/.*")}
# An expression such as `\.(key|pem)$`, which can only be found at the end of the last name.
_LETTERS = r"(?:[\w-]|\\\.)+"
_ENDING = re.compile(
    rf"(?:\(\?i\))?(?:[\w-]|\\\.|\((?:\?:)?{_LETTERS}(?:\|{_LETTERS})*\))+\$", re.ASCII
).fullmatch


class End(NamedTuple):
    """A folder at one end, and what the mover needs on all that is in it."""

    folder: Segments
    permissions: int


class Unseen(NamedTuple):
    """What may be true of the dot-files. Several facts mean doubt."""

    source: tuple[FileFacts, ...] = (NO_FACTS,)
    destination: tuple[FileFacts, ...] = (NO_FACTS,)  # of the paths that they will take
    published: bool = False  # whether they may inherit a `public` mark there


class Obstacle(NamedTuple):
    rule: str | None  # the label of the one that stands in the way
    why: str


class _Unproven(Exception):
    args: tuple[Obstacle]


# A condition, and the end at which it is tested if it may turn out otherwise at another.
_Term = tuple[Condition, int | None]


class _Bearing(NamedTuple):
    """A remainder as it applies to files with certain facts, at one end."""

    remainder: Remainder
    who: frozenset[str]
    excepted: frozenset[str]
    when: frozenset[_Term]
    unless: frozenset[_Term]

    @property
    def rule(self) -> Rule:
        return self.remainder.rule

    @property
    def rest(self) -> Rule:
        return self.remainder.rest

    def outranks(self, other: "_Bearing") -> bool:
        return self.remainder.outranks(other.remainder)


class _Rules(NamedTuple):
    allows: list[_Bearing]
    refusals: list[_Bearing]


class _Region(NamedTuple):
    """Paths on which the mover may lack a permission, because of `cause` or of no allow."""

    paths: Rule
    given: frozenset[_Term]  # the `uri` conditions that hold on all of them
    permission: int
    cause: _Bearing | None


class Carriage:
    """Serves one operation, whose folders mostly lie alike."""

    def __init__(self, policy: Policy, mover: Requester) -> None:
        self._policy = policy
        self._mover = mover
        self._known: dict[Hashable, Obstacle | None] = {}
        self._effort = 0

    def obstacle(
        self, sources: Sequence[End], destinations: Sequence[End], unseen: Unseen
    ) -> Obstacle | None:
        """None if it is proved harmless. Each end comes once for each reading of its path."""
        ends = tuple(
            (locate(self._policy.trees, folder), permissions)
            for folder, permissions in (*sources, *destinations)
        )
        key = ends, len(sources), unseen
        if key not in self._known:
            try:
                _Proof(self._policy, self._mover, ends, len(sources), self._spend).run(unseen)
                self._known[key] = None
            except _Unproven as unproven:
                self._known[key] = unproven.args[0]
        return self._known[key]

    def _spend(self, effort: int) -> None:
        self._effort += effort
        if self._effort > _EFFORT:
            raise _Unproven(Obstacle(None, "too many rules apply to them to compare"))


class _Proof:
    """Ends are known by their index, and the sources come first."""

    def __init__(
        self,
        policy: Policy,
        mover: Requester,
        ends: Sequence[tuple[Position, int]],
        sources: int,
        spend: Callable[[int], None],
    ) -> None:
        self._options, self._wider = policy.options, cache(policy.principals.wider)
        self._mover, self._spend = mover, spend
        self._sources, self._destinations = range(sources), range(sources, len(ends))
        self._needs = [permissions for _, permissions in ends]
        default = [_DEFAULT] if policy.options.default == "allow" else []
        self._remainders = [[*remainders(at, policy.options), *default] for at, _ in ends]
        rules = [each.rule for some in self._remainders for each in some]
        spend(_READING * len(rules))
        self._uses_files = any(rule.uses_files for rule in rules)
        # Beside a runtime rule's expression, a long path is not searched at all.
        self._searched = not any(rule.tests("uri") and not rule.file for rule in rules)
        self._bearings: dict[tuple[int, FileFacts], _Rules] = {}

    def run(self, unseen: Unseen) -> None:
        unseen = unseen if self._uses_files else Unseen()
        vacant = {*unseen.destination, *(file._replace(owner=None) for file in unseen.destination)}
        barred = [
            region
            for end, file in product(self._destinations, vacant)
            for region in self._regions(end, file)
        ]
        for before, after in self._changes(unseen):
            lacking = [region for end in self._sources for region in self._regions(end, before)]
            for region in barred:
                self._check_barred_at_source(region, before)
            for start, end in product(self._sources, self._destinations):
                source = self._at(start, before)
                destination = self._on_arrival(start, end, after)
                for region in lacking + barred:
                    self._check_no_gain(region, source, destination)

    def _changes(self, unseen: Unseen) -> Iterator[tuple[FileFacts, FileFacts]]:
        """The facts before and after. The mover will own each file, and a folder has no owner.

        A restricting mark follows or is tightened. Any other may give way to the destination's.
        """
        if not self._uses_files:
            yield NO_FACTS, NO_FACTS
            return
        for owner, mark in unseen.source:
            marks = ["private"] if mark == "private" else ["private", "protected"]
            if mark not in marks:
                marks += ["unset", "public"] if mark == "public" or unseen.published else ["unset"]
            for new in marks:
                yield FileFacts(owner, mark), FileFacts(self._mover.user, new)
                yield FileFacts(None, mark), FileFacts(None, new)

    def _at(self, end: int, file: FileFacts) -> _Rules:
        if (end, file) not in self._bearings:
            found = [self._bearing(each, end, file) for each in self._remainders[end]]
            rules = self._bearings[end, file] = _Rules([], [])
            for each in filter(None, found):
                (rules.allows if is_allow(each.remainder) else rules.refusals).append(each)
        return self._bearings[end, file]

    def _bearing(self, remainder: Remainder, end: int, file: FileFacts) -> _Bearing | None:
        """None if the rule is not for such a file."""

        def subjects(written: frozenset[str]) -> frozenset[str]:
            owner = {f"user:{file.owner}"} if OWNER in written and file.owner else set()
            return written - {OWNER} | owner

        def terms(clause: Clause) -> frozenset[_Term] | None:
            if any(c.key == "visibility" and file.visibility not in c.values for c in clause):
                return None
            return frozenset(
                (c, None if self._travels(c) else end) for c in clause if c.key != "visibility"
            )

        rule = remainder.rule
        who, when = subjects(rule.who), terms(rule.when)
        unless = terms(rule.unless) if rule.unless else None
        if not who or when is None or unless == frozenset():
            return None
        return _Bearing(remainder, who, subjects(rule.excepted), when, unless or frozenset())

    def _travels(self, condition: Condition) -> bool:
        """Whether it turns out the same at both ends."""
        return condition.key != "uri" or (self._searched and all(map(_ENDING, condition.values)))

    def _regions(self, end: int, file: FileFacts) -> Iterator[_Region]:
        rules = self._at(end, file)
        allows = [each for each in rules.allows if self._binds_mover(each, file, surely=True)]
        refusals = [each for each in rules.refusals if self._binds_mover(each, file, surely=False)]
        seen = set[Remainder]()
        for bit in _bits(self._needs[end]):
            held = [each for each in allows if each.rule.permissions & bit]
            if not any(_covers_all(each.rest) for each in held):
                yield _Region(replace(_DEFAULT_RULE, effect=Effect.DENY), frozenset(), bit, None)
            for refusal in refusals:
                paths = replace(refusal.rest, path=refusal.rest.path.for_anyone())
                if refusal.rule.permissions & bit and not any(
                    each.outranks(refusal) and self._encloses(each, paths) for each in held
                ):
                    uris = (term for term in refusal.when if term[0].key == "uri")
                    # At the source, one region stands for all the permissions that a rule refuses.
                    if end in self._destinations or refusal.remainder not in seen:
                        yield _Region(
                            paths, frozenset(uris if self._searched else ()), bit, refusal
                        )
                    seen.add(refusal.remainder)

    def _binds_mover(self, bearing: _Bearing, file: FileFacts, *, surely: bool) -> bool:
        """In this request. `surely` is about `{user}`; a `uri` is taken to work against them."""
        mover, rule = self._mover, bearing.rule
        if not mover.cases(rule, None) >> mover.case_of(file) & 1:
            return False
        spell = nfc if surely and not self._options.ignores_case(rule.effect) else fold
        return all(
            not surely
            if has_wildcard(segment)
            else spell(literal(for_user(segment, mover.user or ""))) == spell(name)
            for segment, name in bearing.remainder.bindings
        )

    def _check_barred_at_source(self, region: _Region, file: FileFacts) -> None:
        wanted, cause = names(region.permission)[0], region.cause
        if cause is None:
            why = f"no rule gives the caller {wanted} on all of them at the destination"
            raise _Unproven(Obstacle(None, why))
        for end in self._sources:
            rules = self._within(self._at(end, file), region, region.permission)
            allows = [
                each
                for each in rules.allows
                if each.rule.tests("uri") or self._binds_mover(each, file, surely=False)
            ]
            for twin in rules.refusals:
                uris = {term for term in twin.when | twin.unless if term[0].key == "uri"}
                if (
                    self._binds_mover(twin, file, surely=True)
                    and (not uris or (twin.when, twin.unless) == (cause.when, cause.unless))
                    and self._encloses(twin, region.paths, cause.rest)
                    and all(map(twin.outranks, allows))
                ):
                    return
        label = cause.rule.label
        why = f"rule {label} refuses {wanted} at the destination, and none does so at the source"
        raise _Unproven(Obstacle(label, why))

    def _on_arrival(self, start: int, end: int, file: FileFacts) -> _Rules:
        """The most that may be allowed at `end`, and the least that is refused there.

        A share follows a move. A runtime refusal may expire, or end with a folder that is
        replaced, so it counts only if the source depends on it too.
        """
        allows, refusals = self._at(end, file)
        runtime = [each for each in self._remainders[start] if not each.rule.file]
        shares = (self._bearing(each, end, file) for each in runtime if is_allow(each))
        shared = {each.rule for each in runtime}
        return _Rules(
            [*allows, *filter(None, shares)],
            [each for each in refusals if each.rule.file or each.rule in shared],
        )

    def _check_no_gain(self, region: _Region, source: _Rules, destination: _Rules) -> None:
        # The usual case, which costs no comparison for each allow however many there are.
        walls = [
            each
            for each in destination.refusals
            if EVERYONE in each.who
            and not (each.excepted or each.when or each.unless or each.remainder.bindings)
            and self._encloses(each, region.paths)
        ]
        for bit in BITS.values():
            allows = [each for each in destination.allows if each.rule.permissions & bit]
            for wall in (each for each in walls if each.rule.permissions & bit):
                allows = [each for each in allows if not wall.outranks(each)]
            if not allows:
                continue
            before = self._within(source, region, bit)
            after = self._within(_Rules(allows, destination.refusals), region, bit)
            by_subject: dict[str, list[_Bearing]] = {}
            for each in before.allows:
                for subject in each.who:
                    by_subject.setdefault(subject, []).append(each)
            for allow in after.allows:
                above = [each for each in after.refusals if each.outranks(allow)]
                for subject in sorted(allow.who):
                    grant = allow._replace(who=frozenset({subject}))
                    earlier = (e for s in self._wider(subject) for e in by_subject.get(s, ()))
                    if not any(self._stops(each, grant, region) for each in above) and not any(
                        self._gave(each, grant, region, before.refusals, above) for each in earlier
                    ):
                        raise _Unproven(_gain(region, grant, bit))

    def _stops(self, refusal: _Bearing, grant: _Bearing, region: _Region) -> bool:
        if names_of("user", grant.who):  # then an exception for another user is of no use
            others = {f"user:{name}" for name in names_of("user", refusal.excepted - grant.who)}
            refusal = refusal._replace(excepted=refusal.excepted - others)
        return self._encloses(refusal, region.paths) and self._follows(refusal, grant, region)

    def _gave(
        self,
        earlier: _Bearing,
        grant: _Bearing,
        region: _Region,
        refusals: Sequence[_Bearing],
        above: Sequence[_Bearing],
    ) -> bool:
        """Whether `earlier` gave at the source, despite its `refusals`, all that `grant` gives
        despite those `above` it."""
        if not (earlier.rule.file or earlier.rule is grant.rule):  # it may expire first
            return False
        if not self._encloses(earlier, region.paths, grant.rest):
            return False
        return self._follows(earlier, grant, region) and all(
            earlier.outranks(refusal)
            or self._among(grant.who, refusal.excepted)
            or not may_overlap(refusal.rest, grant.rest)
            or any(
                self._encloses(twin, region.paths, refusal.rest)
                and self._follows(twin, refusal, region)
                for twin in above
            )
            for refusal in refusals
        )

    def _follows(self, outer: _Bearing, inner: _Bearing, region: _Region) -> bool:
        """Whether `outer` is for every caller and request that `inner` is for."""
        bindings = outer.remainder.bindings
        alike = is_allow(outer.remainder) == is_allow(inner.remainder)
        return (
            bindings <= inner.remainder.bindings
            and (alike or not any(has_wildcard(segment) for segment, _ in bindings))
            and outer.when <= inner.when | region.given
            and (not outer.unless or frozenset() < inner.unless <= outer.unless)
            and self._among(inner.who, outer.who)
            and self._among(outer.excepted, inner.excepted)
        )

    def _among(self, subjects: frozenset[str], others: frozenset[str]) -> bool:
        return all(not others.isdisjoint(self._wider(subject)) for subject in subjects)

    def _encloses(self, outer: _Bearing, *either: Rule) -> bool:
        self._spend(1)
        rest = outer.rest
        return _covers_all(rest) or any(encloses(rest, each, self._options) for each in either)

    def _within(self, rules: _Rules, region: _Region, bit: int) -> _Rules:
        def bears(each: _Bearing) -> bool:
            self._spend(1)
            return may_overlap(each.rest, region.paths)

        return _Rules(
            *([e for e in some if e.rule.permissions & bit and bears(e)] for some in rules)
        )


def _covers_all(rest: Rule) -> bool:
    return rest.depth is None and rest.path.segments in _EVERY_DOT_NAME


def _bits(permissions: int) -> list[int]:
    return [bit for bit in BITS.values() if bit & permissions]


def _gain(region: _Region, grant: _Bearing, bit: int) -> Obstacle:
    label = region.cause.rule.label if region.cause else None
    kept = f"rule {label} protects" if label else "no rule lets the caller take along"
    giver = "`default: allow`" if grant.rule is _DEFAULT_RULE else f"rule {grant.rule.label}"
    gift = f"{min(grant.who)} {names(bit)[0]}"
    return Obstacle(label, f"at the destination, {giver} may give {gift} on one that {kept}")
