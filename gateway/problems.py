"""Mistakes in the files that an operator writes."""

from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches


@dataclass(frozen=True, slots=True)
class Problem:
    """Where it is (line 0: the file as a whole), what is wrong and how to mend it."""

    file: str
    line: int
    message: str
    hint: str = ""

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        hint = f"\n  hint: {self.hint}" if self.hint else ""
        return f"{place}: {self.message}{hint}"


class InvalidFile(Exception):
    """Every problem that was found, in file order."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.problems = tuple(sorted(dict.fromkeys(problems), key=lambda p: (p.file, p.line)))
        super().__init__(self.problems)

    def __str__(self) -> str:
        return "\n".join(map(str, self.problems))


class Mistake(ValueError):
    """A bad value, raised by code that does not know which file or line it came from."""

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint


def suggest(word: str, choices: Iterable[str]) -> str:
    """A hint that names the nearest of `choices`, or else all of them."""
    known = list(choices)
    close = get_close_matches(word.lower(), known, n=1)
    return f"did you mean {close[0]!r}?" if close else f"use one of: {', '.join(known)}"


def printable(text: str) -> str:
    """`text` with each control or formatting character spelled as its escape."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def resembling(name: str, names: Iterable[str]) -> str:
    """A hint that names the nearest other of `names`, in any letter case; empty if none is near.

    For users and groups, of which there may be too many to list.
    """
    spellings = {each.casefold(): each for each in sorted(names, reverse=True) if each != name}
    close = get_close_matches(name.casefold(), spellings, n=1, cutoff=0.65)
    return f"did you mean {spellings[close[0]]!r}?" if close else ""
