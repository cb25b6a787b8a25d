"""The runtime rules at another time, for `explain` and the trash. No I/O, and no clock."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from gateway.policy import Policy, Rule
from gateway.sharing.in_force import RulesInForce, take_in
from gateway.store.rule_records import RuleRecord


class RulesAsOf(NamedTuple):
    policy: Policy
    expired: dict[Rule, float]  # not in the policy, each with its end


def rules_as_of(policy: Policy, records: Iterable[RuleRecord], time: float) -> RulesAsOf:
    """`policy` holds the rules in force now."""
    in_force = {rule.label: rule for rule in policy.rules if not rule.file}
    added, removed, expired = [], [], {}
    for record in records:
        name = record.rule.id
        if record.suspended_by or record.end == math.inf:
            continue
        rule = in_force.get(name) or take_in(policy, record).rule
        if rule and record.end <= time:
            expired[rule] = record.end
            removed += [rule] if name in in_force else []
        elif rule and name not in in_force and record.rule.created <= time:
            added.append(rule)
    if added or removed:
        policy = policy.edited(added, removed, "supposed")
    return RulesAsOf(policy, expired)


def as_when_deleted(
    rules: RulesInForce, newer_shares: Iterable[str], refusals: Iterable[RuleRecord]
) -> Policy:
    """Without the shares that were made since, and with the refusals that there were. Its
    decisions are not for the shared cache."""
    policy = rules.without(newer_shares).policy
    added = [rule for record in refusals if (rule := take_in(policy, record).rule)]
    return policy.edited(added, (), "supposed") if added else policy
