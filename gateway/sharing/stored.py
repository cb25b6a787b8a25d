"""Runtime rules as people write and read them. No I/O."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

from gateway.config.fields import parse_duration
from gateway.policy.language.times import write_instant
from gateway.problems import Mistake
from gateway.store.rule_records import LATEST, StoredRule

_WITHHELD = "(withheld)"


def lower_keys(mapping: Mapping[Any, Any]) -> dict[str, Any]:
    return {
        str(key).lower(): lower_keys(value) if isinstance(value, Mapping) else value
        for key, value in mapping.items()
    }


def describe(stored: StoredRule) -> dict[str, Any]:
    """For JSON answers and the audit log, so without the hash of a folder password."""
    body = lower_keys(stored.body)
    for clause in ("when", "unless"):
        if isinstance(body.get(clause), dict) and "password" in body[clause]:
            body[clause]["password"] = _WITHHELD
    return {
        "id": stored.id,
        "rule": body,
        "text": _sentence(body),
        "author": stored.author,
        "created": write_instant(stored.created),
        "expires": None if stored.expires is None else write_instant(stored.expires),
    }


def _sentence(body: Mapping[str, Any]) -> str:
    keys = ("allow", "deny", "forbid", "path", "depth", "who", "except", "when", "unless")
    words = {"path": "on", "depth": "to depth", "who": "for"}
    return " ".join(f"{words.get(key, key)} {_phrase(body[key])}" for key in keys if key in body)


def _phrase(value: object) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{key} {_phrase(each)}" for key, each in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)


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
    if not now < expires < LATEST:
        hint = "leave it out for a rule that lasts"
        raise Mistake("the expiry must lie in the future, and before the year 9999", hint)
    return expires
