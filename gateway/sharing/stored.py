"""Runtime rules as people write and read them. No I/O."""

from collections.abc import Mapping
from typing import Any

from gateway.dates import write_instant
from gateway.paths import Segments
from gateway.policy.language.patterns import escape, parse_pattern
from gateway.store.rule_records import StoredRule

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


def placed_in(root: Segments, body: Mapping[str, Any]) -> dict[str, Any]:
    """A rule that was written from `root`, with its full path."""

    def full(path: object) -> object:
        if not (root and isinstance(path, str)):
            return path
        return escape(root) + parse_pattern(path).text.removesuffix("/")

    return {key: full(value) if key.lower() == "path" else value for key, value in body.items()}


def seen_from(root: Segments, described: dict[str, Any]) -> dict[str, Any]:
    """What `describe` gave for a rule at or below `root`, as it would be written from there."""
    if not root:
        return described
    names = [name for name in str(described["rule"].get("path")).split("/") if name]
    body = described["rule"] | {"path": "/" + "/".join(names[len(root) :])}
    return described | {"rule": body, "text": _sentence(body)}


def _sentence(body: Mapping[str, Any]) -> str:
    keys = ("allow", "deny", "forbid", "path", "depth", "who", "except", "when", "unless")
    words = {"path": "on", "depth": "to depth", "who": "for"}
    return " ".join(f"{words.get(key, key)} {_phrase(body[key])}" for key in keys if key in body)


def _phrase(value: object) -> str:
    if isinstance(value, Mapping):
        return " and ".join(f"{key} {_phrase(each)}" for key, each in value.items())
    return ", ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
