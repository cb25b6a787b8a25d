"""The names that logrotate and its kin give to a log's older files. No I/O."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from pathlib import PurePath
from typing import NamedTuple

# What `dateformat` can make: digits, with marks between them.
_STAMP = r"[-._]?(?P<stamp>[0-9][-._:T0-9]*?)"
_COMPRESSED = r"(?:\.(?:gz|bz2|xz|lzma|zstd?|lz4|lzo|lz|br|zip|7z|Z))?"
# `addextension`, a compressor, and what logrotate adds to a file that is in the way of the next.
_SUFFIXES = r"(?:\.[A-Za-z]\w*)*(?:-[0-9]+\.backup)?"
_DATE_DIGITS = 6


class Rotations(NamedTuple):
    older: list[str]  # as far as names can tell, the oldest first
    lookalikes: list[str]  # they start with the log's name, but no rotation makes them
    missing: list[int]  # the first number of each gap between numbered files


def rotations(log: str, names: Iterable[str]) -> Rotations:
    """Sort the `names` in the folder of the file called `log`."""
    stamps, lookalikes = {}, []
    for name in sorted(names):
        if (stamp := _stamp(log, name)) is not None:
            stamps[name] = stamp
        elif name != log and name.startswith(log):
            lookalikes.append(name)
    numbers = {name: int(stamp) for name, stamp in stamps.items() if _is_count(stamp)}
    missing = [a + 1 for a, b in pairwise(sorted(numbers.values())) if b > a + 1]
    return Rotations(sorted(stamps, key=lambda name: -numbers.get(name, 0)), lookalikes, missing)


def common_log(names: Sequence[str]) -> str | None:
    """The log of which each of `names` is the current or an older file, if there is one."""
    first = re.sub(f"{_COMPRESSED}$", "", names[0])
    # The log itself may not be among them. Its name is an older file's without the stamp.
    cuts = [found.span() for found in re.finditer(r"[-._][0-9]+(?:[-_:T][0-9]+)*", first)]
    guesses = (guess for a, b in cuts for guess in (first[:a], first[:a] + first[b:]))
    for log in (min(names, key=len), *guesses):
        if all(name == log or _stamp(log, name) for name in names):
            return log
    return None


def _stamp(log: str, name: str) -> str | None:
    """The number or date in the name of one of `log`'s older files."""
    if found := re.fullmatch(re.escape(log) + _STAMP + _SUFFIXES, name):
        # audit1 and audit-1 may be the logs of other gateways.
        sure = name[len(log)] == "." or PurePath(log).suffix or not _is_count(found["stamp"])
        return found["stamp"] if sure else None
    # With `extension`, the stamp goes before the suffix.
    stem, suffix = PurePath(log).stem, PurePath(log).suffix
    if found := re.fullmatch(re.escape(stem) + _STAMP + re.escape(suffix) + _COMPRESSED, name):
        stamp = found["stamp"]
        dated = sum(map(str.isdigit, stamp)) >= _DATE_DIGITS
        return stamp if suffix and (dated or name[len(stem)] == ".") else None
    return None


def _is_count(stamp: str) -> bool:
    return stamp.isdigit() and len(stamp) < _DATE_DIGITS
