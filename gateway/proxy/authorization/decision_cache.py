"""The decision cache: memory, then Redis, then the policy.

A key holds all that its decision depends on, so nothing is ever flushed, and whatever goes
wrong in a tier only makes it a miss.
"""

from collections.abc import Hashable

from gateway.paths import Segments
from gateway.policy import Decision, View
from gateway.store.decisions import SharedDecisions

_GENERATION = 65536


class DecisionCache:
    def __init__(self, shared: SharedDecisions, generation: int = _GENERATION) -> None:
        self._shared = shared
        self._generation = generation
        # Two generations approximate LRU at the price of one dictionary lookup for a hit.
        self._young: dict[Hashable, Decision] = {}
        self._old: dict[Hashable, Decision] = {}

    def remembered(self, key: Hashable) -> Decision | None:
        decision = self._young.get(key)
        if decision is None and (decision := self._old.get(key)) is not None:
            self._keep(key, decision)
        return decision

    async def fetch(
        self, key: Hashable, view: View, path: Segments, ask_redis: bool
    ) -> tuple[Decision, str]:
        """A decision that memory lacks, and the tier that had it."""
        shared_key = view.shared_key(path)
        decision = _decoded(await self._shared.get(shared_key)) if ask_redis else None
        tier = "miss" if decision is None else "redis"
        if decision is None:
            decision = view.decide(path)
            self._shared.put(shared_key, decision.encode())
        self._keep(key, decision)
        return decision, tier

    def _keep(self, key: Hashable, decision: Decision) -> None:
        if len(self._young) >= self._generation:
            self._old, self._young = self._young, {}
        self._young[key] = decision


def _decoded(data: bytes | None) -> Decision | None:
    try:
        return None if data is None else Decision.decode(data)
    except ValueError:
        return None
