"""What runtime rules may cost. No I/O.

Every gateway compiles every rule, holds it in memory and matches requests against it. So the cost
of a rule is bounded before it is compiled, and so is that of one manager's rules together.
"""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

from gateway.paths import Segments, fold_path
from gateway.policy import Rule
from gateway.policy.language.matching import glob_expression, program_size
from gateway.policy.language.patterns import ANY_LEVELS, Pattern, has_wildcard, parse_pattern
from gateway.problems import Mistake

# For one rule. An expression's size is in RE2 instructions: about one for a letter, and eight for
# a wildcard or a dot.
RULE_LENGTH = 4096
RULE_EXPRESSIONS = 2_000
ADMIN_RULE_EXPRESSIONS = 100_000  # and so for any rule in force


class Usage(NamedTuple):
    """Of some rules together. A rule has an *entry* for each level of its path and each name in
    it, and one for each value of a condition. An expression counts once however often it is used.
    `branches` are the most that the matcher may have to follow at once, on any one path.
    """

    rules: int
    entries: int
    expressions: int
    branches: int


PER_MANAGER = Usage(rules=2_000, entries=40_000, expressions=5_000, branches=200)
NO_USAGE = Usage(0, 0, 0, 0)
_ANY_LEVELS_BRANCHES = 10  # it stays open at every level below

_ADVICE = (
    "One person may have at most {:,} rules. Remove some. "
    "Those of a deleted file count for another hour.",
    "One person's rules may have at most {:,} entries: one for each level of a path and each "
    "name. Remove some, or name a group.",
    "One person's wildcards and expressions may compile to at most {:,} instructions, together. "
    "Remove some.",
    "One person's rules on a folder and above it may have at most {:,} levels from their first "
    "wildcard on, where ** counts as ten. Remove some.",
)


class Cost(NamedTuple):
    entries: int = 0
    expressions: Mapping[str, int] = {}
    pattern: Pattern | None = None  # its path, if that has a wildcard
    placed: bool = True  # False while a write has it suspended


_size = lru_cache(maxsize=1024)(program_size)


def check_length(body: Mapping[str, Any]) -> None:
    with suppress(RecursionError):
        if len(json.dumps(body, ensure_ascii=False)) <= RULE_LENGTH:
            return
    raise Mistake(f"the rule is longer than {RULE_LENGTH} characters", "name a group")


def measure_expressions(body: Mapping[str, Any], limit: int) -> dict[str, int]:
    """The size of each, in a rule yet to be parsed. Raises Mistake at once past `limit`."""
    sizes, total = {}, 0
    for text in dict.fromkeys(_expressions(body)):
        sizes[text] = size = _size(text, limit)
        if (total := total + size) > limit:
            raise Mistake(
                f"the rule's wildcards and expressions compile to more than {limit:,} instructions",
                "repeat less, and write [a-z] or . in place of a class such as \\pL",
            )
    return sizes


def _expressions(body: Mapping[str, Any]) -> Iterator[str]:
    for key, value in body.items():
        if str(key).lower() == "path" and isinstance(value, str):
            segments = parse_pattern(value).for_anyone().segments
            yield from (glob_expression(s) for s in segments if has_wildcard(s) and s != ANY_LEVELS)
        elif str(key).lower() in ("when", "unless") and isinstance(value, Mapping):
            for name, texts in value.items():
                if str(name).lower() in ("uri", "user_agent"):
                    listed = texts if isinstance(texts, list | tuple) else [texts]
                    yield from (text for text in listed if isinstance(text, str))


def cost(rule: Rule, expressions: Mapping[str, int]) -> Cost:
    path, values = rule.path, rule.condition_values
    pattern = None if len(path.anchor) == len(path.segments) else path
    return Cost((len(path.segments) + 1) * len(rule.subjects) + values, expressions, pattern)


def usage(costs: Collection[Cost]) -> Usage:
    sizes = {text: size for each in costs for text, size in each.expressions.items()}
    patterns = {
        each.pattern.segments: (each.pattern, each.placed) for each in costs if each.pattern
    }
    entries = sum(each.entries for each in costs)
    return Usage(len(costs), entries, sum(sizes.values()), _branches(patterns.values()))


def _branches(patterns: Iterable[tuple[Pattern, bool]]) -> int:
    by_folder: Counter[Segments] = Counter()
    for pattern, placed in patterns:
        folder = pattern.anchor
        rest = pattern.segments[len(folder) :]
        weight = sum(_ANY_LEVELS_BRANCHES if each == ANY_LEVELS else 1 for each in rest)
        by_folder[fold_path(folder) if placed else ()] += weight
    return max((sum(by_folder[f[:n]] for n in range(len(f) + 1)) for f in by_folder), default=0)


def overrun(before: Usage, after: Usage) -> str | None:
    """Why a change is too much. One who is over the budget can still do what adds nothing."""
    for old, new, limit, advice in zip(before, after, PER_MANAGER, _ADVICE, strict=True):
        if new > max(old, limit):
            return advice.format(limit)
    return None
