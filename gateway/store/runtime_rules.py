"""Runtime rules. Every gateway holds all of them in memory, and in `state_dir`."""

import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from gateway.paths import Segments
from gateway.refusals import Refusal
from gateway.store.expired_rules import ExpiredRules
from gateway.store.redis.durable_state import DurableState, changing_rules
from gateway.store.redis.state_dir import snapshot_file, store_path
from gateway.store.rule_records import RuleRecord, RuleTable
from gateway.store.text_cache import TextCache

_AT_ONCE = 500  # expired rules, each of which may cost two round trips

_SWAP = changing_rules("""
if not is_current(ARGV[1]) then return 0 end
for n = 2, #ARGV, 2 do set_rule(ARGV[n], ARGV[n + 1]) end
return 1
""")


def saved_rules(state_dir: Path) -> RuleTable:
    """As a gateway last saw them. It asks no server and writes nothing. Raises InvalidFile."""
    saved = snapshot_file(store_path(state_dir)).read()
    return saved.rules if saved else RuleTable()


class RuntimeRules:
    def __init__(self, durable: DurableState, texts: TextCache) -> None:
        self._durable = durable
        self._expired = ExpiredRules(texts)

    @property
    def table(self) -> RuleTable:
        """The last known rules."""
        return self._durable.snapshot.rules

    def basis(self, table: RuleTable) -> str:
        """The generation that the store has for as long as it holds just these rules."""
        return self._durable.snapshot.generation if table is self.table else table.generation

    async def swap(self, table: RuleTable, records: Mapping[str, RuleRecord | None]) -> bool:
        """Set or remove all of `records`. False, and none, unless the store still holds `table`."""
        words = [word for name, new in records.items() for word in (name, new.text if new else "")]
        return bool(await self._durable.write(_SWAP, self.basis(table), *words))

    async def drop_expired(self) -> None:
        table, now = self.table, time.time()
        if table.first_end <= now:
            over = list(islice((r for r in table.records.values() if r.end <= now), _AT_ONCE))
            await self._expired.keep((each for each in over if not each.suspended_by), now)
            with suppress(Refusal):
                await self.swap(table, {each.rule.id: None for each in over})

    async def with_expired(self, path: Segments) -> list[RuleRecord]:
        """The records that may cover `path` or have done so, and a few more."""
        table = self.table  # before the others, as a rule joins them before it leaves the table
        gone = await self._expired.above(path, time.time())
        return [each for each in gone if each.rule.id not in table.records] + table.near(path)
