"""Runtime rules that have expired, kept for a while so that `explain` can tell of them.

They lie apart from the rules in force, as texts that are safe to lose. So they decide nothing,
count for no budget, and do not follow their files. No method raises.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import quote, unquote

from gateway.paths import Segments, fold_path, show
from gateway.problems import Mistake
from gateway.store.rule_records import RuleRecord
from gateway.store.text_cache import LARGEST, LIFETIME, TextCache


class ExpiredRules:
    """One text for each anchor, with a line for each rule: its id, a space, and its record."""

    def __init__(self, texts: TextCache) -> None:
        self._texts = texts

    async def keep(self, records: Iterable[RuleRecord], now: float) -> None:
        """Where there is no room for all, those that ended last."""
        by_anchor = defaultdict(list)
        for record in records:
            by_anchor[fold_path(record.anchor)].append(record)
        for anchor, new in by_anchor.items():
            latest = {each.rule.id: each for each in (*await self._at(anchor, now), *new)}
            text = b""
            for record in sorted(latest.values(), key=lambda record: -record.end):
                with suppress(Mistake, UnicodeError):  # a damaged one cannot be written again
                    line = b"%s %s\n" % (quote(record.rule.id).encode(), record.sound_text)
                    text += line if len(text) + len(line) <= LARGEST else b""
            await self._texts.put(_name(anchor), text)

    async def above(self, path: Segments, now: float) -> list[RuleRecord]:
        """All that may have covered `path`, and a few more."""
        anchors = (fold_path(path[:length]) for length in range(len(path) + 1))
        return [record for anchor in anchors for record in await self._at(anchor, now)]

    async def _at(self, anchor: Segments, now: float) -> list[RuleRecord]:
        lines = (await self._texts.get(_name(anchor)) or b"").split(b"\n")
        parts = (line.partition(b" ") for line in lines)
        records = (RuleRecord.decode(unquote(name), text) for name, _, text in parts if text)
        return [record for record in records if now - LIFETIME < record.end < math.inf]


def _name(anchor: Segments) -> str:
    return f"expired-rules:{show(anchor)}"
