"""From the rules that cover a path to a decision.

To one caller a file can be only eight things: theirs or not, under one of four marks. These are
the *cases*, and a set of them is a byte. Working out in which cases a rule applies, rather than
whether it does, tells at no extra cost if the store needs to be asked about the file at all.
"""

from collections.abc import Collection, Iterable
from typing import NamedTuple

from gateway.paths import is_name
from gateway.policy.decision import MARKS, FileFacts
from gateway.policy.language.conditions import Clause, Situation
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import OWNER
from gateway.policy.permissions import ALL, READ, WRITE
from gateway.refusals import Reason

EVERY_CASE = 0b1111_1111
_OWNED = 0b1111_0000
_MARK_INDEX = {mark: index for index, mark in enumerate(MARKS)}

_REASONS = {
    Effect.ALLOW: Reason.ALLOW_RULE,
    Effect.DENY: Reason.DENY_RULE,
    Effect.FORBID: Reason.FORBID_RULE,
}

# A rule and the cases in which it applies. A list of these is in order of precedence.
Hit = tuple[Rule, int]


class Resolution(NamedTuple):
    allowed: int
    forbidden: int
    causes: tuple[tuple[int, Reason, str | None], ...]


def case_of(file: FileFacts, user: str | None) -> int:
    """Which of the eight cases `file` is. Case 0 is NO_FACTS."""
    owned = user is not None and file.owner == user
    return _MARK_INDEX[file.visibility] + 4 * owned


class Requester(NamedTuple):
    """One caller in one situation."""

    user: str | None
    subjects: frozenset[str]  # without `owner`, which depends on the file
    situation: Situation

    def cases(self, rule: Rule, uris: Collection[str] | None) -> int:
        """The cases in which `rule` applies, given the `uri` expressions found in the path.

        With None the path is unknown, and the worst is assumed: a deny applies, an allow does not.
        """
        allows = rule.effect is Effect.ALLOW
        if rule.path.personal and (self.user is None or (allows and not is_name(self.user))):
            return 0
        cases = self.named(rule.who)
        if rule.excepted:
            cases &= ~self.named(rule.excepted)
        if rule.when and cases:
            cases &= self.holds(rule.when, uris, assume=not allows)
        if rule.unless and cases:
            cases &= ~self.holds(rule.unless, uris, assume=allows)
        return cases

    def named(self, subjects: frozenset[str]) -> int:
        if not self.subjects.isdisjoint(subjects):
            return EVERY_CASE
        return _OWNED if OWNER in subjects and self.user is not None else 0

    def holds(self, clause: Clause, uris: Collection[str] | None, assume: bool = False) -> int:
        cases = EVERY_CASE
        for condition in clause:
            if condition.key == "visibility":
                cases &= sum({0b1_0001 << _MARK_INDEX[mark] for mark in condition.values})
            elif condition.key == "uri":
                if not (assume if uris is None else any(v in uris for v in condition.values)):
                    return 0
            elif not self.situation.meets(condition):
                return 0
        return cases


def resolve(hits: Iterable[Hit], case: int, default_allows: bool) -> Resolution:
    """Each permission goes to the first rule that names it."""
    undecided, allowed, forbidden = ALL, 0, 0
    causes: list[tuple[int, Reason, str | None]] = []
    for rule, cases in hits:
        decided = rule.permissions & undecided
        if decided and cases >> case & 1:
            undecided ^= decided
            causes.append((decided, _REASONS[rule.effect], rule.label))
            if rule.effect is Effect.ALLOW:
                allowed |= decided
            elif rule.effect is Effect.FORBID:
                forbidden |= decided
    if default_allows and (decided := undecided & (READ | WRITE)):
        allowed |= decided
        causes.append((decided, Reason.DEFAULT_ALLOW, None))
    return Resolution(allowed, forbidden, tuple(causes))
