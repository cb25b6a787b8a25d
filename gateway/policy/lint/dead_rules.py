"""Rules that do nothing, or not what they seem to. Only what is certain is called dead."""

import re
from collections.abc import Iterator
from functools import cache

from gateway.paths import RESERVED
from gateway.policy import permissions
from gateway.policy.decision import Context
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.precedence import Requester
from gateway.policy.engine.scenarios import files, scenarios
from gateway.policy.language.overlap import (
    Neighbours,
    encloses,
    sample_path,
    shared_path,
)
from gateway.policy.language.patterns import ANY_LEVELS
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import ANONYMOUS, EVERYONE, OWNER, names_of

_ENCODED = re.compile(r"%[2-9A-F][0-9A-F]").search
# Pasted text brings these along, and no editor shows them.
_UNSEEN = re.compile(r"[\u00a0\u00ad\u200b\u200e\u200f\u2060\ufeff]|\s(?=/|$)|(?<=/)\s").search
# What only other tools read as a variable, a choice, any depth or a folder separator.
_LOOKALIKES = (
    (
        re.compile(r"\$\{user\}|\{(?!user\})[^{}/]*\}", re.IGNORECASE).search,
        "{} is neither a variable nor a choice",
        "{user} is the one variable; write one rule for each choice, or \\{ for a brace in a name",
    ),
    (
        re.compile(r"[^/]*(?:[^/]\*\*|\*\*[^/])[^/]*").search,
        "{} matches within one name only",
        "** spans folders only between slashes, as in /**/*.key",
    ),
    (
        re.compile(r"\\\w").search,
        "{} matches no backslash, and starts no folder",
        "separate folders with /",
    ),
)
_ESCAPED = re.compile(r"\\[\\*?{$]")
_OFFICE = re.compile(r"\.(doc|xls|ppt)[xm]?$", re.IGNORECASE).search
_CHANGING = permissions.WRITE | permissions.MANAGE
_SOMEONE = "someone"

# What is wrong, and how to mend it.
Finding = tuple[str, str]


class RuleChecks:
    def __init__(self, policy: Policy, now: float | None) -> None:
        self._policy = policy
        self._now = now
        self._implied = cache(policy.principals.implied)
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
        if unseen := _UNSEEN(rule.path.text):
            message = f"the path contains the invisible character U+{ord(unseen[0]):04X}"
            yield message, "remove it, unless the real name has it too"
        unescaped = _ESCAPED.sub("_", rule.path.text)
        for search, message, hint in _LOOKALIKES:
            if found := search(unescaped):
                yield f"in a path, {message.format(found[0])}", hint
        open_to = rule.who & {EVERYONE, ANONYMOUS} if ANONYMOUS not in rule.excepted else None
        granted = rule.permissions & _CHANGING if rule.effect is Effect.ALLOW else 0
        if granted and open_to and not rule.path.personal:
            words = ", ".join(permissions.summary(granted))
            message = f"`{max(open_to)}` may {words} at {rule.path.text} without logging in"
            yield message, "write `who: authenticated` if a login should be needed"
        if rule.effect is Effect.DENY and rule.conditions and (allow := self._overriding(rule)):
            message = f"this conditional deny is overridden by {allow.label} ({allow})"
            yield message, "write `forbid` if it should apply whatever other rules allow"
        if self._stops_office(rule):
            message = "Office cannot save such a file: it makes temporary files beside it"
            yield message, "also allow create, rename and delete in the folder"

    def _stops_office(self, rule: Rule) -> bool:
        edits = rule.effect is Effect.ALLOW and rule.permissions & permissions.MODIFY
        if not (edits and _OFFICE(rule.path.text)) or self._policy.options.default == "allow":
            return False
        user = min(names_of("user", rule.who), default=_SOMEONE)
        beside = (*sample_path(rule.path, user)[:-1], "~$temporary.tmp")
        subjects = frozenset[str]().union(*map(self._implied, rule.who))
        return not any(
            other.effect is Effect.ALLOW and other.permissions & permissions.CREATE
            for other in self._policy.covering(beside, user, subjects)
        )

    def _unreachable(self, rule: Rule) -> Finding | None:
        if rule.path.segments[:1] == ((RESERVED,),):
            return f"/{RESERVED} is the gateway's own", "rules are for the backends' paths"
        return None

    def _for_nobody(self, rule: Rule) -> Finding | None:
        if all(self._implied(subject) & rule.excepted for subject in rule.who):
            return "`except` takes out everyone in `who`", "narrow `except`, or remove the rule"
        if rule.path.personal and rule.who == {ANONYMOUS}:
            return "an anonymous caller has no {user}", "write `who: authenticated`"
        admins = self._policy.principals.admins
        if rule.effect is not Effect.ALLOW and all(self._implied(s) & admins for s in rule.who):
            return (
                "it names only admins, and rules do not apply to admins",
                "take them out of `admins`",
            )
        return None

    def _never_holds(self, rule: Rule) -> Finding | None:
        if not rule.conditions:
            return None
        if not self._can_hold(rule, 0):
            return "its conditions rule each other out", "all of `when` must be true at once"
        if self._now is not None and not self._can_hold(rule, self._now):
            return "its time has passed", "remove it, or move its dates"
        return None

    def _can_hold(self, rule: Rule, since: float) -> bool:
        if rule.tests("user_agent") or rule.tests("uri"):
            return not rule.unless or not set(rule.unless) <= set(rule.when)
        policy = self._policy
        found = scenarios(((policy, each) for each in rule.conditions), since, Context())
        who, kinds = rule.who - rule.excepted, files([rule], _SOMEONE)
        requesters = (Requester(_SOMEONE, who, who, policy.situation(c)) for c in found.contexts)
        return not found.complete or any(
            requester.cases(rule, ()) >> requester.case_of(file) & 1
            for requester in requesters
            for file in kinds
        )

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
            Effect.FORBID: "nothing overrides a `forbid`: give it an `except`, or make it a `deny`",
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
            # With `**`, how near a rule is depends on the path that is asked for.
            segments = rule.path.segments
            beside = other.path.segments == segments and ANY_LEVELS not in segments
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
        members = self._policy.principals.members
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
