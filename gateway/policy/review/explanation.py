"""One decision, with every rule that had or could have had a say in it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from gateway.paths import Segments, is_name, show
from gateway.policy import permissions
from gateway.policy.decision import NO_CONTEXT, NO_FACTS, Caller, Context, Decision, FileFacts
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.precedence import EVERY_CASE, resolve
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import DEFAULT_PROFILE, KEYWORDS, OWNER, group_name, likeness
from gateway.policy.review import timing
from gateway.refusals import Reason, Refusal
from gateway.urls import UrlMap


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
class UntimelyRule:
    """It would apply, but for the time."""

    rule: CitedRule
    state: timing.TimeState
    at: str | None  # when it ended, or begins
    why: str
    # The permissions whose verdict it would turn.
    would_allow: tuple[str, ...]
    would_refuse: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Membership:
    subject: str
    how: str
    sure: bool = True  # if not, only what refuses counts it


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
    out_of_time: tuple[UntimelyRule, ...]
    root: str | None  # the folder that the caller sees as /; None if that cannot be told
    seen_as: str | None  # `path` from there; None if it lies outside


def explain(
    policy: Policy,
    caller: Caller,
    path: Segments,
    context: Context = NO_CONTEXT,
    file: FileFacts = NO_FACTS,
    barred: Reason | None = None,
    expired: Mapping[Rule, float] | None = None,
) -> Explanation:
    """`barred` is why the caller cannot log in, if they cannot. `expired` has the runtime rules
    that `policy` no longer holds, each with its end."""
    hearing = _Explainer(policy, caller, path, context, file, barred)
    decision, view = hearing.decision, hearing.view
    by_way = decision.visible and not decision.allowed & permissions.LIST
    way = view.way(path, file) if by_way else None
    revived = hearing
    if expired:
        supposed = policy.edited(expired, (), "supposed")
        revived = _Explainer(supposed, caller, path, context, file, barred)
    return Explanation(
        caller.name,
        show(path),
        view.admin,
        decision.visible,
        _cite(way) if way else None,
        tuple(hearing.ruling(name, bit) for name, bit in permissions.BITS.items()),
        tuple(_memberships(policy, caller)),
        tuple(map(_cite, hearing.for_others)),
        tuple(revived.untimely(expired or {})),
        *_from_root(policy, caller, path),
    )


def _from_root(policy: Policy, caller: Caller, path: Segments) -> tuple[str | None, str | None]:
    try:
        urls = UrlMap(root=policy.root(caller))
    except Refusal:
        return None, None
    return show(urls.root), urls.show(path) if urls.shows(path) else None


def _cite(rule: Rule) -> CitedRule:
    return CitedRule(rule.label, rule.file, rule.line, str(rule))


class _Explainer:
    def __init__(
        self,
        policy: Policy,
        caller: Caller,
        path: Segments,
        context: Context,
        file: FileFacts,
        barred: Reason | None,
    ) -> None:
        self.view = policy.view(caller, context)
        self.decision = self.view.decide(path, file)
        self._barred = barred
        if barred:
            self.decision = Decision(0, 0, False, 0, ((permissions.ALL, barred, None),))
        self._requester = self.view.requester
        self._uris = self.view.uris(path)
        self._case = 1 << self._requester.case_of(file)
        levels = policy.covering(path, caller.name, exact_name=caller.doubt.exact_name)
        self._order = {rule: rule.precedence(at, policy.options) for rule, at in levels.items()}
        rules = sorted(levels, key=self._order.__getitem__)
        self._named = [rule for rule in rules if self._requester.named_by(rule)]
        self.for_others = [rule for rule in rules if not self._requester.named_by(rule)]

    def ruling(self, name: str, bit: int) -> Ruling:
        rules = [rule for rule in self._named if rule.permissions & bit]
        applying = list(filter(self._applies, rules))
        winner = applying[0] if applying and not (self.view.admin or self._barred) else None
        lost = (
            OverriddenRule(
                _cite(rule), self._beaten(rule, winner) if rule in applying else self._idle(rule)
            )
            for rule in rules
            if rule is not winner
        )
        allowed, (reason, _) = bool(self.decision.allowed & bit), self.decision.grounds(bit)
        return Ruling(name, allowed, reason.value, _cite(winner) if winner else None, tuple(lost))

    def _applies(self, rule: Rule) -> bool:
        return bool(self._requester.cases(rule, self._uris) & self._case)

    def untimely(self, expired: Mapping[Rule, float]) -> Iterator[UntimelyRule]:
        """This policy holds the `expired` rules as if they had not."""
        situation = self._requester.situation
        applying = [rule for rule in self._named if rule not in expired and self._applies(rule)]
        for rule in self._named:
            if rule in applying or not self._applies(timing.at_a_better_time(rule)):
                continue
            if rule in expired:
                state, why, at = timing.expired(expired[rule])
            elif situation.context.time is not None:
                state, why, at = timing.timing(rule, situation, situation.context.time)
            else:
                continue
            before, after = self._allowed(applying), self._allowed([*applying, rule])
            turned = (permissions.names(bits) for bits in (after & ~before, before & ~after))
            yield UntimelyRule(_cite(rule), state, at, why, *turned)

    def _allowed(self, rules: list[Rule]) -> int:
        """The verdict if just these rules applied."""
        if self.view.admin or self._barred:
            return self.decision.allowed
        hits = ((rule, EVERY_CASE) for rule in sorted(rules, key=self._order.__getitem__))
        by_default = self._requester.user is not None and self.view.options.default == "allow"
        return resolve(hits, 0, by_default).allowed

    def _beaten(self, rule: Rule, winner: Rule | None) -> str:
        if winner is None:
            return "the account cannot log in" if self._barred else "rules do not apply to an admin"
        if rule.effect is winner.effect:
            return f"{winner.label} already says so"
        if winner.effect is Effect.FORBID:
            return "nothing overrides a forbid"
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
        if not requester.named_by(rule) & case:
            return "the caller does not own this file"
        if requester.excepted_from(rule) & case:
            sure = requester.subjects & rule.excepted
            perhaps = requester.possible & rule.excepted if rule.effect is Effect.ALLOW else ()
            if perhaps and not sure:
                return f"it excepts {min(perhaps)}, which may name the caller"
            return f"it excepts {min(sure, default=OWNER)}"
        if rule.path.personal and rule.effect is Effect.ALLOW and not is_name(requester.user or ""):
            return "the caller's name cannot stand for {user}"
        if unmet := [each for each in rule.when if not requester.holds((each,), self._uris) & case]:
            return f"`when` is not met: {' and '.join(map(str, unmet))}"
        return f"`unless` is met: {' and '.join(map(str, rule.unless))}"


def _memberships(policy: Policy, caller: Caller) -> Iterator[Membership]:
    principals = policy.principals
    subjects = principals.subjects(caller)
    given = {f"group:{group_name(group)}" for group in caller.groups}
    for subject, through in subjects.items():
        if subject in KEYWORDS or subject.startswith("user:"):
            continue
        if subject in given or through is None:
            how = "from the login source"
        elif subject.startswith("profile:"):
            how = "the default" if subject == f"profile:{DEFAULT_PROFILE}" else "set under `users`"
        elif (subject.removeprefix("group:"), caller.name) in principals.filed:
            how = f"the group file lists {through} in it"
        elif through in principals.members.get(subject, ()):
            how = f"the policy lists {through} in it"
        else:
            how = f"{through} is nested in it"
        yield Membership(subject, how)
    for subject, through in policy.possible(caller).items():
        if subject not in subjects:
            how = f"by way of {through}" if through else _why_perhaps(subject, caller, policy)
            yield Membership(subject, f"only for denies: {how}", sure=False)
    for subject in sorted(principals.admins.intersection(subjects)):
        yield Membership("admin", f"`admins` lists {subject}")


def _why_perhaps(subject: str, caller: Caller, policy: Policy) -> str:
    kind, _, name = subject.partition(":")
    if kind != "group":
        return "another spelling of the name" if kind == "user" else "under another spelling"

    def among(groups: frozenset[str]) -> bool:
        return any(f"{likeness(group_name(g))}/".startswith(f"{likeness(name)}/") for g in groups)

    if among(caller.groups):
        return "the login source spells it differently"
    if among(frozenset(policy.principals.filed_groups(caller))):
        return "the group file has it in another spelling, or the user in a comment"
    if among(caller.doubt.groups):
        return "the login source does not confirm it; see `davgate doctor --user`"
    return f"the groups are unknown, as {caller.doubt.unknown_groups}"
