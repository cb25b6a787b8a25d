"""The policy as one caller meets it in one situation: decisions, listings and proofs."""

from collections.abc import Callable, Collection, Hashable, Iterator

from gateway.paths import Segments
from gateway.policy.compiled import Below, Compiled
from gateway.policy.permissions import ALL, CREATE, LIST
from gateway.policy.places import Place, Walker, digest
from gateway.policy.rules import Rule
from gateway.policy.subjects import OWNER
from gateway.policy.tree import Shelf
from gateway.policy.values import NO_FACTS, Decision, FileFacts
from gateway.policy.verdicts import EVERY_CASE, Asker, Hit, Verdict, case_of, resolve
from gateway.refusals import Reason

_ADMIN = Decision(ALL, 0, True, 0, ((ALL, Reason.ADMIN, None),))

# A proof gives up on patterns that are still changing this many levels down.
_PROOF_LEVELS = 16
# Only `*` matches the empty name, and `*` matches every name.
_ANY_NAME = ""


class View:
    __slots__ = ("_default", "_key", "_kind", "_named", "_policy", "_walker", "admin", "asker")

    def __init__(self, policy: Compiled, asker: Asker, admin: bool, key: str, kind: str) -> None:
        """Views of one `kind` are named by the same rules, and differ only through {user}."""
        self.admin = admin
        self.asker = asker
        self._policy = policy
        self._key = key
        self._kind = kind
        logged_in = asker.user is not None
        self._default = logged_in and policy.options.default == "allow"
        self._named = asker.subjects | {OWNER} if logged_in else asker.subjects
        audience = frozenset() if admin else self._named & policy.subjects
        self._walker = Walker(policy.atlas, audience, asker.user)

    def key(self, path: Segments) -> Hashable:
        """All that `decide(path)` depends on: equal keys mean equal decisions."""
        place = self._walker.locate(path)
        return self._key, place.key, self._uris(place, path)

    def shared_key(self, path: Segments) -> str:
        """`key` as a digest, which is the same in every process."""
        return digest(ascii(self.key(path)))

    def decide(self, path: Segments, file: FileFacts = NO_FACTS) -> Decision:
        if self.admin:
            return _ADMIN
        decisions = self._decisions(self._walker.locate(path), path)
        return decisions[case_of(file, self.asker.user)] if len(decisions) > 1 else decisions[0]

    def folder(self, path: Segments) -> Callable[[str, FileFacts], bool]:
        """A quick form of `decide((*path, name), file).visible`, for one listing."""
        if self.shows_all(path, 1):
            return lambda name, file: True
        parent, step, user = self._walker.locate(path), self._walker.step, self.asker.user
        known: dict[Place, bool] = {}

        def visible(name: str, file: FileFacts) -> bool:
            place = step(parent, name)
            answer = known.get(place)
            if answer is not None:
                return answer
            decisions = self._decisions(place, (*path, name))
            if len(known) < 1024 and not (decisions[0].varies & LIST or place.tests_uri):
                known[place] = decisions[0].visible
            return decisions[case_of(file, user) if len(decisions) > 1 else 0].visible

        return visible

    def proves(self, path: Segments, permissions: int, depth: int | None) -> bool:
        """Whether `permissions` are held on all that could be below `path`. False in doubt.

        `depth` is 1 for the children alone, or None for every level.
        """
        return self.admin or not permissions & ~self._below(path, _shelf(depth)).held

    def proves_dotted(self, path: Segments, permissions: int) -> bool:
        """`proves`, for the children whose names start with a dot and for all below those."""
        return self.admin or not permissions & ~self._below(path, Shelf.REFUSAL_DOTTED).held

    def shows_all(self, path: Segments, depth: int | None) -> bool:
        """Whether all that could be below `path` is visible. False in doubt."""
        # Ways lead to particular names, so only `list` can show every name.
        return self.proves(path, LIST, depth)

    def varies_below(self, path: Segments, depth: int | None) -> bool:
        """Whether FileFacts may change what is visible below `path`. True in doubt."""
        asked = self._policy.uses_files and not self.admin
        return asked and self._below(path, _shelf(depth)).varies

    def sheds(self, path: Segments) -> str | None:
        """The label of a deny or forbid in the file whose exact path is at or below `path`."""
        return self._policy.fences.first_within(path)

    def way(self, path: Segments, file: FileFacts = NO_FACTS) -> Rule | None:
        """A rule that `path` is on the way to."""
        place, allowed = self._walker.locate(path), self.decide(path, file).allowed
        return self._way_here(place, allowed) or self._way_below(place)

    def _decisions(self, place: Place, path: Segments) -> tuple[Decision, ...]:
        """The decision in each of the eight cases, or one for all of them."""
        uris = self._uris(place, path)
        memo, shared = self._policy.decisions, (self._kind, place.key, uris)
        if decisions := memo.get(shared) or memo.get((self._key, place.key, uris)):
            return decisions
        decisions = self._work_out(place, uris)
        # The place already tells what {user} matched so far. Only a way looks further down.
        unlisted = any(not (each.allowed | each.forbidden) & LIST for each in decisions)
        if unlisted and any(self._ways(place, Shelf.WAY_BELOW)):
            return memo.keep((self._key, place.key, uris), decisions)
        return memo.keep(shared, decisions)

    def _work_out(self, place: Place, uris: Collection[str]) -> tuple[Decision, ...]:
        verdicts = self._verdicts(place, uris)
        shown = self._shown(place, verdicts)
        varies = LIST if any(shown) and not all(shown) else 0
        for other in verdicts[1:]:
            varies |= other.allowed ^ verdicts[0].allowed | other.forbidden ^ verdicts[0].forbidden
        return tuple(
            [
                Decision(verdict.allowed, verdict.forbidden, visible, varies, verdict.causes)
                for verdict, visible in zip(verdicts, shown, strict=True)
            ]
        )

    def _verdicts(self, place: Place, uris: Collection[str] | None) -> list[Verdict]:
        hits = self._hits(place, uris)
        if all(cases == EVERY_CASE for _, cases in hits):
            return [resolve(hits, 0, self._default)]
        return [resolve(hits, case, self._default) for case in range(8)]

    def _hits(self, place: Place, uris: Collection[str] | None) -> list[Hit]:
        levels, options = place.rules(self._named), self._policy.options
        hits = [(rule, cases) for rule in levels if (cases := self.asker.cases(rule, uris))]
        if len(hits) > 1:
            hits.sort(key=lambda hit: hit[0].precedence(levels[hit[0]], options))
        return hits

    def _shown(self, place: Place, verdicts: list[Verdict]) -> list[bool]:
        shown, leads_on = [], None
        for allowed, forbidden, _ in verdicts:
            visible = bool(allowed & LIST)
            if not visible and not forbidden & LIST:
                leads_on = self._way_below(place) is not None if leads_on is None else leads_on
                visible = leads_on or self._way_here(place, allowed) is not None
            shown.append(visible)
        return shown

    def _ways(self, place: Place, shelf: Shelf) -> Iterator[Rule]:
        if self.asker.user is not None:
            rules = place.shelved(shelf, self.asker.subjects)
            yield from (rule for rule in rules if self.asker.cases(rule, ()))

    def _way_here(self, place: Place, allowed: int) -> Rule | None:
        ways = self._ways(place, Shelf.WAY_HERE)
        return next((way for way in ways if allowed & (LIST | CREATE) or not way.path.exact), None)

    def _way_below(self, place: Place) -> Rule | None:
        for rule in self._ways(place, Shelf.WAY_BELOW):
            goal = rule.path.stem(self.asker.user or "")
            there = self._walker.locate(goal)
            verdict = resolve(self._hits(there, self._uris(there, goal)), 0, self._default)
            if verdict.allowed & (LIST | CREATE) if rule.path.exact else ~verdict.forbidden & LIST:
                return rule
        return None

    def _uris(self, place: Place, path: Segments) -> tuple[str, ...]:
        """The `uri` expressions found in `path`, if a rule at `place` may ask."""
        return self._policy.found_in(path) if place.tests_uri else ()

    def _below(self, path: Segments, refusals: Shelf) -> Below:
        place = self._walker.locate(path)
        key, memo = (self._key, place.key, refusals), self._policy.proofs
        if known := memo.get(key):
            return known
        held = self._held_below(place, refusals)
        varies = self._policy.uses_files and not held & LIST and self._file_rules_bear(place)
        return memo.keep(key, Below(held, varies))

    def _held_below(self, place: Place, refusals: Shelf) -> int:
        """What a name that no rule singles out would get, less all that a rule below may refuse.

        Any real name matches at least the rules that such a name does. The further ones that it
        matches are allows, which take nothing away, or else are among those refusals.
        """
        held = ALL
        for rule in place.shelved(refusals, self._named):
            if held & rule.permissions and self.asker.cases(rule, None):
                held &= ~rule.permissions
        for _ in range(_PROOF_LEVELS):
            parent, place = place, self._walker.step(place, _ANY_NAME)
            for verdict in self._verdicts(place, None):
                held &= verdict.allowed
            if refusals is Shelf.REFUSAL_NEXT or place is parent or not held:
                return held
        return 0

    def _file_rules_bear(self, place: Place) -> bool:
        """Whether a rule that depends on the file could show or hide something below."""
        ways = any(self._ways(place, Shelf.WAY_BELOW))
        bearing = LIST | CREATE if ways else LIST
        rules = (*place.rules(self._named), *place.shelved(Shelf.FILE_RULE_BELOW, self._named))
        return any(rule.uses_files and rule.permissions & bearing for rule in rules)


def _shelf(depth: int | None) -> Shelf:
    return Shelf.REFUSAL_NEXT if depth == 1 else Shelf.REFUSAL_BELOW
