"""One decision, with every rule that had or could have had a say in it."""

from collections.abc import Iterator
from dataclasses import dataclass

from gateway.paths import Segments, is_name, show
from gateway.policy import permissions
from gateway.policy.decision import NO_CONTEXT, NO_FACTS, Caller, Context, FileFacts
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.precedence import case_of
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import DEFAULT_PROFILE, KEYWORDS, OWNER, group_name


@dataclass(frozen=True, slots=True)
class CitedRule:
    label: str
    file: str  # empty for a runtime rule
    line: int
    text: str


@dataclass(frozen=True, slots=True)
class OverriddenRule:
    rule: CitedRule
    why: str


@dataclass(frozen=True, slots=True)
class Ruling:
    permission: str
    allowed: bool
    reason: str
    rule: CitedRule | None
    lost: tuple[OverriddenRule, ...]


@dataclass(frozen=True, slots=True)
class Membership:
    subject: str
    how: str


@dataclass(frozen=True, slots=True)
class Explanation:
    user: str | None
    path: str
    admin: bool
    visible: bool
    way: CitedRule | None  # the grant that makes it visible without `list`
    rulings: tuple[Ruling, ...]
    memberships: tuple[Membership, ...]
    for_others: tuple[CitedRule, ...]  # they cover the path, but do not name the caller


def explain(
    policy: Policy,
    caller: Caller,
    path: Segments,
    context: Context = NO_CONTEXT,
    file: FileFacts = NO_FACTS,
) -> Explanation:
    hearing = _Explainer(policy, caller, path, context, file)
    decision, view = hearing.decision, hearing.view
    by_way = decision.visible and not decision.allowed & permissions.LIST
    way = view.way(path, file) if by_way else None
    return Explanation(
        caller.name,
        show(path),
        view.admin,
        decision.visible,
        _cite(way) if way else None,
        tuple(hearing.ruling(name, bit) for name, bit in permissions.BITS.items()),
        tuple(_memberships(policy, caller)),
        tuple(map(_cite, hearing.for_others)),
    )


def _cite(rule: Rule) -> CitedRule:
    return CitedRule(rule.label, rule.file, rule.line, str(rule))


class _Explainer:
    def __init__(
        self, policy: Policy, caller: Caller, path: Segments, context: Context, file: FileFacts
    ) -> None:
        self.view = policy.view(caller, context)
        self.decision = self.view.decide(path, file)
        self._requester = self.view.requester
        self._uris = policy.uris(path)
        self._case = 1 << case_of(file, caller.name)
        levels = policy.covering(path, caller.name)
        self._order = {rule: rule.precedence(at, policy.options) for rule, at in levels.items()}
        rules = sorted(levels, key=self._order.__getitem__)
        self._named = [rule for rule in rules if self._requester.named(rule.who)]
        self.for_others = [rule for rule in rules if not self._requester.named(rule.who)]

    def ruling(self, name: str, bit: int) -> Ruling:
        rules = [rule for rule in self._named if rule.permissions & bit]
        applying = [rule for rule in rules if self._requester.cases(rule, self._uris) & self._case]
        winner = applying[0] if applying and not self.view.admin else None
        lost = (
            OverriddenRule(
                _cite(rule), self._beaten(rule, winner) if rule in applying else self._idle(rule)
            )
            for rule in rules
            if rule is not winner
        )
        allowed, (reason, _) = bool(self.decision.allowed & bit), self.decision.grounds(bit)
        return Ruling(name, allowed, reason.value, _cite(winner) if winner else None, tuple(lost))

    def _beaten(self, rule: Rule, winner: Rule | None) -> str:
        if winner is None:
            return "no rule binds an admin"
        if rule.effect is winner.effect:
            return f"{winner.label} already says so"
        if winner.effect is Effect.FORBID:
            return "nothing lifts a forbid"
        if self._order[winner][1] != self._order[rule][1]:
            return f"{winner.label} is nearer"
        if winner.path.exact != rule.path.exact:
            return "at one level, an exact path comes before a pattern"
        if winner.effect is Effect.DENY:
            return "at one level, deny beats allow"
        if rule.closing:
            return "a closing rule yields to an allow beside it"
        return "`on_conflict: allow` lets the allow win"

    def _idle(self, rule: Rule) -> str:
        """Why a rule that names the caller does not apply."""
        requester, case = self._requester, self._case
        if not requester.named(rule.who) & case:
            return "the caller does not own this file"
        if requester.named(rule.excepted) & case:
            return f"it excepts {min(requester.subjects & rule.excepted, default=OWNER)}"
        if rule.path.personal and rule.effect is Effect.ALLOW and not is_name(requester.user or ""):
            return "the caller's name cannot stand for {user}"
        if unmet := [each for each in rule.when if not requester.holds((each,), self._uris) & case]:
            return f"`when` does not hold: {' and '.join(map(str, unmet))}"
        return f"`unless` holds: {' and '.join(map(str, rule.unless))}"


def _memberships(policy: Policy, caller: Caller) -> Iterator[Membership]:
    principals = policy.principals
    subjects = principals.subjects(caller)
    given = {f"group:{group_name(group)}" for group in caller.groups}
    for subject, through in subjects.items():
        if subject in KEYWORDS or subject.startswith("user:"):
            continue
        if subject in given or through is None:
            how = "from the identity source"
        elif subject.startswith("profile:"):
            how = "the default" if subject == f"profile:{DEFAULT_PROFILE}" else "set under `users`"
        elif through in principals.members.get(subject, ()):
            how = f"the policy lists {through} in it"
        else:
            how = f"{through} is nested in it"
        yield Membership(subject, how)
    for subject in sorted(principals.admins.intersection(subjects)):
        yield Membership("admin", f"`admins` lists {subject}")
