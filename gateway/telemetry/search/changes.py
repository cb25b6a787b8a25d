"""Which paths a record's `change` bears on. No I/O.

The record of a rule, a key or a change by the console has no path, or that of the console or of
an access file. Any line may be in a log, so no field is trusted to have its usual type.
"""

import glob
from collections.abc import Iterator
from fnmatch import fnmatchcase
from typing import Any

from gateway.paths import Segments, fold, fold_path, within
from gateway.policy.language.patterns import ANY_LEVELS, Segment, Wild, nfc, parse_pattern
from gateway.problems import Mistake

_RULES = ("rules_added", "rules_removed", "rules_carried", "rules_restored")
_KEYS = ("key_created", "key_revoked")


def bears_on(change: dict[str, Any], record_path: str, path: Segments) -> bool:
    """Whether it is about `path`, something below it, or all that a folder above it holds."""
    for place, deep in _places(change, record_path):
        if isinstance(place, str) and place:
            ours, theirs = fold_path(path), fold_path(tuple(filter(None, place.split("/"))))
            if within(theirs, ours) or (deep and within(ours, theirs)):
                return True
    rules = (_object(each).get("rule") for name in _RULES for each in _list(change.get(name)))
    return any(_may_cover(str(_object(rule).get("path")), path) for rule in rules)


def _places(change: dict[str, Any], record_path: str) -> Iterator[tuple[object, bool]]:
    """Each path, and whether the change reaches what is below it."""
    if "visibility" in change:
        yield change.get("path") or record_path, True
    else:
        yield change.get("path"), False
    if lock := _object(change.get("lock_broken")):
        yield lock.get("path"), lock.get("depth") != "0"
    for key in (_object(change[name]) for name in _KEYS if name in change):
        for place in _list(key.get("paths")):
            # A key for / is a way to log in, and would be in the history of every file.
            yield place, place != "/" or key.get("kind") == "link"


def _may_cover(pattern: str, path: Segments) -> bool:
    """The log does not say whether `path` is a folder, so `**` may always match below it."""
    try:
        segments = parse_pattern(pattern).segments
    except Mistake:
        return False
    for segment, name in zip(segments, path, strict=False):
        if segment == ANY_LEVELS:
            break
        # Folding makes two letters of some, which one ? must still match.
        if not any(fnmatchcase(each, _glob(segment)) for each in (fold(name), nfc(name).lower())):
            return False
    return True


def _glob(segment: Segment) -> str:
    return "".join(
        glob.escape(fold(part)) if isinstance(part, str) else "?" if part is Wild.ONE else "*"
        for part in segment
    )


def _object(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else []
