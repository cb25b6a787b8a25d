"""Which of a folder's entries one page shows, and in which order. No I/O."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

from gateway.dav.validators import parse_date
from gateway.listings.model import Child
from gateway.paths import fold
from gateway.problems import Mistake

PER_PAGE = 500

_NUMBERS = re.compile(r"([0-9]{1,30})").split
_KEYS: dict[str, Callable[[Child], int]] = {
    "name": lambda child: 0,
    "size": lambda child: child.length or 0,
    "date": lambda child: parse_date(child.modified or child.date) or 0,
}


class Order(NamedTuple):
    sort: str = "name"
    descending: bool = False
    filter: str = ""

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        sort, direction = query.get("sort", "name"), query.get("order", "asc")
        if sort not in _KEYS or direction not in ("asc", "desc"):
            raise Mistake("sort by name, size or date, in the order asc or desc")
        return cls(sort, direction == "desc", query.get("q", "").strip())

    @property
    def query(self) -> dict[str, str]:
        sort, order = self.sort * (self.sort != "name"), "desc" * self.descending
        return {"sort": sort, "order": order, "q": self.filter}

    def by(self, sort: str) -> Self:
        """After a click on a column's heading. The largest and the newest come first."""
        descending = not self.descending if sort == self.sort else sort != "name"
        return self._replace(sort=sort, descending=descending)

    def matching(self, children: Iterable[Child]) -> list[Child]:
        words = fold(self.filter).split()
        return [each for each in children if all(word in fold(each.name) for word in words)]

    def arranged(self, children: Iterable[Child]) -> list[Child]:
        """Folders first."""
        key = _KEYS[self.sort]
        ordered = sorted(
            children, key=lambda c: (key(c), _natural(c.name)), reverse=self.descending
        )
        return sorted(ordered, key=lambda child: not child.is_folder)


def _natural(name: str) -> tuple[list[Any], str]:
    """So that scan 2 comes before scan 10. Text and numbers alternate, and so compare."""
    parts: list[Any] = _NUMBERS(fold(name))
    parts[1::2] = map(int, parts[1::2])
    return parts, name
