"""What was probably meant by the options of `davgate logs`. No I/O.

These are hints and not errors: a log may be from another version, a client may send any method,
and a file's name may hold a percent sign.
"""

import shlex
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from difflib import get_close_matches

from gateway.dates import write_instant
from gateway.dav.methods import METHODS
from gateway.paths import decode_name, parse_href, show
from gateway.telemetry.actions import ACTIONS
from gateway.telemetry.search import Filter

_METHODS = (*METHODS, "POST", "CLI")
# The policy's words for what the log calls otherwise.
_PERMISSIONS = {
    "create": "upload,mkdir",
    "modify": "upload,set_properties",
    "rename": "move",
    "read": "list,download,copy",
    "write": "upload,mkdir,set_properties,delete,move",
    "manage": "rule_add,rule_remove,visibility_set",
}
# Each word, and the actions that it stands for.
_MEANINGS = (
    {method.lower(): action for method, action in METHODS.items()}
    | _PERMISSIONS
    | {"remove": "delete", "share": "rule_add,key_create,visibility_set"}
    | {action: action for action in ACTIONS}
)
# By the number of digits.
_DATE_FORMS = {
    4: "%Y",
    6: "%Y%m",
    8: "%Y%m%d",
    10: "%Y%m%d%H",
    12: "%Y%m%d%H%M",
    14: "%Y%m%d%H%M%S",
}
_YEARS = range(1990, 2100)
_UNIX_DIGITS = 10


def filter_hints(wanted: Filter) -> Iterator[str]:
    """Whatever else matches: a part of the answer must not pass for all of it."""
    for action in sorted(wanted.actions.difference(ACTIONS)):
        yield f"{action!r} is not an action; {_action_hint(action)}"
    for method in sorted(wanted.methods.difference(_METHODS)):
        yield f"{method!r} is not a method that the gateway serves; {_method_hint(method)}"
    typed = wanted.path or ()
    if (decoded := tuple(map(decode_name, typed))) != typed:
        yield f"--path is not percent-decoded; did you mean {shlex.quote(show(decoded))}?"


def _action_hint(word: str) -> str:
    if word == "all":
        return "leave out --action to see all"
    if word.upper() in _METHODS and word not in _MEANINGS:
        return f"did you mean --method {word.upper()}?"
    if family := [action for action in ACTIONS if action.startswith(f"{word}_")]:
        return f"did you mean {','.join(family)!r}?"
    if close := get_close_matches(word, _MEANINGS, n=1, cutoff=0.7):
        return f"did you mean {_MEANINGS[close[0]]!r}?"
    return f"use one of: {', '.join(ACTIONS)}"


def _method_hint(word: str) -> str:
    if actions := _MEANINGS.get(word.lower()):
        return f"did you mean --action {actions}?"
    if close := get_close_matches(word, _METHODS, n=1):
        return f"did you mean {close[0]!r}?"
    return f"it serves {', '.join(METHODS)}, and a command is logged as CLI"


def url_hint(text: str) -> str:
    """Empty unless `text` is a whole URL."""
    target = parse_href(text.partition("?")[0])
    if target is None or not target.authority:
        return ""
    return f"did you mean {shlex.quote(show(target.path))}?"


def date_hint(text: str) -> str:
    """Empty unless `text` is a number that looks like a date or a Unix time."""
    digits, meant = text.strip(), ""
    if not (digits.isascii() and digits.isdigit()):
        return ""
    if len(digits) == _UNIX_DIGITS:
        meant = write_instant(int(digits))
    if len(digits) in _DATE_FORMS:
        with suppress(ValueError):
            date = datetime.strptime(digits, _DATE_FORMS[len(digits)]).replace(tzinfo=UTC)
            if date.year in _YEARS:
                meant = write_instant(date.timestamp()).removesuffix("T00:00:00Z")
    return meant and f"a number alone is an age in seconds; did you mean {meant}?"
