"""Runtime rules as they are stored, and all of them at one moment. No I/O.

Reading never fails. Of a damaged record it keeps what can be made out, for the gate to set aside.
"""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import orjson

from gateway.dates import LATEST
from gateway.paths import MAX_DEPTH, Segments, fold_path
from gateway.policy.language.patterns import NOT_IN_A_PATH, is_pattern, parse_pattern
from gateway.problems import Mistake

# How long the store remembers what was at a path, in seconds.
MEMORY = 3600
# In `suspended_by`: the rule's file is gone, but an editor may be about to put it back.
PARKED = "vacated"
# A key that no rule may have. It is added to a body so that the rule is set aside.
DAMAGED = "damaged"

_NESTING = 8


@dataclass(frozen=True, slots=True)
class StoredRule:
    """A runtime rule. `body` has the shape of a rule in the policy."""

    id: str
    body: dict[str, Any]
    author: str
    created: float
    expires: float | None = None

    def part(self, name: str) -> Any:
        return next((value for key, value in self.body.items() if key.lower() == name), None)


class Departure(NamedTuple):
    """Someone took the rule's file away from `path`."""

    path: Segments
    by: str
    at: float
    deleted: bool = False


@dataclass(frozen=True)
class RuleRecord:
    """`suspended_by` names the write that took the rule out of force. A copy that a move has made
    is `charged_to` the mover's budget, and not to its author's."""

    rule: StoredRule
    suspended_by: str | None = None
    charged_to: str | None = None
    departures: tuple[Departure, ...] = ()

    @cached_property
    def text(self) -> bytes:
        """As Redis holds it. Raises Mistake."""
        return self.sound_text

    @cached_property
    def sound_text(self) -> bytes:
        """For a snapshot or a backup, which damaged text would make unreadable."""
        added: dict[str, Any] = {"charged_to": self.charged_to}
        added["departures"] = [*map(list, self.departures)]
        rule = asdict(self.rule)
        if self.suspended_by == PARKED and self.allows:
            # 0.1.0 would put it back in force when a DELETE of its folder fails. It drops this.
            added["parked"], rule["expires"] = {"expires": rule["expires"]}, 0.0
        fields = {"rule": rule, "suspended_by": self.suspended_by}
        try:
            return orjson.dumps(fields | {key: value for key, value in added.items() if value})
        except orjson.JSONEncodeError:
            hint = "check that its text is valid Unicode"
            raise Mistake("this rule cannot be stored", hint) from None

    @classmethod
    def decode(cls, name: str, text: bytes) -> "RuleRecord":
        fields: Any = None
        with suppress(ValueError):
            fields = orjson.loads(text)
        rule = _part(fields, "rule", dict) or {}
        body, author = _part(rule, "body", dict) or {}, _part(rule, "author", str)
        expiry = (_part(fields, "parked", dict) or rule).get("expires")
        expires = _time(expiry)
        placed = any(key.lower() == "path" and isinstance(body[key], str) for key in body)
        shallow = {key: value for key, value in body.items() if _is_shallow(value, _NESTING)}
        damaged = (
            not placed
            or len(shallow) < len(body)
            or author is None
            or (expires is None and expiry is not None)
        )
        if damaged:
            body = dict.fromkeys(body, DAMAGED) | shallow | {DAMAGED: True}
        record = cls(
            StoredRule(name, body, author or "", _time(rule.get("created")) or 0.0, expires),
            _part(fields, "suspended_by", str),
            _part(fields, "charged_to", str),
            tuple(_departures(_part(fields, "departures", list) or ())),
        )
        vars(record)["text"] = text
        if not damaged and rule.get("id") == name and b"\n" not in text:
            vars(record)["sound_text"] = text
        return record

    @property
    def allows(self) -> bool:
        return self.rule.part("deny") is None and self.rule.part("forbid") is None

    @cached_property
    def payer(self) -> str:
        return self.charged_to or self.rule.author

    def listed(self, now: float) -> bool:
        """Whether it is still a rule, to people."""
        return self.suspended_by != PARKED and now < self.end

    @cached_property
    def path(self) -> str | None:
        """The rule's path. For one that no rule can have, the nearest that covers it."""
        text = self.rule.part("path")
        if not isinstance(text, str):
            return None
        names = [name for name in NOT_IN_A_PATH.sub("?", text).split("/") if name][:MAX_DEPTH]
        return "/" + "/".join(name if is_pattern(f"/{name}") else "*" for name in names)

    @cached_property
    def anchor(self) -> Segments:
        """The names in its path before the first wildcard or `{user}`."""
        return parse_pattern(self.path or "/").anchor

    @cached_property
    def end(self) -> float:
        """When the record is of no more use."""
        end = math.inf if self.rule.expires is None else self.rule.expires
        if self.suspended_by == PARKED:
            return min(end, max((each.at for each in self.departures), default=0) + MEMORY)
        return end


def _part(fields: Any, name: str, kind: type) -> Any:
    value = fields.get(name) if isinstance(fields, dict) else None
    return value if isinstance(value, kind) else None


def _time(value: Any) -> float | None:
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return float(value) if number and 0 <= value < LATEST else None


def _is_shallow(value: object, levels: int) -> bool:
    """What is nested very deep can be read, but not written again."""
    inside = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return levels > 0 and all(_is_shallow(each, levels - 1) for each in inside)


def _departures(items: Iterable[object]) -> Iterator[Departure]:
    for item in items:
        match item:
            case [list(path), str(by), float(at), bool(deleted)] if all(
                isinstance(each, str) for each in path
            ):
                yield Departure(tuple(path), by, at, deleted)


@dataclass(frozen=True, eq=False)
class RuleTable:
    """All records, also those that are suspended or have expired. `generation` is the store's at
    a moment when it held just these. Paths are looked up in any spelling."""

    generation: str = ""
    records: Mapping[str, RuleRecord] = field(default_factory=dict)
    _places: list[tuple[Segments, str]] = field(default_factory=list, repr=False)

    def changed(self, generation: str, texts: Mapping[str, bytes], *, whole: bool) -> "RuleTable":
        """With these records, of which an empty one is removed. If `whole`, with no others."""
        held = self.records
        new = {
            name: RuleRecord.decode(name, text)
            for name, text in texts.items()
            if text and (name not in held or held[name].text != text)
        }
        asked = held if whole else [name for name in texts if name in held]
        gone = [name for name in asked if name in new or not texts.get(name)]
        if not (new or gone):
            return self
        records, places = dict(held), self._places.copy()
        for name in gone:
            for place in _places(records.pop(name)):
                del places[bisect_left(places, place)]
        places += [place for record in new.values() for place in _places(record)]
        return RuleTable(generation, records | new, sorted(places))

    def about(self, path: Segments, *, below: bool = False) -> list[RuleRecord]:
        """Those that are anchored at `path` or have departed from it, or `below` it too."""
        return [self.records[name] for name in dict.fromkeys(self._names(fold_path(path), below))]

    def _names(self, folded: Segments, below: bool) -> list[str]:
        places = self._places
        # No name is empty or holds a NUL.
        beyond = (*folded[:-1], folded[-1] + "\0") if below and folded else (*folded, "")
        last = len(places) if below and not folded else bisect_left(places, (beyond,))
        return [name for _, name in places[bisect_left(places, (folded,)) : last]]

    def near(self, path: Segments) -> list[RuleRecord]:
        """All that may cover `path` or anything below it, and a few more."""
        folded = fold_path(path)
        names = [name for n in range(len(path)) for name in self._names(folded[:n], False)]
        return [self.records[name] for name in dict.fromkeys(names + self._names(folded, True))]

    def differences(self, other: "RuleTable") -> list[RuleRecord]:
        """The records that only one of the two has."""
        pairs = (self.records, other.records), (other.records, self.records)
        return [r for one, two in pairs for name, r in one.items() if two.get(name) is not r]

    @cached_property
    def suspended(self) -> set[Segments]:
        """The folded anchors of the rules that a write has suspended."""
        records = [each for each in self.records.values() if each.suspended_by]
        return {fold_path(each.anchor) for each in records if each.suspended_by != PARKED}

    @cached_property
    def first_end(self) -> float:
        return min([record.end for record in self.records.values()], default=math.inf)


def _places(record: RuleRecord) -> set[tuple[Segments, str]]:
    paths = [each.path for each in record.departures] + [record.anchor] * bool(record.path)
    return {(fold_path(path), record.rule.id) for path in paths}
