"""What a move or a delete does to the runtime rules at and below its paths. No I/O.

Beginning only narrows access, so a crash at any point is safe: denials are copied to the
destination, and the allows of whatever is deleted or replaced are suspended.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from hashlib import sha256

from gateway.paths import Segments, fold_path, within
from gateway.policy.language.patterns import escape, is_pattern, nfc, parse_pattern
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.store.redis.state_dir import RuleRecord, StoredRule

Records = Mapping[str, RuleRecord]


def _key(rule: StoredRule, name: str) -> str | None:
    return next((key for key in rule.body if key.lower() == name), None)


def anchor(rule: StoredRule) -> Segments:
    """The names in a rule's path before its first wildcard or `{user}`. Raises Mistake."""
    text = rule.body.get(_key(rule, "path") or "")
    if not isinstance(text, str):
        raise Mistake(f"the rule {rule.id!r} needs one `path`")
    return parse_pattern(text).anchor


def allows(record: RuleRecord) -> bool:
    return _key(record.rule, "allow") is not None


def _lies_in(record: RuleRecord, folder: Segments) -> bool:
    return within(anchor(record.rule), tuple(map(nfc, folder)))


def _may_lie_in(record: RuleRecord, folder: Segments) -> bool:
    return within(fold_path(anchor(record.rule)), fold_path(folder))


def _moved(rule: StoredRule, source: Segments, target: Segments) -> StoredRule | None:
    """None if no rule can have the new path. Stored, it would keep all rules from loading."""
    key = _key(rule, "path") or "path"
    rest = [part for part in rule.body[key].split("/") if part][len(source) :]
    path = "/".join([escape(target).rstrip("/"), *rest]) or "/"
    return replace(rule, body={**rule.body, key: path}) if is_pattern(path) else None


def _same(one: StoredRule, other: StoredRule) -> bool:
    return (one.body, one.author, one.expires) == (other.body, other.author, other.expires)


def _lasting_id(passing: str) -> str:
    """The first rule's id and one suffix, however often a copy is copied."""
    return f"{re.split('[~+]', passing)[0]}+{sha256(passing.encode()).hexdigest()[:8]}"


@dataclass(frozen=True, slots=True)
class Relocation:
    """`target` is deleted, or replaced by `source`. `before` holds the rules at the beginning.

    Each `keep` leaves the denials at that end in place.
    """

    token: str
    source: Segments | None
    target: Segments
    keep_at_source: bool = False
    keep_at_target: bool = False
    before: frozenset[str] = frozenset()

    def begin(self, records: Records) -> Records:
        """Raises Refusal if a rule could not follow."""
        changed = dict(records)
        for name, record in records.items():
            self._check_can_follow(record)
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
        changed, staying = {}, []
        for name, record in records.items():
            if self._is_copy(name):
                continue
            old, denies = name in self.before, not allows(record)
            follows = old and not (denies and self.keep_at_source)
            goes = old and not (denies and self.keep_at_target)
            if follows and self.source is not None and _lies_in(record, self.source):
                moved = _moved(record.rule, self.source, self.target)
                changed[name] = replace(record, rule=moved or record.rule)
            elif not (goes and _lies_in(record, self.target)):
                changed[name] = record
                staying += [record] if denies else []
        # Kept, added meanwhile or spelled otherwise, a denial may be meant for either place.
        for copy in filter(None, map(self._copy, staying)):
            if not any(_same(copy.rule, other.rule) for other in changed.values()):
                name = _lasting_id(copy.rule.id)
                changed[name] = RuleRecord(replace(copy.rule, id=name))
        return changed

    def _check_can_follow(self, record: RuleRecord) -> None:
        if self.source is None or not _may_lie_in(record, self.source):
            return
        if _moved(record.rule, self.source, self.target) is None:
            message = (
                "Rules would move along, and the path of a rule cannot hold a control character "
                "or a byte that is not UTF-8, or be this deep. Choose another destination."
            )
            raise Refusal(Reason.BAD_DESTINATION, message, rule=record.rule.id)

    def _copy(self, record: RuleRecord) -> RuleRecord | None:
        if self.source is None or not _may_lie_in(record, self.source):
            return None
        rule = _moved(record.rule, self.source, self.target)
        return None if rule is None else RuleRecord(replace(rule, id=f"{rule.id}~{self.token}"))

    def _is_copy(self, name: str) -> bool:
        return name.endswith(f"~{self.token}")
