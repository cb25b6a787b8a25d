"""YAML as plain values that remember their lines.

Every scalar stays text, so `no`, `007` and `17:30` mean what they say. The tree is built from
parser events, which lets nesting and alias expansion be bounded before they cost anything.
"""

import re
from collections.abc import Iterator
from typing import Any

import yaml

from gateway.problems import InvalidFile, Problem

MAX_NESTING = 32
MAX_ALIASED = 1_000_000

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_ITEM = re.compile(r"( *)- ").match
_SYNTAX_HINT = "check the indentation (no tabs), and quote text that contains : # , * ? { or ["


class Mapping(dict[str, Any]):
    __slots__ = ("lines",)
    lines: dict[str, int]


class Sequence(list[Any]):
    __slots__ = ("lines",)
    lines: list[int]


def parse_yaml(text: str, file: str) -> tuple[Any, list[Problem]]:
    """The document, and its repeated keys. Raises InvalidFile if it cannot be read at all."""
    builder = _Builder(yaml.parse(text, _LOADER), file)
    try:
        return builder.document(), builder.problems
    except yaml.MarkedYAMLError as error:
        mark, start = error.problem_mark, error.context_mark
        context = f" ({error.context} from line {start.line + 1})" if start else ""
        message = f"is not valid YAML: {error.problem}{context}"
        line = min(mark.line + 1, text.rstrip().count("\n") + 1) if mark else 0
        problem = Problem(file, line, message, _syntax_hint(text, line))
    except yaml.reader.ReaderError:
        found = yaml.reader.Reader.NON_PRINTABLE.search(text)
        line = text.count("\n", 0, found.start()) + 1 if found else 0
        problem = Problem(file, line, "contains a control character", "remove it")
    raise InvalidFile([*builder.problems, problem])


def _syntax_hint(text: str, line: int) -> str:
    """Text pasted from a web page brings spaces that look right and are not."""
    if "\xa0" not in text:
        return _uneven_items(text, line) or _SYNTAX_HINT
    line = text.count("\n", 0, text.index("\xa0")) + 1
    return f"line {line} contains a no-break space (U+00A0), which YAML does not take for a space"


def _uneven_items(text: str, line: int) -> str:
    """YAML takes a list's indentation from its first item, and so blames the second."""
    items = [(n, len(it[1])) for n, it in enumerate(map(_ITEM, text.split("\n")[:line]), 1) if it]
    if len(items) < 2 or items[-1][0] != line:
        return ""
    (above, theirs), (_, ours) = items[-2:]
    if theirs == ours:
        return ""
    return (
        f"line {above} is indented by {theirs} spaces and line {line} by {ours}; "
        "the items of one list need the same indentation"
    )


class _Builder:
    def __init__(self, events: Iterator[Any], file: str) -> None:
        self.problems: list[Problem] = []
        self._events = events
        self._file = file
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0
        self._aliased = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._node(event, 0)
                if data is not None and value is not None:
                    raise self._fatal(event, "a second YAML document starts", "remove the ---")
                data = data if value is None else value
        return data

    def _node(self, event: Any, depth: int) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        if event.tag not in (None, "tag:yaml.org,2002:str"):
            raise self._fatal(event, f"{event.tag} reads as a YAML tag", "put the text in quotes")
        if depth > MAX_NESTING:
            raise self._fatal(event, f"is nested more than {MAX_NESTING} deep", "flatten it")
        before = self._count
        self._count += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = event.value if event.value or event.style else None
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(depth + 1)
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - before)
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            message = f"*{event.anchor} reads as an alias, but there is no such anchor"
            raise self._fatal(event, message, "put text that starts with * in quotes")
        value, size = self._anchors[event.anchor]
        self._count += size
        self._aliased += size
        if self._aliased > MAX_ALIASED:
            message = f"aliases expand to more than {MAX_ALIASED:,} values"
            raise self._fatal(event, message, "name a group or role instead of repeating a list")
        return value

    def _sequence(self, depth: int) -> Sequence:
        items = Sequence()
        items.lines = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.lines.append(event.start_mark.line + 1)
            items.append(self._node(event, depth))
        return items

    def _mapping(self, depth: int) -> Mapping:
        items = Mapping()
        items.lines = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key, line = self._node(event, depth), event.start_mark.line + 1
            if not isinstance(key, str):
                raise self._fatal(event, "a key must be text", _SYNTAX_HINT)
            value = self._node(next(self._events), depth)
            if key in items:
                message = f"the key {key!r} is repeated (first on line {items.lines[key]})"
                self.problems.append(Problem(self._file, line, message, "merge the two"))
            else:
                items[key], items.lines[key] = value, line
        if "<<" in items:
            self._merge(items)
        return items

    def _merge(self, items: Mapping) -> None:
        merged, line = items.pop("<<"), items.lines.pop("<<")
        for source in merged if isinstance(merged, list) else [merged]:
            if not isinstance(source, Mapping):
                hint = "give it an alias such as *defaults"
                self.problems.append(Problem(self._file, line, "<< needs a mapping", hint))
                continue
            for key in source:
                if key not in items:
                    items[key], items.lines[key] = source[key], line

    def _fatal(self, event: Any, message: str, hint: str) -> InvalidFile:
        problem = Problem(self._file, event.start_mark.line + 1, message, hint)
        return InvalidFile([*self.problems, problem])
