"""A folder's access file, `{"access-control": {"dave": "write"}}`, and the rules behind it.

The file is not stored. It is a view of those lasting runtime rules that have exactly the shapes
below, so it follows its folder as they do, and writing it leaves all other rules alone. No I/O.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from gateway.config.text import decode_text
from gateway.paths import Segments
from gateway.policy.language.patterns import escape, is_pattern, nfc
from gateway.policy.language.subjects import KEYWORDS
from gateway.problems import InvalidFile, Mistake, suggest
from gateway.store.rule_records import StoredRule

KEY = "access-control"
MAX_SIZE = 64 * 1024

# A level stands in for what the user would inherit, be that more or less. It takes nothing from
# the owner of a file, nor a link from one that is not private.
_LEVELS: dict[str, tuple[dict[str, Any], ...]] = {
    "all": ({"allow": "all"},),
    "write": ({"allow": ["read", "write"]},),
    "read": ({"allow": "read"}, {"except": "owner", "deny": "write"}),
    "none": (
        {"except": "owner", "deny": ["list", "copy", "write"]},
        {"except": "owner", "deny": "download", "when": {"visibility": "private"}},
    ),
}
_EXAMPLE = f'write it like {{"{KEY}": {{"dave": "write"}}}}'

Levels = Mapping[str, str]


def parse(text: bytes) -> Levels:
    """The level of each user. Raises Mistake."""
    try:
        document = json.loads(decode_text(text, KEY), object_pairs_hook=_without_repeats)
    except InvalidFile as invalid:
        [problem] = invalid.problems
        raise Mistake(f"line {problem.line}: {problem.message}", problem.hint) from None
    except json.JSONDecodeError as error:
        where = f"line {error.lineno}, column {error.colno}"
        raise Mistake(f"it is not JSON: {error.msg} at {where}", _EXAMPLE) from None
    except Mistake:
        raise
    except (RecursionError, ValueError):
        raise Mistake("it contains a value that is too deep or too long", _EXAMPLE) from None
    if not isinstance(document, dict):
        raise Mistake("it is not a JSON object", _EXAMPLE)
    for key in document:
        if key != KEY:
            raise Mistake(f"the key {key!r} is unknown", f"the only key is {KEY!r}")
    users = document.get(KEY, {})
    if not isinstance(users, dict):
        raise Mistake(f"{KEY!r} must be an object", _EXAMPLE)
    return {_user(name): _level(name, level) for name, level in users.items()}


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise Mistake(f"{key!r} is given twice", "keep one of them")
        found[key] = value
    return found


def _user(name: str) -> str:
    """Taken for a user, `everyone` or `*` would close nothing while seeming to."""
    wide = name == "*" or ":" in name or name.lower() in KEYWORDS
    if wide or not name or name != name.strip() or not name.isprintable():
        raise Mistake(f"{name!r} is not a user's name", "for more than one user, add a rule")
    return name


def _level(name: str, level: object) -> str:
    if not isinstance(level, str) or level.lower() not in _LEVELS:
        hint = suggest(level if isinstance(level, str) else "", _LEVELS)
        raise Mistake(f"{name!r} is not given a known level", hint)
    return level.lower()


def render(levels: Levels) -> bytes:
    return json.dumps({KEY: levels}, indent=2, sort_keys=True, ensure_ascii=False).encode() + b"\n"


def bodies(folder: Segments, user: str, level: str) -> list[dict[str, Any]]:
    """The rules that one line of the file stands for. Raises Mistake."""
    path = _path(folder)
    if not is_pattern(path):
        message = "no rule can name a folder with a control character or a byte that is not UTF-8"
        raise Mistake(message, "rename the folder first")
    common = {"path": path, "depth": 1, "who": f"user:{user}"}
    return [common | part for part in _LEVELS[level]]


def entries(
    folder: Segments, rules: Iterable[StoredRule]
) -> dict[str, tuple[str, list[StoredRule]]]:
    """For each user in the folder's file, their level and the rules that it stands for.

    Where some of a level's rules were removed by other means, the rest still belong to the file,
    or else a user who is not in it could keep their access.
    """
    path, by_user = _path(folder), defaultdict(list)
    for rule in rules:
        written, who = rule.body.get("path"), rule.body.get("who")
        here = isinstance(written, str) and nfc(written) == path
        if here and rule.expires is None and isinstance(who, str) and who.startswith("user:"):
            by_user[who.removeprefix("user:")].append(rule)
    found = {}
    for user, theirs in by_user.items():
        matches = {
            level: [r for r in theirs if r.body | {"path": path} in bodies(folder, user, level)]
            for level in _LEVELS
        }
        if level := next((level for level, some in matches.items() if some), None):
            found[user] = level, [rule for some in matches.values() for rule in some]
    return found


def _path(folder: Segments) -> str:
    return nfc(escape(folder))
