"""The policy in force: the file's rules together with those in the store."""

import asyncio

from gateway.policy import Policy
from gateway.sharing import with_stored_rules
from gateway.store.runtime_rules import RuleSet


class ActivePolicies:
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
