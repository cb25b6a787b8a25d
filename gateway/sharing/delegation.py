"""Who may see, add and remove which runtime rule. No I/O, and no clock.

For anyone but an admin:
- A rule belongs to the folder before its first wildcard, and needs `manage` there.
- A change that *opens* (a new allow, a removed deny) gives nobody a permission at a path, at a time
  or from a place where the manager lacks it.
- A change that *closes* needs the rule's permissions on the folder, now. A new deny goes no deeper
  than a `depth` lets the manager's own rights go.
- A move carries no allow to where the mover holds less of it than before.
- No refusal names a path or a rule. Only `detail`, which goes to the audit log, does.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from gateway.paths import Segments, fold_path, show, within
from gateway.policy import Caller, Context, Effect, Policy, Rule, View
from gateway.policy.language.patterns import Pattern, nfc
from gateway.policy.permissions import ALL, BITS, LIST, MANAGE, names
from gateway.refusals import Reason, Refusal
from gateway.sharing.worst_case import WorstCase, names_one_path, rules_naming
from gateway.store.rule_moves import anchor as folder_of
from gateway.store.runtime_rules import StoredRule


@dataclass(frozen=True, slots=True)
class Actor:
    """`scope` gives what an access key allows at a path and below it; None without a key."""

    caller: Caller
    context: Context
    scope: Callable[[Segments], int] | None = None


# Whoever can run a command on the configuration is above the policy.
OPERATOR = Actor(Caller(None), Context())


class Delegation:
    """One actor's say over the runtime rules `stored`, which `policy` includes."""

    def __init__(
        self, policy: Policy, stored: Iterable[StoredRule], actor: Actor, now: float
    ) -> None:
        self._policy = policy
        self._stored = {each.id: each for each in stored}
        self._runtime = {rule.label: rule for rule in policy.rules if not rule.file}
        self._actor = actor
        self._now = now
        self._view = policy.view(actor.caller, actor.context)
        # An admin's key carries rights over files, not the office.
        self.admin = actor is OPERATOR or (self._view.admin and actor.scope is None)

    def require_manager(self, folder: Segments) -> None:
        if not self.admin:
            self._require(self._view, folder, MANAGE)

    def is_idle(self, deny: Rule, user: str) -> bool:
        """Whether a deny is beyond the actor, but takes nothing that the policy gives `user`."""
        folder = deny.path.anchor
        if self.admin or not deny.permissions & ~self._held(self._view, folder):
            return False
        view = self._policy.view(Caller(user), self._actor.context)
        return not any(view.decide(p).allowed & deny.permissions for p in (folder, (*folder, "")))

    def shown(self, folder: Segments) -> list[StoredRule]:
        """The rules at and below `folder` that the actor manages, less those that name a secret."""
        folder = tuple(map(nfc, folder))
        if self.admin:  # also those that no longer fit the policy
            return [each for each in self._stored.values() if within(folder_of(each), folder)]
        return [
            self._stored[label]
            for label, rule in self._runtime.items()
            if within(rule.path.anchor, folder) and self._shows(rule, folder)
        ]

    def check_add(self, rule: Rule, expires: float | None) -> float | None:
        """Returns the rule's expiry: an allow ends with the expiring rule that it rests on."""
        if self.admin:
            return expires
        self._require(self._view, rule.path.anchor, MANAGE)
        _refuse_admins_rule(rule)
        self._require(self._view, rule.path.anchor, rule.permissions)
        if rule.effect is Effect.DENY:
            # A plain deny yields to the rules further down, but a pattern can reach past them.
            needs = rule.permissions | MANAGE
            if not names_one_path(rule.path) and not self._view.proves(
                rule.path.anchor, needs, None
            ):
                raise self._too_wide(rule)
            if self._goes_too_deep(rule, needs):
                raise self._too_wide(rule)
            return expires
        asked = math.inf if expires is None else expires
        for end in (asked, *self._ends_of_own_rights(before=asked)):
            if self._holds(self._theirs, rule, end):
                return None if end == math.inf else end
        raise self._too_wide(rule)

    def check_remove(self, rule_id: str) -> StoredRule:
        """A rule that the actor does not manage is refused just as one that does not exist."""
        stored, rule = self._stored.get(rule_id), self._runtime.get(rule_id)
        if stored is not None and self.admin:
            return stored
        if stored is None or rule is None or not self._manages(rule):
            raise Refusal(Reason.NOT_FOUND, "There is no such rule.")
        if rule.effect is Effect.ALLOW and self._is_own(rule):
            return stored
        _refuse_admins_rule(rule)
        self._require(self._view_for(rule), rule.path.anchor, rule.permissions)
        if rule.effect is Effect.DENY:
            undoing = self._is_own_denial(rule)
            by = [each for each in self._theirs if not (undoing and self._is_own_denial(each))]
            if not self._holds(by, rule, self._expiries.get(rule_id, math.inf)):
                raise self._too_wide(rule)
        return stored

    def check_move(self, source: Segments, target: Segments) -> None:
        """Or anyone could write a rule where they manage, and carry it to where they do not."""
        if self._view.admin:
            return
        source, target = tuple(map(nfc, source)), tuple(map(nfc, target))
        carried = _within(self._runtime.values(), source)
        gone = {*carried, *_within(self._runtime.values(), target, Effect.ALLOW)}
        staying = [rule for rule in self._theirs if rule not in gone]
        for rule in _within(carried, source, Effect.ALLOW):
            end = self._expiries.get(rule.label, math.inf)
            segments = (*((name,) for name in target), *rule.path.segments[len(source) :])
            moved = replace(rule, path=Pattern.of(rule.path.text, segments))
            if self._holds(staying, moved, end):
                continue
            for bit in filter(rule.permissions.__and__, BITS.values()):
                before, after = (replace(each, permissions=bit) for each in (rule, moved))
                if self._holds(staying, before, end) and not self._holds(staying, after, end):
                    message = "What is shared here would give more there than you hold yourself."
                    detail = f"lacks {names(bit)[0]} where this would come to lie: {rule}"
                    raise Refusal(Reason.PROTECTED_CONTENT, message, detail=detail, rule=rule.label)

    def _goes_too_deep(self, deny: Rule, needs: int) -> bool:
        """Where a `depth` ends the actor's rights, there is no rule for the deny to yield to."""
        folder = deny.path.anchor
        depths = [
            rule.depth
            for rule in self._theirs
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
        return self._stored[rule.label].author == self._actor.caller.name

    def _is_own_denial(self, rule: Rule) -> bool:
        return rule.effect is Effect.DENY and not rule.file and self._is_own(rule)

    def _view_for(self, rule: Rule) -> View:
        """One who has shut themselves out can take that back."""
        return self._view_without_own_denials if self._is_own_denial(rule) else self._view

    @cached_property
    def _view_without_own_denials(self) -> View:
        others = [rule for rule in self._runtime.values() if not self._is_own_denial(rule)]
        return self._policy.with_rules(others, "").view(self._actor.caller, self._actor.context)

    @cached_property
    def _expiries(self) -> dict[str, float]:
        return {name: r.expires for name, r in self._stored.items() if r.expires is not None}

    def _ends_of_own_rights(self, before: float) -> list[float]:
        allows = (rule for rule in self._theirs if rule.effect is Effect.ALLOW and not rule.file)
        ends = {self._expiries.get(rule.label, math.inf) for rule in allows}
        return sorted((end for end in ends if self._now < end < before), reverse=True)

    @cached_property
    def _theirs(self) -> list[Rule]:
        return rules_naming(self._policy, self._actor.caller)

    def _holds(self, by: Sequence[Rule], rule: Rule, end: float) -> bool:
        """Whether the actor holds, from now until `end`, all that `rule` could give."""
        manager = self._actor.caller
        return WorstCase(self._policy, by, self._expiries, manager, rule, self._now, end).holds()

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

    def _too_wide(self, rule: Rule) -> Refusal:
        message = (
            "This rule reaches further than your own rights do. Name a smaller part of the folder, "
            "or give the rule the depth and the conditions that yours have."
        )
        return Refusal(Reason.PROTECTED_CONTENT, message, detail=f"does not hold all of: {rule}")


def _within(rules: Iterable[Rule], folder: Segments, effect: Effect | None = None) -> list[Rule]:
    return [r for r in rules if effect in (None, r.effect) and within(r.path.anchor, folder)]


def _refuse_admins_rule(rule: Rule) -> None:
    if rule.effect is Effect.FORBID:
        raise Refusal(Reason.NOT_PERMITTED, "Only an admin may add or remove a `forbid`.")
    if rule.tests("password"):  # its hash sets what each attempt costs the gateway
        raise Refusal(Reason.NOT_PERMITTED, "Only an admin may add or remove a folder password.")
