"""What a move or a delete does to the runtime rules at and below its paths. No I/O.

Beginning only narrows access, so a crash at any point is safe: denials are copied to the
destination, and the allows of whatever is deleted or replaced are suspended.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import takewhile

from gateway.paths import Segments, fold_path, within
from gateway.policy.patterns import escape, literal, nfc, parse_pattern
from gateway.problems import Mistake
from gateway.store.local import RuleRecord, StoredRule

Records = Mapping[str, RuleRecord]


def _key(rule: StoredRule, name: str) -> str | None:
    return next((key for key in rule.body if key.lower() == name), None)


def anchor(rule: StoredRule) -> Segments:
    """The names in a rule's path before its first wildcard or `{user}`. Raises Mistake."""
    text = rule.body.get(_key(rule, "path") or "")
    if not isinstance(text, str):
        raise Mistake(f"the rule {rule.id!r} needs one `path`")
    segments = parse_pattern(text).segments
    plain = takewhile(lambda parts: all(isinstance(part, str) for part in parts), segments)
    return tuple(map(literal, plain))


def allows(record: RuleRecord) -> bool:
    return _key(record.rule, "allow") is not None


def _lies_in(record: RuleRecord, folder: Segments) -> bool:
    return within(anchor(record.rule), tuple(map(nfc, folder)))


def _may_lie_in(record: RuleRecord, folder: Segments) -> bool:
    return within(fold_path(anchor(record.rule)), fold_path(folder))


def _moved(rule: StoredRule, source: Segments, target: Segments) -> StoredRule:
    key = _key(rule, "path") or "path"
    rest = [part for part in rule.body[key].split("/") if part][len(source) :]
    return replace(
        rule, body={**rule.body, key: "/".join([escape(target).rstrip("/"), *rest]) or "/"}
    )


@dataclass(frozen=True, slots=True)
class Relocation:
    """`target` is deleted, or replaced by `source`. `before` holds the rules at the beginning."""

    token: str
    source: Segments | None
    target: Segments
    before: frozenset[str] = frozenset()

    def begin(self, records: Records) -> Records:
        changed = dict(records)
        for name, record in records.items():
            if allows(record):
                if _lies_in(record, self.target):
                    changed[name] = replace(record, suspended_by=self.token)
            elif copy := self._copy(record):
                changed[copy.rule.id] = copy
        return changed

    def abort(self, records: Records) -> Records:
        return {
            name: RuleRecord(record.rule) if record.suspended_by == self.token else record
            for name, record in records.items()
            if not self._is_copy(name)
        }

    def commit(self, records: Records) -> Records:
        changed = {}
        for name, record in records.items():
            if self._is_copy(name):
                continue
            old = name in self.before
            if old and self.source is not None and _lies_in(record, self.source):
                changed[name] = replace(record, rule=_moved(record.rule, self.source, self.target))
            elif not (old and _lies_in(record, self.target)):
                changed[name] = record
                # Added meanwhile or spelled otherwise, it may be meant for either place.
                if not allows(record) and (copy := self._copy(record, "+")):
                    changed[copy.rule.id] = copy
        return changed

    def _copy(self, record: RuleRecord, joint: str = "~") -> RuleRecord | None:
        if self.source is None or not _may_lie_in(record, self.source):
            return None
        rule = _moved(record.rule, self.source, self.target)
        return RuleRecord(replace(rule, id=f"{rule.id}{joint}{self.token}"))

    def _is_copy(self, name: str) -> bool:
        return name.endswith(f"~{self.token}")
