"""What the clock has to do with a rule that does not apply."""

import math
from dataclasses import replace
from typing import Literal, NamedTuple

from gateway.dates import write_instant
from gateway.policy.language.conditions import INSTANT_KEYS, Clause, Situation
from gateway.policy.language.rules import Rule

TimeState = Literal["expired", "not_begun", "outside_hours"]

_KEYS = ("hours", *INSTANT_KEYS)


class Timing(NamedTuple):
    state: TimeState
    why: str
    at: str | None = None  # when it ended, or begins


def expired(end: float) -> Timing:
    return Timing("expired", f"it expired at {write_instant(end)}", write_instant(end))


def _not_begun(start: float, how: str) -> Timing:
    return Timing("not_begun", f"it {how} {write_instant(start)}", write_instant(start))


def _timed(clause: Clause) -> Clause:
    return tuple(condition for condition in clause if condition.key in _KEYS)


def at_a_better_time(rule: Rule) -> Rule:
    """`rule` as it is whenever the clock does not stand in its way."""
    when = tuple(condition for condition in rule.when if condition.key not in _KEYS)
    # All of `unless` must hold to lift a rule, so the clock alone can undo it.
    return replace(rule, when=when, unless=() if _timed(rule.unless) else rule.unless)


def timing(rule: Rule, situation: Situation, now: float) -> Timing:
    """For a rule that would apply `at_a_better_time`, but does not now."""
    unmet = [condition for condition in _timed(rule.when) if not situation.meets(condition)]
    dated = [each.values for each in unmet if each.key != "hours"]
    if over := [max(e for _, e in spans) for spans in dated if all(e <= now for _, e in spans)]:
        return expired(min(over))
    if dated:
        starts = (min(start for start, end in spans if now < end) for spans in dated)
        return _not_begun(max(starts), "begins at")
    if unmet:
        return Timing("outside_hours", f"it applies only in the {unmet[0]}")
    lifting = _timed(rule.unless)
    if hours := [each for each in lifting if each.key == "hours"]:
        return Timing("outside_hours", f"it does not apply in the {hours[0]}")
    around = [[span for span in each.values if span[0] < now < span[1]] for each in lifting]
    if (end := min(max(end for _, end in spans) for spans in around)) < math.inf:
        return _not_begun(end, "does not apply until")
    return expired(max(min(start for start, _ in spans) for spans in around))
