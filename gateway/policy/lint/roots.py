"""Roots that lead nowhere, or beside which an upload may go astray."""

import re
from collections.abc import Iterator

from gateway.paths import fold, show
from gateway.policy.engine.policy import Policy
from gateway.policy.language.patterns import Pattern, Segment, Wild, literal
from gateway.policy.language.roots import Root
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import ANONYMOUS, EVERYONE
from gateway.policy.permissions import WRITE
from gateway.problems import Problem

_BRACES = re.compile(r"\{\w+\}").search
_STRANGERS = frozenset({ANONYMOUS, EVERYONE})


def doubtful_roots(policy: Policy) -> Iterator[Problem]:
    roots = [root for root in policy.roots if root.path.segments]
    allows = [rule for rule in policy.rules if rule.effect is Effect.ALLOW] if roots else []
    for root in roots:
        if braces := _BRACES(show(root.path.stem(""))):
            message = f"{braces[0]} is taken literally"
            yield Problem(root.file, root.line, message, "only {user} stands for the caller's name")
        elif policy.options.default == "deny" and not _is_opened(policy, root, allows):
            message = f"no rule lets these callers into their root {root.path.text}"
            yield Problem(root.file, root.line, message, "a root grants nothing: add an `allow`")
    if any(root.who != {ANONYMOUS} for root in roots):
        for rule in filter(_lets_strangers_write, allows):
            message = (
                "a client that sends its password only after a 401 writes here as an anonymous "
                "caller, though its user means this path under their own root"
            )
            hint = "use a share link instead, or a path that nobody has under their root"
            yield Problem(rule.file, rule.line, message, hint)


def _is_opened(policy: Policy, root: Root, allows: list[Rule]) -> bool:
    """A rule at or below the root counts whomever it names, as they may be among these callers."""
    named = {each for subject in root.who for each in policy.principals.implied(subject)}
    return not named.isdisjoint(policy.principals.admins) or any(
        _may_meet(rule.path, root.path)
        for rule in allows
        if rule.who & named or len(rule.path.segments) >= len(root.path.segments)
    )


def _may_meet(rule: Pattern, root: Pattern) -> bool:
    def differ(one: Segment, other: Segment) -> bool:
        return Wild.USER not in (*one, *other) and fold(literal(one)) != fold(literal(other))

    return not any(map(differ, rule.segments[: rule.fixed], root.segments))


def _lets_strangers_write(rule: Rule) -> bool:
    named = bool(rule.who & _STRANGERS) and not rule.excepted & _STRANGERS
    return named and bool(rule.permissions & WRITE) and not rule.path.personal
