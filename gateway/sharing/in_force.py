"""The policy in force: the file's rules together with those in the store. No I/O, and no clock.

Must keep: no stored record is fatal. Whoever wrote it, and however it got into the store, one that
fails the checks is *set aside* on the closed side: an allow is ignored, and a deny or forbid
becomes a forbid with no conditions.
"""

import logging
import math
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gateway.paths import Segments
from gateway.policy import Policy, Rule, parse_rule
from gateway.policy.language.patterns import escape
from gateway.problems import Mistake
from gateway.sharing import budget
from gateway.store.rule_records import PARKED, RuleRecord, RuleTable, StoredRule

log = logging.getLogger(__name__)


class Compiled(NamedTuple):
    record: RuleRecord
    rule: Rule | None
    cost: budget.Cost
    problem: str | None = None  # why it is set aside


def compile_rule(policy: Policy, stored: StoredRule, limit: int) -> tuple[Rule, budget.Cost]:
    """`limit` is for its expressions. Raises Mistake."""
    expressions = budget.measure_expressions(stored.body, limit)
    rule = parse_rule(stored.body, label=stored.id, policy=policy)
    return rule, budget.cost(rule, expressions)


def take_in(policy: Policy, record: RuleRecord) -> Compiled:
    try:
        return Compiled(record, *compile_rule(policy, record.rule, budget.ADMIN_RULE_EXPRESSIONS))
    except Mistake as mistake:
        rule = _closed_side(policy, record)
        problem = (
            f"{mistake.message[:200]}, so it {f'is read as: {rule}' if rule else 'is ignored'}"
        )
    return Compiled(record, rule, budget.Cost(), problem)


def _closed_side(policy: Policy, record: RuleRecord) -> Rule | None:
    """Each part as it is written if that can be read, and else the widest."""
    if record.allows or record.path is None:
        return None
    stored = record.rule
    body = {"path": escape(record.anchor), "who": "everyone", "forbid": "all"}
    rule = parse_rule(body, label=stored.id, policy=policy)
    refused = stored.part("deny") or stored.part("forbid")
    for part in ({"path": record.path}, {"who": stored.part("who")}, {"forbid": refused}):
        with suppress(Mistake):
            narrower = replace(stored, body=body | part)
            rule, _ = compile_rule(policy, narrower, budget.ADMIN_RULE_EXPRESSIONS)
            body = narrower.body
    return rule


@dataclass(frozen=True, eq=False)
class RulesInForce:
    """`compiled` has the records of `table` that are not suspended, and it holds `until` the first
    of them expires. `resting` has the others, which are not in the policy."""

    policy: Policy
    table: RuleTable = field(default_factory=RuleTable)
    compiled: Mapping[str, Compiled] = field(default_factory=dict)
    expiries: Mapping[str, float] = field(default_factory=dict)
    until: float = math.inf
    resting: Mapping[str, Compiled] = field(default_factory=dict)

    def updated(self, table: RuleTable, now: float) -> "RulesInForce":
        """Only the rules that have changed are parsed and compiled."""
        old, new = self.table.records, table.records
        names = [name for name, record in new.items() if old.get(name) is not record]
        names += old.keys() - new.keys()
        if now >= self.until:
            names += [name for name, end in self.expiries.items() if end <= now]
        compiled, expiries, added, removed = dict(self.compiled), dict(self.expiries), [], []
        resting = dict(self.resting)
        for name in dict.fromkeys(names):
            expiries.pop(name, None)
            resting.pop(name, None)
            removed += [compiled.pop(name).rule] if name in compiled else []
            record = new.get(name)
            if record and not record.suspended_by and now < record.end:
                _, rule, _, problem = compiled[name] = take_in(self.policy, record)
                added.append(rule)
                if problem:
                    log.error("runtime rule %r is disabled as written: %s", name, problem)
                expiries |= {name: record.end} if record.end < math.inf else {}
            elif record and now < record.end:
                held = take_in(self.policy, record)
                cost = held.cost._replace(placed=record.suspended_by == PARKED)
                resting[name] = held._replace(cost=cost)
        until = min(expiries.values(), default=math.inf)
        generation = f"{table.generation} {until}" if compiled else ""
        policy = self.policy.edited([*filter(None, added)], [*filter(None, removed)], generation)
        return RulesInForce(policy, table, compiled, expiries, until, resting)

    def without(self, names: Iterable[str]) -> "RulesInForce":
        """For asking what would be. Its decisions are not for the shared cache."""
        compiled = dict(self.compiled)
        removed = [compiled.pop(name).rule for name in set(names) if name in compiled]
        if not removed:
            return self
        policy = self.policy.edited((), [*filter(None, removed)], "supposed")
        return replace(self, policy=policy, compiled=compiled)

    def rule(self, name: str) -> Rule | None:
        return self.compiled[name].rule if name in self.compiled else None

    def meant(self, record: RuleRecord) -> Rule | None:
        """Like `rule`, also for one that is suspended."""
        name = record.rule.id
        return self.resting[name].rule if name in self.resting else self.rule(name)

    def near(self, folder: Segments) -> list[Rule]:
        """The rules, the file's too, that may cover `folder` or anything in it, and a few more."""
        runtime = (self.rule(record.rule.id) for record in self.table.near(folder))
        return [*self.policy.file_rules, *filter(None, runtime)]


def with_stored_rules(policy: Policy, table: RuleTable, now: float) -> Policy:
    return RulesInForce(policy).updated(table, now).policy
