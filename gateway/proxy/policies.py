"""The policy in force: the file's rules together with those in the store."""

import asyncio
import logging

from gateway.policy import Policy, Rule, parse_rule
from gateway.problems import Mistake
from gateway.store.rules import RuleSet, StoredRule

log = logging.getLogger(__name__)


class Policies:
    """`current` and `shadow` may be used while `rules` is the store's snapshot."""

    def __init__(self, policy: Policy, shadow: Policy | None = None) -> None:
        self.current, self.shadow = self._files = policy, shadow
        self.rules: RuleSet | None = None
        self._combining = asyncio.Lock()

    def replace(self, policy: Policy, shadow: Policy | None) -> None:
        self._files = policy, shadow
        self.rules = None

    async def catch_up(self, rules: RuleSet) -> None:
        async with self._combining:
            while self.rules is not rules:
                policy, shadow = files = self._files
                if rules.rules:
                    policy = await asyncio.to_thread(with_stored_rules, policy, rules)
                    shadow = shadow and await asyncio.to_thread(with_stored_rules, shadow, rules)
                if files is self._files:
                    self.current, self.shadow, self.rules = policy, shadow, rules


def with_stored_rules(policy: Policy, rules: RuleSet) -> Policy:
    parsed = (_parse(policy, stored) for stored in rules.rules)
    return policy.with_rules([rule for rule in parsed if rule is not None], rules.generation)


def _parse(policy: Policy, stored: StoredRule) -> Rule | None:
    """A rule may name a role that the file has since lost. It must then refuse more, not less."""
    try:
        return parse_rule(stored.body, label=stored.id, policy=policy)
    except Mistake as mistake:
        effect = next((key for key in ("deny", "forbid") if key in stored.body), None)
        outcome = "is ignored" if effect is None else "now applies to everyone"
        log.error(
            "runtime rule %s no longer fits the policy and %s: %s", stored.id, outcome, mistake
        )
    if effect is None:
        return None
    widest = {"path": stored.body["path"], "who": "everyone", "forbid": stored.body[effect]}
    return parse_rule(widest, label=stored.id, policy=policy)
