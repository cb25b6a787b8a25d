"""The size and date beside a link, in a page of unknown design.

Only text in one of a few strict forms is taken, and only from the link's own row, so that no name
and nothing about another entry can come with it.
"""

import re

from selectolax.lexbor import LexborNode

_DAY = r"\d{4}-\d\d-\d\d|\d{1,2}[- ][A-Z][a-z]{2}[- ]\d{4}|\d{4}-[A-Z][a-z]{2}-\d\d"
_DAY += r"|\d{1,2}[./]\d{1,2}[./]\d{4}|[A-Z][a-z]{2} \d{1,2}, \d{4}"
_DATE = re.compile(
    rf"(?:{_DAY}),?[ T]\s*\d{{1,2}}:\d\d(?::\d\d)?(?:\s(?:[AP]M|GMT|UTC))?", re.ASCII
)
_SIZE = re.compile(r"\d[\d.,]{0,18} ?(?:[KMGTk]i?B?|B|bytes)?", re.ASCII)
_MOST_CELLS = 8


def size_and_date(link: LexborNode) -> tuple[str, str]:
    cells = [" ".join(cell.split()) for cell in _cells(link)]
    date = next((found[0] for cell in cells if (found := _DATE.search(cell))), "")
    return next(filter(_SIZE.fullmatch, cells), ""), date


def _cells(link: LexborNode) -> list[str]:
    cell = link.parent
    while cell is not None and cell.tag in ("span", "tt", "code", "b", "font"):
        cell = cell.parent
    if cell is not None and cell.tag == "td" and cell.parent is not None:
        if len({each.attributes["href"] for each in cell.parent.css("a[href]")}) > 1:
            return []
        others = (each for each in cell.parent.iter() if each.css_first("a") is None)
        return [each.text()[:200] for each, _ in zip(others, range(_MOST_CELLS), strict=False)]
    if len(inside := link.css("span")) > 1:  # the link is the row, and starts with the name
        return [each.text()[:200] for each in inside[1:_MOST_CELLS]]
    after = link.next
    line, ended, _ = (after.text() if after and after.is_text_node else "").partition("\n")
    # Without a line's end, the text may be the start of the next row.
    date = _DATE.search(line[:300]) if ended else None
    return [date[0], *line[date.end() :].split()[:1]] if date else []
