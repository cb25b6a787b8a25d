"""The policy as one caller meets it in one situation: decisions, listings and proofs."""

from collections.abc import Collection, Hashable, Iterator, Sequence
from itertools import repeat

from gateway.paths import Segments, is_name
from gateway.policy.decision import NO_FACTS, Decision, FileFacts
from gateway.policy.engine.automaton import MatchState, PathMatcher, digest
from gateway.policy.engine.compiled import CompiledPolicy, SubtreeProof
from gateway.policy.engine.precedence import (
    CASES,
    EVERY_CASE,
    Hit,
    Requester,
    Resolution,
    resolve,
)
from gateway.policy.engine.rule_tree import Relation
from gateway.policy.language.patterns import for_user, has_wildcard, literal
from gateway.policy.language.rules import Options, Rule
from gateway.policy.language.subjects import OWNER
from gateway.policy.permissions import ALL, CREATE, LIST
from gateway.refusals import Reason

Files = tuple[FileFacts, ...]  # several, where an interrupted write has left more than one

_ADMIN = Decision(ALL, 0, True, 0, ((ALL, Reason.ADMIN, None),))

# A proof gives up on patterns that are still changing this many levels down.
_PROOF_LEVELS = 16
# Only `*` matches the empty name, and `*` matches every name.
_ANY_NAME = ""


class View:
    __slots__ = ("_default", "_key", "_kind", "_matcher", "_named", "_policy", "admin", "requester")

    def __init__(
        self,
        policy: CompiledPolicy,
        requester: Requester,
        admin: bool,
        exact_name: bool,
        key: str,
        kind: str,
    ) -> None:
        """Views of one `kind` are named by the same rules, and differ only through {user}."""
        self.admin = admin
        self.requester = requester
        self._policy = policy
        self._key = key
        self._kind = kind
        logged_in = requester.user is not None
        self._default = logged_in and policy.options.default == "allow"
        self._named = requester.possible | {OWNER} if logged_in else requester.possible
        audience = frozenset() if admin else self._named & policy.subjects
        self._matcher = PathMatcher(policy.automaton, audience, requester.user, exact_name)

    @property
    def options(self) -> Options:
        return self._policy.options

    @property
    def searches(self) -> bool:
        """Whether a runtime rule has a `uri` condition."""
        return any("uri" in layer.classifier.keys for layer in self._policy.layers[1:])

    def key(self, path: Segments) -> Hashable:
        """All that `decide(path)` depends on: equal keys mean equal decisions."""
        state = self._matcher.locate(path)
        return self._key, state.key, self._uris(state, path)

    def shared_key(self, path: Segments) -> str:
        """`key` as a digest, which is the same in every process."""
        return digest(ascii(self.key(path)))

    def decide(self, path: Segments, file: FileFacts = NO_FACTS) -> Decision:
        if self.admin:
            return _ADMIN
        decisions = self._decisions(self._matcher.locate(path), path)
        return decisions[self.requester.case_of(file)] if len(decisions) > 1 else decisions[0]

    def visible_in(
        self, folder: Segments, names: Sequence[str], files: Sequence[Files] | None = None
    ) -> list[bool]:
        """A quick form of `decide((*folder, name), file).visible`, for each name and all its
        `files`. Names that match the same patterns are decided once."""
        if self.shows_all(folder, 1):
            return [True] * len(names)
        matcher, case_of = self._matcher, self.requester.case_of
        parent = matcher.locate(folder)
        matches = matcher.matches(parent, names)
        known: dict[Hashable, bool] = {}
        states: dict[Hashable, MatchState] = {}
        for match, name in dict(zip(matches, names, strict=True)).items():
            state = matcher.step(parent, name)
            if state.uris or (one := self._decisions(state, (*folder, name))[0]).varies & LIST:
                states[match] = state
            else:
                known[match] = one.visible
        if not states:
            return [*map(known.__getitem__, matches)]

        def visible(match: Hashable, name: str, own: Files) -> bool:
            if match in known:
                return known[match]
            cases = self._decisions(states[match], (*folder, name))
            return all(cases[case_of(file) if len(cases) > 1 else 0].visible for file in own)

        return [*map(visible, matches, names, files or repeat((NO_FACTS,)))]

    def decides_alike(self, folder: Segments, names: Sequence[str]) -> bool:
        """Whether `decide` gives the same for all these names, whatever files they are."""
        if self.admin:
            return True
        matcher, parent = self._matcher, self._matcher.locate(folder)
        state = matcher.step(parent, names[0])
        same = len(set(matcher.matches(parent, names))) == 1 and not state.uris
        return same and len(self._decisions(state, (*folder, names[0]))) == 1

    def proves(self, path: Segments, permissions: int, depth: int | None) -> bool:
        """Whether `permissions` are held on all that could be below `path`. False in doubt.

        `depth` is 1 for the children alone, or None for every level.
        """
        return self.admin or not permissions & ~self._below(path, _relation(depth)).held

    def proves_dotted(self, path: Segments, permissions: int) -> bool:
        """`proves`, for the children whose names start with a dot and for all below those."""
        return self.admin or not permissions & ~self._below(path, Relation.REFUSAL_DOTTED).held

    def uris(self, path: Segments) -> tuple[str, ...] | None:
        """The `uri` expressions of the caller's rules that are found in `path`; None: unknown."""
        return self._uris(self._matcher.locate(path), path)

    def singled_out(self, path: Segments) -> set[str]:
        """The children of `path` that a deny or forbid names in full, at or on the way to it."""
        state, step = self._matcher.locate(path), self._matcher.step
        rules = state.related(Relation.REFUSAL_BELOW, self._named)
        segments = {segment for rule in rules for segment in rule.path.segments}
        spelled = (for_user(each, self.requester.user or "") for each in segments)
        usual = step(state, _ANY_NAME).key
        names = {literal(each) for each in spelled if not has_wildcard(each)}
        return {name for name in names if is_name(name) and step(state, name).key != usual}

    def shows_all(self, path: Segments, depth: int | None) -> bool:
        """Whether all that could be below `path` is visible. False in doubt."""
        # Ways lead to particular names, so only `list` can show every name.
        return self.proves(path, LIST, depth)

    def varies_below(self, path: Segments, depth: int | None) -> bool:
        """Whether FileFacts may change what is visible below `path`. True in doubt."""
        asked = self._policy.uses_files and not self.admin
        return asked and self._below(path, _relation(depth)).varies

    def sheds(self, path: Segments) -> str | None:
        """The label of a deny or forbid in the file whose exact path is at or below `path`."""
        return self._policy.fences.first_within(path)

    def way(self, path: Segments, file: FileFacts = NO_FACTS) -> Rule | None:
        """A rule that `path` is on the way to."""
        state, allowed = self._matcher.locate(path), self.decide(path, file).allowed
        return self._way_here(state, allowed) or self._way_below(state)

    def _decisions(self, state: MatchState, path: Segments) -> tuple[Decision, ...]:
        """The decision in each of the cases, or one for all of them."""
        uris = self._uris(state, path)
        memo, shared = self._policy.decisions, (self._kind, state.key, uris)
        if decisions := memo.get(shared) or memo.get((self._key, state.key, uris)):
            return decisions
        decisions = self._work_out(state, uris)
        # The state already tells what {user} matched so far. Only a way looks further down.
        unlisted = any(not (each.allowed | each.forbidden) & LIST for each in decisions)
        if unlisted and any(self._ways(state, Relation.WAY_BELOW)):
            return memo.keep((self._key, state.key, uris), decisions)
        return memo.keep(shared, decisions)

    def _work_out(self, state: MatchState, uris: Collection[str] | None) -> tuple[Decision, ...]:
        verdicts = self._verdicts(state, uris)
        shown = self._shown(state, verdicts)
        varies = LIST if any(shown) and not all(shown) else 0
        for other in verdicts[1:]:
            varies |= other.allowed ^ verdicts[0].allowed | other.forbidden ^ verdicts[0].forbidden
        return tuple(
            [
                Decision(verdict.allowed, verdict.forbidden, visible, varies, verdict.causes)
                for verdict, visible in zip(verdicts, shown, strict=True)
            ]
        )

    def _verdicts(self, state: MatchState, uris: Collection[str] | None) -> list[Resolution]:
        hits = self._hits(state, uris)
        if all(cases == EVERY_CASE for _, cases in hits):
            return [resolve(hits, 0, self._default)]
        return [resolve(hits, case, self._default) for case in range(CASES)]

    def _hits(self, state: MatchState, uris: Collection[str] | None) -> list[Hit]:
        levels, options = state.rules(self._named), self._policy.options
        hits = [(rule, cases) for rule in levels if (cases := self.requester.cases(rule, uris))]
        if len(hits) > 1:
            hits.sort(key=lambda hit: hit[0].precedence(levels[hit[0]], options))
        return hits

    def _shown(self, state: MatchState, verdicts: list[Resolution]) -> list[bool]:
        shown, leads_on = [], None
        for allowed, forbidden, _ in verdicts:
            visible = bool(allowed & LIST)
            if not visible and not forbidden & LIST:
                leads_on = self._way_below(state) is not None if leads_on is None else leads_on
                visible = leads_on or self._way_here(state, allowed) is not None
            shown.append(visible)
        return shown

    def _ways(self, state: MatchState, relation: Relation) -> Iterator[Rule]:
        if self.requester.user is not None:
            rules = state.related(relation, self.requester.subjects)
            yield from (rule for rule in rules if self.requester.cases(rule, ()))

    def _way_here(self, state: MatchState, allowed: int) -> Rule | None:
        ways = self._ways(state, Relation.WAY_HERE)
        return next((way for way in ways if allowed & (LIST | CREATE) or not way.path.exact), None)

    def _way_below(self, state: MatchState) -> Rule | None:
        for rule in self._ways(state, Relation.WAY_BELOW):
            goal = rule.path.stem(self.requester.user or "")
            there = self._matcher.locate(goal)
            verdict = resolve(self._hits(there, self._uris(there, goal)), 0, self._default)
            if verdict.allowed & (LIST | CREATE) if rule.path.exact else ~verdict.forbidden & LIST:
                return rule
        return None

    def _uris(self, state: MatchState, path: Segments) -> tuple[str, ...] | None:
        return state.found_in(path) if state.uris else ()

    def _below(self, path: Segments, refusals: Relation) -> SubtreeProof:
        state = self._matcher.locate(path)
        key, memo = (self._key, state.key, refusals), self._policy.proofs
        if known := memo.get(key):
            return known
        held = self._held_below(state, refusals)
        varies = self._policy.uses_files and not held & LIST and self._file_rules_bear(state)
        return memo.keep(key, SubtreeProof(held, varies))

    def _held_below(self, state: MatchState, refusals: Relation) -> int:
        """What a name that no rule singles out would get, less all that a rule below may refuse.

        Any real name matches at least the rules that such a name does. The further ones that it
        matches are allows, which take nothing away, or else are among those refusals.
        """
        held = ALL
        for rule in state.related(refusals, self._named):
            if held & rule.permissions and self.requester.cases(rule, None):
                held &= ~rule.permissions
        for _ in range(_PROOF_LEVELS):
            parent, state = state, self._matcher.step(state, _ANY_NAME)
            for verdict in self._verdicts(state, None):
                held &= verdict.allowed
            if refusals is Relation.REFUSAL_NEXT or state.repeats(parent) or not held:
                return held
        return 0

    def _file_rules_bear(self, state: MatchState) -> bool:
        """Whether a rule that depends on the file could show or hide something below."""
        ways = any(self._ways(state, Relation.WAY_BELOW))
        bearing = LIST | CREATE if ways else LIST
        rules = (*state.rules(self._named), *state.related(Relation.FILE_RULE_BELOW, self._named))
        return any(rule.uses_files and rule.permissions & bearing for rule in rules)


def _relation(depth: int | None) -> Relation:
    return Relation.REFUSAL_NEXT if depth == 1 else Relation.REFUSAL_BELOW
