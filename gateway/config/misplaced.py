"""Keys and rules that are valid, but stand in the wrong part of their file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from difflib import SequenceMatcher
from typing import Any

from gateway.config.nodes import Mapping, Sequence
from gateway.policy import Effect
from gateway.problems import Problem

_UNKNOWN_KEY = re.compile(r"unknown key '(\w+)'").fullmatch
_SUGGESTION = re.compile(r"did you mean '(\w+)'\?|use one of: .*").fullmatch
_TYPO = 0.8  # how alike two keys must be for a typo to be as likely as the wrong place


def with_place(problem: Problem, schema: dict[str, Any]) -> Problem:
    """For an unknown key that the file's JSON Schema has at another level, say where."""
    unknown, suggested = _UNKNOWN_KEY(problem.message), _SUGGESTION(problem.hint)
    if not (unknown and suggested):
        return problem
    key = unknown[1].lower()
    places = dict.fromkeys(_places(key, schema, schema, ()))
    if not places:
        return problem
    hint = f"`{key}` belongs {' or '.join(places)}; move it, or check its indentation"
    if SequenceMatcher(None, key, suggested[1] or "").ratio() >= _TYPO:
        hint = f"{problem.hint} Otherwise, {hint}"
    return replace(problem, hint=hint)


def _places(key: str, node: Any, schema: dict[str, Any], above: tuple[str, ...]) -> Iterator[str]:
    if not isinstance(node, dict):
        return
    if "$ref" in node:
        yield from _places(key, schema["$defs"][node["$ref"].rpartition("/")[2]], schema, above)
    for name, value in node.get("properties", {}).items():
        if name == key:
            yield f"under `{'.'.join(above)}`" if above else "at the top level"
        yield from _places(key, value, schema, (*above, name))
    yield from _places(key, node.get("additionalProperties"), schema, (*above, "NAME"))
    for inner in (node.get("items"), *node.get("anyOf", ())):
        yield from _places(key, inner, schema, above)


def take_stray_rules(policy: Any, file: str) -> Iterator[Problem]:
    """Removes rules from the other lists, where each of their keys would be a mistake."""
    for section in ("tests", "roots"):
        items = policy.get(section) if isinstance(policy, Mapping) else None
        if not isinstance(items, Sequence):
            continue
        for index in reversed(range(len(items))):
            item = items[index]
            if isinstance(item, Mapping) and "who" in item and not item.keys().isdisjoint(Effect):
                del items[index]
                message = f"this looks like a rule, but it is under `{section}`"
                hint = "move it below the line `rules:`"
                yield Problem(file, items.lines.pop(index), message, hint)
