"""The one gate for every change to a runtime rule. No I/O, and no clock.

A rule that is added or carried by a move must be valid, within the actor's rights (`delegation`)
and within the `budget`. One that returns to its own path after a save must be within the budget.
A rule that is removed, and a refusal that would end with its file, must be one that the actor may
remove.
"""

import re
import secrets
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from gateway.dates import check_expiry
from gateway.paths import Segments
from gateway.policy import Caller, Context, Rule
from gateway.policy.language.patterns import parse_pattern
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.sharing import budget
from gateway.sharing.delegation import Actor, Delegation
from gateway.sharing.in_force import RulesInForce, compile_rule, take_in
from gateway.sharing.places import alike
from gateway.sharing.stored import lower_keys
from gateway.store.rule_records import PARKED, RuleRecord, StoredRule
from gateway.telemetry.record import BY_COMMAND

_ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}").fullmatch


class Change(NamedTuple):
    """Of one record. None on either side stands for no record."""

    old: RuleRecord | None
    new: RuleRecord | None

    @property
    def name(self) -> str:
        record = self.new or self.old
        assert record is not None
        return record.rule.id


class _Account(NamedTuple):
    """Copies of other people's refusals have a budget apart, so that a full one stops no save."""

    payer: str
    of_copies: bool


def _account(record: RuleRecord) -> _Account:
    return _Account(record.payer, record.payer != record.rule.author)


class Gate:
    """For one actor at one moment. Raises Mistake for bad input, and Refusal for the rest."""

    def __init__(self, rules: RulesInForce, actor: Actor, author: str, now: float) -> None:
        self.rules = rules
        self.author = author
        self.now = now
        self.delegation = Delegation(rules, actor, now)
        self._added = budget.NO_USAGE

    def add(self, body: object, expires: float | None = None) -> Change:
        """`body` has the shape of a rule in the policy. The expiry may be brought forward."""
        fields = body.items() if isinstance(body, Mapping) else ()
        path = next((value for key, value in fields if str(key).lower() == "path"), None)
        if not isinstance(body, Mapping) or not isinstance(path, str):
            hint = 'write it like {"path": "/team", "who": "ben", "allow": "read"}'
            raise Mistake("a rule is a mapping with a `path`", hint)
        admin = self.delegation.admin
        if not admin:
            budget.check_length(body)
        # Before it is parsed, since the hints for a faulty rule name the policy's roles.
        self.delegation.require_manager(parse_pattern(path).anchor)
        limit = budget.ADMIN_RULE_EXPRESSIONS if admin else budget.RULE_EXPRESSIONS
        rule, cost = compile_rule(self.rules.policy, StoredRule("", dict(body), "", 0), limit)
        # Here too, so that a change of thousands of rules is not proved whole and then refused.
        count, entries, *_ = self._added
        self._added = budget.Usage(count + 1, entries + cost.entries, 0, 0)
        if not admin:
            self._check_account(_Account(self.author, False), budget.NO_USAGE, self._added)
        if expires is not None:
            check_expiry(expires, self.now)
        expires = self.delegation.check_add(rule, expires)
        body = lower_keys(body)
        name = self._unused(str(body.pop("id"))) if "id" in body else secrets.token_hex(6)
        stored = StoredRule(name, body, self.author, self.now, expires)
        return Change(self.rules.table.records.get(name), RuleRecord(stored))

    def restore(self, was: StoredRule, stand_in: StoredRule) -> Change | None:
        """Bring back a refusal, as its author's. None if it, or its stand-in, is still in force."""
        if not self.delegation.admin or RuleRecord(stand_in).allows:
            raise Refusal(
                Reason.NOT_PERMITTED,
                "Only an admin can restore a rule, and only a deny or a forbid.",
            )
        table = self.rules.table
        for rule in (was, stand_in):
            there = (each for each in table.about(RuleRecord(rule).anchor) if each.listed(self.now))
            if any(
                (each.rule.body, each.rule.expires) == (rule.body, rule.expires) for each in there
            ):
                return None
        return Change(None, RuleRecord(replace(stand_in, id=secrets.token_hex(6))))

    def remove(self, rule_id: str) -> Change:
        return Change(self.delegation.check_remove(rule_id), None)

    def carry(
        self,
        moves: Sequence[tuple[RuleRecord, RuleRecord]],
        source: Segments,
        target: Segments,
        twinned: Collection[str],
        *,
        replaces: bool,
    ) -> dict[str, Refusal | None]:
        """For each rule that may not follow a move, by its id: a refusal of the move, or None if it
        is a share that only has to end.

        `moves` have each rule at both ends. `twinned` are the ids of those that are at the target
        already, and of their twins there: for these the move changes nothing.
        """
        if not moves:
            return {}
        moved = {old.rule.id: self._moved(old, new) for old, new in moves}
        rest = self.rules.without([*moved, *twinned])  # they must not vouch for themselves
        bearing = {*rest.near(source), *rest.near(target)}
        if not replaces and alike(bearing, source, target, rest.policy.options):
            return {}
        delegation, objections = self.delegation.as_mover(rest), dict[str, Refusal | None]()
        for name, rule in moved.items():
            if rule is None or name in twinned:
                continue
            try:
                if not delegation.check_arrival(rule, target, self.rules.expiries.get(name)):
                    objections[name] = None
            except Refusal as refusal:
                objections[name] = refusal
        return objections

    def _moved(self, old: RuleRecord, new: RuleRecord) -> Rule | None:
        """One that is set aside may move as it is."""
        path = new.rule.part("path")
        if self.delegation.admin or len(path) <= max(budget.RULE_LENGTH, len(old.path or "")):
            compiled = take_in(self.rules.policy, new)
            if not compiled.problem or self.rules.compiled[old.rule.id].problem:
                return compiled.rule
        message = (
            "Rules would move along, and the path of a rule cannot contain a control character "
            "or a byte that is not UTF-8, or be this long or deep. Choose another destination."
        )
        raise Refusal(Reason.BAD_DESTINATION, message, rule=old.rule.id)

    def check_budget(self, changes: Iterable[Change]) -> None:
        """The actor pays for what they add. What they move must not take its author over.

        A rule that waits for a save still counts, so that there is room for it to come back.
        """
        if self.delegation.admin:
            return
        gone: set[str] = set()
        coming: dict[_Account, list[budget.Cost]] = defaultdict(list)
        for old, new in changes:
            gone |= {old.rule.id} if old else set()
            if new and not new.suspended_by:
                coming[_account(new)].append(take_in(self.rules.policy, new).cost)
        if not coming:
            return
        rules, payers = self.rules, {self.author, *(account.payer for account in coming)}
        records = [
            r for r in rules.table.records.values() if r.payer in payers and self.now < r.end
        ]
        held: dict[_Account, dict[str, budget.Cost]] = defaultdict(dict)
        for record in records:
            name, account = record.rule.id, _account(record)
            if record.suspended_by != PARKED or not record.charged_to:  # each save parks copies
                known = rules.compiled.get(name) or rules.resting.get(name)
                held[account][name] = known.cost if known else budget.Cost()
        for account, added in coming.items():
            costs = held[account]
            after = budget.usage([costs[name] for name in costs.keys() - gone] + added)
            self._check_account(account, budget.usage(costs.values()), after)
        # Parked copies, and those that a move leaves in doubt, must not pile up.
        if sum(record.payer == self.author for record in records) > 2 * budget.PER_MANAGER.rules:
            message = "You have made or moved too many rules. Remove some, or wait an hour."
            raise Refusal(Reason.NOT_PERMITTED, message)

    def _check_account(self, account: _Account, before: budget.Usage, after: budget.Usage) -> None:
        payer, whose = account.payer, ""
        if payer != self.author:
            whose = "This would take the author of a rule here past their budget. "
            if (
                payer.startswith(BY_COMMAND)
                or self.rules.policy.view(Caller(payer), Context()).admin
            ):
                return
        elif account.of_copies:
            whose = "The denials here would be copied, and such copies count like rules. "
            # An admin's expression can be over any manager's budget, and a move adds no new one.
            if before.expressions <= budget.PER_MANAGER.expressions:
                after = after._replace(expressions=0)
        if why := budget.overrun(before, after):
            raise Refusal(Reason.NOT_PERMITTED, whose + why, detail=f"the budget of {payer}: {why}")

    def _unused(self, name: str) -> str:
        if not _ID(name):
            raise Mistake(f"{name!r} cannot be an id", "use up to 64 letters, digits, . _ and -")
        held = self.rules.table.records.get(name)
        spent = held is None or self.now >= held.end
        if held and held.suspended_by:
            spent |= self.delegation.admin or held.rule.author == self.author
        if not spent or any(rule.label == name for rule in self.rules.policy.file_rules):
            waits = held and not spent and not held.listed(self.now)
            state = (
                "is kept for up to an hour, in case its deleted file comes back"
                if waits
                else "exists"
            )
            raise Refusal(Reason.CONFLICT, f"A rule with the id {name!r} {state}.")
        return name
