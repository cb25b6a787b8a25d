"""Rules that let someone delete what is hidden from them.

Only an allow of `delete` without `list`, or a refusal of `list` without `delete`, can cause that.
Most such rules are sound, as another one supplies the other half. So a rule is reported only with
an example: a caller and a path for which the engine itself allows the one and hides the other.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, cached_property
from itertools import islice, product

from gateway.paths import RESERVED, Segments, has_extension, show
from gateway.policy.decision import Caller, Context, Decision
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.scenarios import files, scenarios
from gateway.policy.language.conditions import Condition
from gateway.policy.language.overlap import SOME_NAME, Neighbours, sample_path, shared_path
from gateway.policy.language.patterns import ANY_LEVELS, Pattern
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import names_of
from gateway.policy.lint.dead_rules import Finding
from gateway.policy.permissions import DELETE, LIST
from gateway.problems import printable

# For each rule, so that `check` stays quick on thousands of them.
_MOST_NEIGHBOURS = 200
_MOST_EXAMPLES = 500
_STRANGER = "someone"


def _is_lopsided(rule: Rule) -> bool:
    return rule.permissions & (LIST | DELETE) == (DELETE if rule.effect is Effect.ALLOW else LIST)


def _meetings(one: Pattern, other: Pattern, user: str) -> Iterator[Segments]:
    """Level by level, and with the `**` of either standing for the rest of the other's path."""
    yield shared_path(one, other, user)
    for wide, narrow in ((one, other), (other, one)):
        if ANY_LEVELS in wide.segments:
            at = wide.segments.index(ANY_LEVELS)
            head, tail = (Pattern.of("", part) for part in (wide.segments[:at], wide.segments[at:]))
            yield shared_path(head, narrow, user) + sample_path(tail, user)


class BlindDeletes:
    def __init__(self, policy: Policy, now: float) -> None:
        self._policy = policy
        self._now = now
        self._neighbours = Neighbours(r for r in policy.rules if r.permissions & (LIST | DELETE))
        self._hiding = {
            r.label for r in policy.rules if r.effect is not Effect.ALLOW and _is_lopsided(r)
        }
        self._contexts = cache(self._contexts_for)
        self._distinct = cache(self._distinct_callers)

    def findings(self, rule: Rule) -> Iterator[Finding]:
        example = self._example(rule) if _is_lopsided(rule) else None
        if example is None:
            return
        who, path, deleting = example
        blind = printable(f"{who} may delete {show(path)}, but cannot see it")
        if rule.effect is Effect.ALLOW:
            hint = "allow `list` too; for a drop box, allow `create` alone"
            yield f"this rule lets people delete what they cannot see: {blind}", hint
        else:
            grant = deleting.grounds(DELETE)[1] or "`default: allow`"
            hint = f"{rule.effect} `delete` too, or `all`"
            yield f"this rule hides what {grant} lets people delete: {blind}", hint

    def _example(self, rule: Rule) -> tuple[str, Segments, Decision] | None:
        near = list(islice(self._neighbours.around(rule.path), _MOST_NEIGHBOURS))
        told_apart = self._policy.principals.admins.union(*(each.subjects for each in near))
        trials = (
            (caller, path)
            for caller in self._distinct(rule.who, told_apart | rule.subjects)
            for path in self._paths(rule, near, caller)
        )
        for caller, path in islice(trials, _MOST_EXAMPLES):
            if decision := self._blind_delete(rule, caller, path):
                return self._people[caller][0], path, decision
        return None

    def _paths(self, rule: Rule, near: Sequence[Rule], caller: Caller) -> Iterator[Segments]:
        """Where `rule` and each of the caller's other rules meet, and beyond their depths."""
        user, subjects = caller.name or _STRANGER, self._people[caller][1]
        theirs = [each for each in near if not subjects.isdisjoint(each.who)]
        meetings = (at for each in theirs for at in _meetings(rule.path, each.path, user))
        levels = sorted({1, *(each.depth + 1 for each in theirs if each.depth is not None)})
        for top in dict.fromkeys((sample_path(rule.path, user), *meetings)):
            below = () if top and has_extension(top[-1]) else levels
            paths = (top + (SOME_NAME,) * level for level in (*below, 0))
            yield from (path for path in paths if path and path[0] != RESERVED)

    def _blind_delete(self, rule: Rule, caller: Caller, path: Segments) -> Decision | None:
        """The verdict on a DELETE, if `rule` is why the caller may make one unseeing."""
        policy = self._policy
        covering = policy.covering(path, caller.name, self._people[caller][1])
        bearing = [each for each in covering if each.permissions & (LIST | DELETE)]
        conditions = frozenset(condition for each in bearing for condition in each.conditions)
        # The files are other people's: whoever put one there knows of it.
        for context, file in product(self._contexts(conditions), files(bearing, None)):
            listing = policy.view(caller, context._replace(method="PROPFIND")).decide(path, file)
            if listing.visible:
                continue
            deleting = policy.view(caller, context).decide(path, file)
            hider, grant = listing.grounds(LIST)[1], deleting.grounds(DELETE)[1]
            to_blame = hider if hider in self._hiding else grant
            if deleting.allowed & DELETE and to_blame == rule.label:
                return deleting
        return None

    def _contexts_for(self, conditions: frozenset[Condition]) -> list[Context]:
        asked = ((self._policy, each) for each in sorted(conditions, key=str))
        return scenarios(asked, self._now, Context(method="DELETE")).contexts

    def _distinct_callers(self, who: frozenset[str], told_apart: frozenset[str]) -> list[Caller]:
        """One of each kind among those whom `who` names."""
        kinds: dict[frozenset[str], Caller] = {}
        for subject in sorted(who):
            for caller in self._named.get(subject, ()):
                kinds.setdefault(self._people[caller][1] & told_apart, caller)
        return list(kinds.values())

    @cached_property
    def _named(self) -> dict[str, list[Caller]]:
        named = defaultdict(list)
        for caller, (_, subjects) in self._people.items():
            for subject in subjects:
                named[subject].append(caller)
        return named

    @cached_property
    def _people(self) -> dict[Caller, tuple[str, frozenset[str]]]:
        """Each with their description and subjects.

        Where the policy lists a group's members, they stand for it: each may see by another rule.
        """
        principals = self._policy.principals
        subjects = principals.mentioned.union(*(rule.subjects for rule in self._policy.rules))
        people = {Caller(name): name for name in sorted(names_of("user", subjects))}
        peopled = set[str]().union(*map(principals.subjects, people))
        stranger = _STRANGER
        while Caller(stranger) in people:
            stranger += "-else"
        for group in sorted(names_of("group", subjects - peopled)):
            people[Caller(stranger, frozenset({group}))] = f"a member of group:{group}"
        people = (
            {Caller(stranger): "a logged-in user"} | people | {Caller(None): "an anonymous caller"}
        )
        return {each: (how, frozenset(principals.subjects(each))) for each, how in people.items()}
