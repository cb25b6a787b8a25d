"""Finding a filter's records in blocks of lines, and noting what was searched. No I/O.

Parsing a line costs several times as much as picking out its *head*: the first fields, which the
gateway always writes in one order. So a line whose head fails the filter is never parsed.

Must keep: that shortcut loses no record. A head is put to the filter's own tests, and only where
its text is its value, which is in a line with no escape but that of a backslash, once that is
undone. Every other line is parsed.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from io import BytesIO
from itertools import compress, islice
from operator import itemgetter
from typing import Any

from gateway.telemetry.search.query import PLACE, Filter, LogEntry, instant, parse, text_of

_START = b'{"version":1,"time":"'
_ESCAPE = ord("\\")
_ESCAPED_BACKSLASH = re.compile(rb"\\\\")  # `sub` takes a quarter of the time of `bytes.replace`
# After `time`.
_HEAD = "request_id user key client_ip user_agent method action path destination decision reason"
# Fields whose values no list can give, so that only the log can tell a misspelling.
_NAMED = ("user",)
_MOST_NAMES = 20_000

# The `time`, and the other fields that the search needs. All are empty if a line has no head.
_Head = tuple[str, ...]
_Match = tuple[int, LogEntry]  # with the number of its line

_time = itemgetter(0)


def _head_pattern(fields: Collection[str]) -> re.Pattern[str]:
    """It matches once in each line, and looks no further into it than `fields` go."""
    pattern = re.escape(_START.decode()) + '(?P<time>[-0-9]{10}T[0-9:.]{12}Z)"'
    names = _HEAD.split()
    for name in names[: max((names.index(f) + 1 for f in fields if f != "time"), default=1)]:
        text = f'(?P<{name}>[^"]*+)' if name in fields else '[^"]*+'
        pattern += f',"{name}":(?:"{text}"|null)'
    # With one group alone, `findall` would give no tuples.
    return re.compile(pattern + r".*+(?:(?<=\})|(?<=\}\r))\n|.*+\n()")


def _unescape(block: bytes) -> tuple[bytes, list[bool]]:
    """With backslashes as in the values. If there are other escapes, which lines hold them."""
    marked = _ESCAPED_BACKSLASH.sub(b"\0", block)  # no record holds a NUL
    others = []
    if _ESCAPE in marked:
        others = [_ESCAPE in line for line in BytesIO(marked)]
        marked = marked.replace(b'\\"', b"?")  # or that head would seem cut short
    return marked.replace(b"\0", b"\\"), others


class Scan:
    """One search. Its counts grow with each block that it is given."""

    def __init__(self, wanted: Filter) -> None:
        self.wanted = wanted
        self.records = 0
        self.skipped = 0  # lines that are not records
        self.matched = False
        self.period: tuple[float, float] | None = None
        asked = [field for field, _ in wanted.criteria]
        # Until something matches, the values that were seen of the fields that are asked for.
        self.names = {field: set[str]() for field in asked if field in _NAMED}
        self._pattern = _head_pattern(asked if wanted.path is None else [*asked, *PLACE])
        self._columns = self._pattern.groupindex

    def find(self, block: bytes, last: int | None = None) -> list[LogEntry]:
        """The matches among some whole lines, or only the `last` few of them."""
        lines = BytesIO(block).readlines()
        heads = self._heads(block, lines)
        numbers: Sequence[int] = range(len(lines))
        found = []
        if not all(map(_time, heads)):
            found = self._parse_all((n, lines[n]) for n in numbers if not _time(heads[n]))
            numbers, heads = list(compress(numbers, map(_time, heads))), list(filter(_time, heads))
        if heads:
            self._note_heads(heads)
            found += islice(self._confirm(self._candidates(numbers, heads, lines), lines), last)
        self.matched |= bool(found)
        found.sort(key=itemgetter(0))
        return [entry for _, entry in found[0 if last is None else max(0, len(found) - last) :]]

    def _heads(self, block: bytes, lines: Sequence[bytes]) -> list[_Head]:
        """One for each line. A block in which something was cut short gets none."""
        none = ("",)
        escaped: list[bool] = []
        if _ESCAPE in block:
            block, escaped = _unescape(block)
        try:
            heads: list[_Head] = self._pattern.findall(block.decode())
        except UnicodeDecodeError:
            heads = []
        # A head has run on into the next line, or a record begins in the middle of one.
        if len(heads) != len(lines) or block.count(_START) > len(list(filter(_time, heads))):
            return [none] * len(lines)
        if escaped:
            return [none if other else head for head, other in zip(heads, escaped, strict=True)]
        return heads

    def _getter(self, *fields: str) -> Callable[[_Head], Any]:
        return itemgetter(*(self._columns[field] - 1 for field in fields))

    def _candidates(
        self, numbers: Sequence[int], heads: Sequence[_Head], lines: Sequence[bytes]
    ) -> Iterator[int]:
        """Those of the line `numbers` whose `heads` pass, the last first."""
        wanted = self.wanted
        for field, accepts in wanted.criteria:
            passed = list(map(accepts, map(self._getter(field), heads)))
            numbers, heads = list(compress(numbers, passed)), list(compress(heads, passed))
        left: Iterator[int] = reversed(numbers)
        if wanted.path is not None:
            near = wanted.may_concern(map(self._getter(*PLACE), reversed(heads)))
            # A `change` can name any path, whatever the head says.
            left = (
                n for n, ok in zip(left, near, strict=True) if ok or lines[n].find(b'"change"') > 0
            )
        return (n for n in left if b'"shadow"' in lines[n]) if wanted.shadow else left

    def _confirm(self, numbers: Iterable[int], lines: Sequence[bytes]) -> Iterator[_Match]:
        matches = self.wanted.matches
        for number in numbers:
            entry = parse(lines[number])
            if entry is None:
                self.records -= 1
                self.skipped += 1
            elif matches(entry):
                yield number, entry

    def _parse_all(self, lines: Iterable[tuple[int, bytes]]) -> list[_Match]:
        entries = []
        for number, line in lines:
            if (entry := parse(line)) is not None:
                entries.append((number, entry))
            elif not line.isspace():
                self.skipped += 1
        self.records += len(entries)
        self._note_times(text_of(entry, "time") for _, entry in entries)
        for field, names in self._open_names():
            names.update(text_of(entry, field) for _, entry in entries)
        return [each for each in entries if self.wanted.matches(each[1])]

    def _note_heads(self, heads: Sequence[_Head]) -> None:
        self.records += len(heads)
        times = sorted(map(_time, heads))
        self._note_times((times[0], times[-1]))
        for field, names in self._open_names():
            names.update(map(self._getter(field), heads))

    def _note_times(self, texts: Iterable[str]) -> None:
        times = [time for time in map(instant, texts) if time is not None]
        if times:
            times += self.period or ()
            self.period = min(times), max(times)

    def _open_names(self) -> Iterable[tuple[str, set[str]]]:
        """Whoever guesses at logins can put any number of names in the log."""
        self.names = {f: names for f, names in self.names.items() if len(names) < _MOST_NAMES}
        return () if self.matched else self.names.items()
