"""What is legal in a policy, but probably not meant. Only what is certain is called dead."""

import re
from collections.abc import Collection, Iterator
from functools import cache

from gateway.paths import RESERVED, fold, is_name
from gateway.policy import permissions
from gateway.policy.engine import Policy
from gateway.policy.overlap import Neighbours, encloses, is_plain, shared_path
from gateway.policy.patterns import literal
from gateway.policy.rules import Effect, Rule
from gateway.policy.scenarios import files, scenarios
from gateway.policy.subjects import ANONYMOUS, DEFAULT_PROFILE, EVERYONE, KEYWORDS, OWNER, names_of
from gateway.policy.values import Context
from gateway.policy.verdicts import Asker, case_of
from gateway.problems import Problem

_ENCODED = re.compile(r"%[2-9A-F][0-9A-F]").search
_CHANGING = permissions.WRITE | permissions.MANAGE
_SOMEONE = "someone"

# What is wrong, and how to mend it.
Finding = tuple[str, str]


def lint(
    policy: Policy,
    known_users: Collection[str] | None,
    known_groups: Collection[str] | None,
    now: float | None = None,
) -> list[Problem]:
    """Warnings, in file order. None stands for names that the identity sources cannot list.

    Rules that have expired are found only if `now` is given.
    """
    rules = _Rules(policy, now)
    problems = [
        Problem(rule.file, rule.line, *finding)
        for rule in policy.rules
        for finding in rules.findings(rule)
    ]
    problems += _doubtful_names(policy, known_users, known_groups)
    return sorted(problems, key=lambda problem: (problem.file, problem.line))


class _Rules:
    def __init__(self, policy: Policy, now: float | None) -> None:
        self._policy = policy
        self._now = now
        self._implied = cache(policy.directory.implied)
        self._allows = Neighbours(rule for rule in policy.rules if rule.effect is Effect.ALLOW)
        certain: dict[str, list[Rule]] = {}
        for rule in policy.rules:
            for subject in () if rule.conditions or rule.excepted else rule.who:
                certain.setdefault(subject, []).append(rule)
        self._certain = {subject: Neighbours(rules) for subject, rules in certain.items()}

    def findings(self, rule: Rule) -> Iterator[Finding]:
        dead = self._unreachable(rule) or self._for_nobody(rule)
        if dead := dead or self._never_holds(rule) or self._outweighed(rule):
            yield f"this rule can never take effect: {dead[0]}", dead[1]
            return
        if encoded := _ENCODED(rule.path.text):
            hint = "write names as they are, such as /my files and not /my%20files"
            yield f"paths are not percent-encoded, so {encoded[0]} matches only itself", hint
        open_to = rule.who & {EVERYONE, ANONYMOUS} if ANONYMOUS not in rule.excepted else None
        granted = rule.permissions & _CHANGING if rule.effect is Effect.ALLOW else 0
        if granted and open_to and not rule.path.personal:
            words = ", ".join(permissions.summary(granted))
            message = f"`{max(open_to)}` may {words} at {rule.path.text} without logging in"
            yield message, "write `who: authenticated` if a login should be needed"
        if rule.effect is Effect.DENY and rule.conditions and (allow := self._overriding(rule)):
            message = f"this conditional deny is overridden by {allow.label} ({allow})"
            yield message, "write `forbid` if it should hold whatever other rules allow"

    def _unreachable(self, rule: Rule) -> Finding | None:
        segments = rule.path.segments
        if segments[:1] == ((RESERVED,),):
            return f"/{RESERVED} is the gateway's own", "rules are for the backends' paths"
        if any(is_plain(part) and not is_name(literal(part)) for part in segments):
            return "no request may name a path with a backslash", "separate folders with /"
        return None

    def _for_nobody(self, rule: Rule) -> Finding | None:
        if all(self._implied(subject) & rule.excepted for subject in rule.who):
            return "`except` takes out everyone in `who`", "narrow `except`, or remove the rule"
        if rule.path.personal and rule.who == {ANONYMOUS}:
            return "an anonymous caller has no {user}", "write `who: authenticated`"
        admins = self._policy.directory.admins
        if rule.effect is not Effect.ALLOW and all(self._implied(s) & admins for s in rule.who):
            return "it names only admins, whom no rule binds", "take them out of `admins`"
        return None

    def _never_holds(self, rule: Rule) -> Finding | None:
        if not rule.conditions:
            return None
        if not self._can_hold(rule, 0):
            return "its conditions rule each other out", "all of `when` must hold at once"
        if self._now is not None and not self._can_hold(rule, self._now):
            return "its time has passed", "remove it, or move its dates"
        return None

    def _can_hold(self, rule: Rule, since: float) -> bool:
        if rule.tests("user_agent") or rule.tests("uri"):
            return not rule.unless or not set(rule.unless) <= set(rule.when)
        policy = self._policy
        found = scenarios(((policy, each) for each in rule.conditions), since, Context())
        cases = sum(1 << case_of(file, _SOMEONE) for file in files([rule], _SOMEONE))
        who = rule.who - rule.excepted
        askers = (Asker(_SOMEONE, who, policy.situation(each)) for each in found.contexts)
        return not found.complete or any(asker.cases(rule, ()) & cases for asker in askers)

    def _outweighed(self, rule: Rule) -> Finding | None:
        winners: dict[str, Rule] = {}
        for subject in rule.who:
            left = rule.permissions
            for wider in sorted(self._implied(subject) & self._certain.keys()):
                for other in self._certain[wider].above(rule.path):
                    if other.permissions & left and self._always_beats(other, rule):
                        left &= ~other.permissions
                        winners[other.label] = other
            if left:
                return None
        winner = winners[min(winners)]
        hints = {
            Effect.FORBID: "nothing lifts a `forbid`: give it an `except`, or make it a `deny`",
            Effect.DENY: "at one path `deny` wins: give it an `except`",
            Effect.ALLOW: "write `forbid`, or give the allow an `except`",
        }
        return f"{winner.label} ({winner}) always wins over it", hints[winner.effect]

    def _always_beats(self, other: Rule, rule: Rule) -> bool:
        options = self._policy.options
        if (other.effect is Effect.ALLOW) == (rule.effect is Effect.ALLOW):
            return False
        if other.effect is not Effect.FORBID:
            level = len(rule.path.segments)
            beside = other.path.segments == rule.path.segments
            if not beside or other.precedence(level, options) > rule.precedence(level, options):
                return False
        return encloses(other, rule, options)

    def _overriding(self, deny: Rule) -> Rule | None:
        """An allow that lets someone past `deny`, and does not test the same things itself."""
        tested = {condition.key for condition in deny.conditions}
        for allow in self._allows.around(deny.path):
            if (
                allow.permissions & deny.permissions
                and not all(map(allow.tests, tested))
                and self._share_a_caller(allow, deny)
                and self._wins_somewhere(allow, deny)
            ):
                return allow
        return None

    def _share_a_caller(self, first: Rule, second: Rule) -> bool:
        members = self._policy.directory.members
        named = first.who | second.who
        callers = map(self._implied, named.union(*(members.get(each, ()) for each in named)))
        return any(
            all((subjects | {OWNER}) & r.who and not subjects & r.excepted for r in (first, second))
            for subjects in callers
        )

    def _wins_somewhere(self, allow: Rule, deny: Rule) -> bool:
        user = min(names_of("user", allow.who | deny.who), default=_SOMEONE)
        path = shared_path(allow.path, deny.path, user)
        levels = self._policy.covering(path, user, allow.who | deny.who)
        if allow not in levels or deny not in levels:
            return False
        options = self._policy.options
        return allow.precedence(levels[allow], options) < deny.precedence(levels[deny], options)


def _doubtful_names(
    policy: Policy, users: Collection[str] | None, groups: Collection[str] | None
) -> Iterator[Problem]:
    """Each name once, where it is first written."""
    directory = policy.directory
    places = dict(directory.places)
    for rule in policy.rules:
        for subject in sorted(rule.subjects - set(KEYWORDS)):
            places.setdefault(subject, (rule.file, rule.line))
    known = {f"profile:{name}" for name in (DEFAULT_PROFILE, *directory.profiles.values())}
    known |= {f"user:{name}" for name in users or ()}
    for subject in (*directory.members, *(f"group:{g.removeprefix('/')}" for g in groups or ())):
        known |= {each for each in directory.implied(subject) if each.startswith("group:")}
        known.add(subject)
    spellings: dict[str, str] = {}
    for subject in (*sorted(known), *places):
        spellings.setdefault(fold(subject), subject)
    unlisted = {"user": users is None, "group": groups is None}
    for subject, place in places.items():
        kind, _, name = subject.partition(":")
        twin = spellings[fold(subject)]
        if twin != subject and (subject not in known or kind != "user"):
            other = twin.partition(":")[2]
            message = f"the {kind} {name!r} differs from {other!r} only in letter case"
            yield Problem(*place, message, "names match exactly: spell them alike")
        elif subject not in known and not unlisted.get(kind):
            yield Problem(*place, *_unknown(kind, name, known))


def _unknown(kind: str, name: str, known: Collection[str]) -> Finding:
    if kind == "profile":
        return f"no user has the profile {name!r}", "give it to one under `users`"
    message = f"no identity source knows the {kind} {name!r}"
    if kind == "group":
        return message, "check the spelling, or define it under `groups`"
    if meant := next((k for k in ("group", "role") if f"{k}:{name}" in known), None):
        return message, f"did you mean {meant}:{name}?"
    return message, "check the spelling, or add the account with `davgate user add`"
