"""Who may see, add, move and remove which runtime rule. No I/O, and no clock.

For anyone but an admin:
- A rule belongs to the folder before its first wildcard, and needs `manage` there.
- A change that *opens* (a new allow, a removed deny) gives nobody a permission at a path, at a time
  or from a place where the manager lacks it. That takes a proof, and "unknown" refuses.
- A change that *closes* needs the rule's permissions on the folder, now. A new deny goes no deeper
  than a `depth` lets the manager's own rights go.
- No refusal names a path or a rule. Only `detail`, which goes to the audit log, does.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from gateway.paths import Segments, composed, fold_path, show, within
from gateway.policy import Caller, Context, Effect, Rule, View
from gateway.policy.language.patterns import Pattern
from gateway.policy.language.subjects import EVERYONE
from gateway.policy.permissions import ALL, LIST, MANAGE, names
from gateway.refusals import Reason, Refusal
from gateway.sharing.in_force import RulesInForce
from gateway.sharing.worst_case import Proof, WorstCase, names_one_path, naming
from gateway.store.rule_records import RuleRecord

# How many rules the proofs for one change may look at together: about a second's work.
EFFORT = 20_000


@dataclass(frozen=True, slots=True)
class Actor:
    """With an access key, `scope` gives what it allows at a path and below it, until it `ends`."""

    caller: Caller
    context: Context
    scope: Callable[[Segments], int] | None = None
    ends: float | None = None


# Whoever can run a command on the configuration is above the policy.
OPERATOR = Actor(Caller(None), Context())


class Delegation:
    """One actor's say over the runtime rules. It looks only at those near the one in question."""

    def __init__(
        self, rules: RulesInForce, actor: Actor, now: float, effort: float = EFFORT
    ) -> None:
        self._rules = rules
        self._actor = actor
        self._now = now
        self._effort = effort
        self._view = rules.policy.view(actor.caller, actor.context)
        self.names_actor = naming(rules.policy, actor.caller)
        self._near: dict[tuple[Segments, bool], list[Rule]] = {}
        self._wholes: dict[tuple[Segments, int, bool], bool] = {}
        # An admin's key carries rights over files, not the office.
        self.admin = actor is OPERATOR or (self._view.admin and actor.scope is None)

    def as_mover(self, rules: RulesInForce) -> "Delegation":
        """A key that may move a folder takes its rules along, as far as its user could."""
        user = Actor(self._actor.caller, self._actor.context)
        return Delegation(rules, user, self._now, self._effort)

    def refresh(self) -> None:
        """What is checked next is a change of its own, with all the effort that one gets."""
        self._effort = EFFORT

    def require_manager(self, folder: Segments) -> None:
        if not self.admin:
            self._require(self._view, folder, MANAGE)

    def is_idle(self, deny: Rule, user: str) -> bool:
        """Whether a deny is beyond the actor, but takes nothing that the policy gives `user`."""
        folder = deny.path.anchor
        if self.admin or not deny.permissions & ~self._held(self._view, folder):
            return False
        view = self._rules.policy.view(Caller(user), self._actor.context)
        return not any(view.decide(p).allowed & deny.permissions for p in (folder, (*folder, "")))

    def shown(self, folder: Segments) -> list[RuleRecord]:
        """The rules at and below `folder` that the actor manages, less those that name a secret."""
        table, folder = self._rules.table, composed(folder)
        records = table.about(folder, below=True) if folder else table.records.values()
        found = [
            record
            for record in records
            if record.listed(self._now) and within(record.anchor, folder)
            if self.admin or ((rule := self._rules.meant(record)) and self._shows(rule, folder))
        ]
        return sorted(found, key=lambda record: (record.rule.created, record.rule.id))

    def check_add(self, rule: Rule, expires: float | None) -> float | None:
        """Returns the rule's expiry: an allow ends with the rule or the key that it rests on."""
        if self.admin:
            return expires
        self._require(self._view, rule.path.anchor, MANAGE)
        _refuse_admins_rule(rule)
        if rule.effect is Effect.DENY:
            self._check_closing(rule)
            return expires
        self._require(self._view, rule.path.anchor, rule.permissions)
        asked = min(math.inf if end is None else end for end in (expires, self._actor.ends))
        if self._holds_all(rule.path.anchor, rule.permissions):
            return None if asked == math.inf else asked
        proof = Proof.UNKNOWN
        for end in (asked, *self._ends_of_own_rights(rule.path.anchor, before=asked)):
            if (proof := self._prove(rule, end)) is Proof.HOLDS:
                return None if end == math.inf else end
        raise self._too_wide(rule, proof)

    def check_arrival(self, rule: Rule, top: Segments, expires: float | None) -> bool:
        """Whether the actor could have added a rule that comes to lie at or below `top`. False for
        an allow that gives no more than they hold there, where they do not manage."""
        if self.admin:
            return True
        folder = rule.path.anchor
        try:
            if rule.effect is not Effect.ALLOW:
                self._require(self._view, folder, MANAGE)
                self._check_closing(rule)
                return True
            self._require(self._view, folder, rule.permissions)
            if not self._holds_all(top, rule.permissions):
                proof = self._prove(rule, math.inf if expires is None else expires)
                if proof is not Proof.HOLDS:
                    raise self._too_wide(rule, proof)
        except Refusal as refusal:
            message = (
                "This would move rules that you may not add at the destination. "
                "Copy it instead, or ask someone who manages both places."
            )
            detail = f"could not add {rule}: {refusal.detail}"
            raise Refusal(
                Reason.PROTECTED_CONTENT, message, detail=detail, rule=rule.label
            ) from None
        return bool(self._held(self._view, folder) & MANAGE)

    def check_remove(self, rule_id: str, top: Segments | None = None) -> RuleRecord:
        """A rule that the actor does not manage is refused just as one that does not exist.

        `top` is a folder from which many are removed, so that one proof may do for all.
        """
        record = self._rules.table.records.get(rule_id)
        record = record if record and self._now < record.end else None
        if record and self.admin:
            return record
        rule = record and self._rules.meant(record)
        if not (record and rule and self._manages(rule)):
            raise Refusal(Reason.NOT_FOUND, "There is no such rule.")
        if rule.effect is Effect.ALLOW and self._is_own(rule):
            return record
        _refuse_admins_rule(rule)
        self._require(self._view_for(rule), rule.path.anchor, rule.permissions)
        undoing = self._is_own_denial(rule)
        if rule.effect is Effect.DENY and not self._holds_all(
            rule.path.anchor if top is None else top, rule.permissions, undoing
        ):
            proof = self._prove(rule, record.end, undoing)
            if proof is not Proof.HOLDS:
                raise self._too_wide(rule, proof)
        return record

    def _check_closing(self, rule: Rule) -> None:
        folder, needs = rule.path.anchor, rule.permissions | MANAGE
        self._require(self._view, folder, rule.permissions)
        # A plain deny yields to the rules further down, but a pattern can reach past them.
        reaches_past = not names_one_path(rule.path) and not self._view.proves(folder, needs, None)
        if reaches_past or self._goes_too_deep(rule, needs):
            raise self._too_wide(rule, Proof.UNKNOWN)

    def _goes_too_deep(self, deny: Rule, needs: int) -> bool:
        """Where a `depth` ends the actor's rights, there is no rule for the deny to yield to."""
        folder = deny.path.anchor
        if self._view.proves(folder, needs, None):
            return False
        depths = [
            rule.depth
            for rule in self._theirs(folder)
            if rule.effect is Effect.ALLOW
            and rule.depth is not None
            and within(fold_path(folder), fold_path(rule.path.anchor))
        ]
        if not depths:
            return False
        beyond = max(depths) + 1
        levels = beyond if deny.depth is None else min(deny.depth, beyond)
        return bool(needs & ~self._held(self._view, folder + ("",) * levels))

    def _manages(self, rule: Rule) -> bool:
        return bool(self._held(self._view_for(rule), rule.path.anchor) & MANAGE)

    def _shows(self, rule: Rule, asked: Segments) -> bool:
        folder, view = rule.path.anchor, self._view_for(rule)
        if not self._manages(rule):
            return False
        if not (self._is_own(rule) or (names_one_path(rule.path) and not rule.tests("uri"))):
            # Its pattern or expression may spell out a hidden name.
            return bool(self._held(view, folder) & LIST) and view.shows_all(folder, None)
        return folder == asked or bool(self._held(view, folder) & LIST)

    def _is_own(self, rule: Rule) -> bool:
        return self._rules.table.records[rule.label].rule.author == self._actor.caller.name

    def _is_own_denial(self, rule: Rule) -> bool:
        return rule.effect is Effect.DENY and not rule.file and self._is_own(rule)

    def _view_for(self, rule: Rule) -> View:
        """One who has shut themselves out can take that back."""
        return self._view_without_own_denials if self._is_own_denial(rule) else self._view

    @cached_property
    def _view_without_own_denials(self) -> View:
        name = self._actor.caller.name
        own = (
            each.rule for each in self._rules.compiled.values() if each.record.rule.author == name
        )
        binding = [r.label for r in own if r and self._is_own_denial(r) and self.names_actor(r)]
        return self._rules.without(binding).policy.view(self._actor.caller, self._actor.context)

    def _ends_of_own_rights(self, folder: Segments, before: float) -> list[float]:
        allows = (r for r in self._theirs(folder) if r.effect is Effect.ALLOW and not r.file)
        ends = {self._rules.expiries.get(rule.label, math.inf) for rule in allows}
        return sorted((end for end in ends if self._now < end < before), reverse=True)

    def _theirs(self, folder: Segments, undoing: bool = False) -> list[Rule]:
        """The rules near `folder` that bear on the actor, less their own denials if `undoing`."""
        if (folder, undoing) not in self._near:
            near = self._rules.near(folder)
            self._effort -= len(near) / 50
            theirs = [rule for rule in near if self.names_actor(rule)]
            kept = [rule for rule in theirs if not (undoing and self._is_own_denial(rule))]
            self._near[folder, undoing] = kept
        return self._near[folder, undoing]

    def _holds_all(self, folder: Segments, permissions: int, undoing: bool = False) -> bool:
        """Whether the actor holds these on all in `folder`, always: enough for any rule there."""
        key = folder, permissions, undoing
        if key not in self._wholes:
            path = Pattern.of(show(folder), ((name,) for name in folder))
            whole = Rule("", path, frozenset({EVERYONE}), Effect.ALLOW, permissions)
            proof = self._prove(whole, math.inf, undoing, shields=False)
            self._wholes[key] = proof is Proof.HOLDS
        return self._wholes[key]

    def _prove(self, rule: Rule, end: float, undoing: bool = False, shields: bool = True) -> Proof:
        """Whether the actor holds, from now until `end`, all that `rule` could give."""
        if self._effort <= 0:
            return Proof.UNKNOWN
        by, rules = self._theirs(rule.path.anchor, undoing), self._rules
        self._effort -= len(by) + 2 + sum(each.condition_values for each in by) / 50
        manager, period = self._actor.caller, (self._now, end)
        return WorstCase(rules.policy, by, rules.expiries, manager, rule, *period, shields).prove()

    def _held(self, view: View, path: Segments) -> int:
        """What the actor holds at `path`. No owner or mark may matter to managing or seeing it."""
        if self._actor.caller.name is None:
            return 0
        decision, scope = view.decide(path), self._actor.scope
        doubtful = decision.varies & (MANAGE | LIST)
        return decision.allowed & ~doubtful & (ALL if scope is None else scope(path))

    def _require(self, view: View, path: Segments, needs: int) -> None:
        missing = needs & ~self._held(view, path)
        if not missing:
            return
        reason, label = view.decide(path).grounds(missing & -missing)
        if not reason.status:  # the policy allows it
            scope = self._actor.scope
            by_key = scope is not None and missing & ~scope(path)
            reason, label = Reason.KEY_SCOPE if by_key else Reason.NOT_PERMITTED, None
        wanted = " and ".join(names(missing))
        raise Refusal(
            reason,
            f"This needs the permission to {wanted}.",
            detail=f"lacks {wanted} on {show(path)}",
            rule=label,
            status=401 if self._actor.caller.name is None else 403,
        )

    def _too_wide(self, rule: Rule, proof: Proof) -> Refusal:
        message = (
            "This rule reaches further than your own rights do. Name a smaller part of the folder, "
            "or give the rule the depth and the conditions that yours have."
        )
        if self._effort <= 0:
            message = "There are too many rules here to check at once. Work on a part of them."
        lacks = "does not have" if proof is Proof.FAILS else "cannot be shown to have"
        return Refusal(Reason.PROTECTED_CONTENT, message, detail=f"{lacks} all of: {rule}")


def is_admins(rule: Rule) -> bool:
    """A password's hash sets what each attempt costs the gateway."""
    return rule.effect is Effect.FORBID or rule.tests("password")


def _refuse_admins_rule(rule: Rule) -> None:
    if is_admins(rule):
        what = "a `forbid`" if rule.effect is Effect.FORBID else "a folder password"
        raise Refusal(Reason.NOT_PERMITTED, f"Only an admin may add or remove {what}.")
