"""Runtime rules between their stored form, the policy and people. No I/O."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

from gateway.config.fields import parse_duration
from gateway.policy import Policy, Rule, parse_rule
from gateway.problems import Mistake
from gateway.store.runtime_rules import RuleSet, StoredRule

log = logging.getLogger(__name__)

_WITHHELD = "(withheld)"
_LATEST = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def with_stored_rules(policy: Policy, rules: RuleSet) -> Policy:
    """The file's rules in `policy`, and these."""
    parsed = (_parse(policy, stored) for stored in rules.rules)
    return policy.with_rules([rule for rule in parsed if rule is not None], rules.generation)


def _parse(policy: Policy, stored: StoredRule) -> Rule | None:
    """A rule may name a role that the file has since lost. It must then refuse more, not less."""
    body = lower_keys(stored.body)
    try:
        return parse_rule(body, label=stored.id, policy=policy)
    except Mistake as mistake:
        effect = next((key for key in ("deny", "forbid") if key in body), None)
        outcome = "is ignored" if effect is None else "now applies to everyone"
        log.error(
            "runtime rule %s no longer fits the policy and %s: %s", stored.id, outcome, mistake
        )
    if effect is None:
        return None
    widest = {"path": body["path"], "who": "everyone", "forbid": body[effect]}
    return parse_rule(widest, label=stored.id, policy=policy)


def lower_keys(mapping: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(key).lower(): lower_keys(value) if isinstance(value, Mapping) else value
        for key, value in mapping.items()
    }


def describe(stored: StoredRule) -> dict[str, Any]:
    """For JSON answers and the audit log, so without the hash of a folder password."""
    body = lower_keys(stored.body)
    for clause in ("when", "unless"):
        if "password" in body.get(clause, ()):
            body[clause]["password"] = _WITHHELD
    return {
        "id": stored.id,
        "rule": body,
        "text": _sentence(body),
        "author": stored.author,
        "created": _instant(stored.created),
        "expires": None if stored.expires is None else _instant(stored.expires),
    }


def _sentence(body: Mapping[str, Any]) -> str:
    keys = ("allow", "deny", "forbid", "path", "depth", "who", "except", "when", "unless")
    words = {"path": "on", "depth": "to depth", "who": "for"}
    return " ".join(f"{words.get(key, key)} {_phrase(body[key])}" for key in keys if key in body)


def _phrase(value: object) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{key} {_phrase(each)}" for key, each in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


def _instant(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def parse_expiry(text: str, now: float) -> float | None:
    """A length of time from `now`, a time with its offset, or None for never. Raises Mistake."""
    word, ends = text.strip().upper(), None
    if word == "NEVER":
        return None
    with suppress(ValueError):
        # A bare 30 would be seconds, and was surely meant as days.
        if "-" not in word and word[-1:].isalpha():
            ends = now + parse_duration(word)
        elif (moment := datetime.fromisoformat(word)).tzinfo:
            ends = moment.timestamp()
    if ends is None:
        raise Mistake(f"{text!r} is not an expiry", "write it like 30d, 2030-01-31T18:00Z or never")
    return check_expiry(ends, now)


def check_expiry(expires: float, now: float) -> float:
    if not now < expires < _LATEST:
        hint = "leave it out for a rule that lasts"
        raise Mistake("the expiry must lie in the future, and before the year 9999", hint)
    return expires
