"""HTML indexes. A known one keeps its look; from any other we take the links and nothing else.

Apache and lighttpd embed HEADER and README files, which users write. Such a file can imitate the
server's list, in the hope that the real one is passed on as mere text. Hence two rules:
- A page with more than one list is in doubt, and becomes our own page.
- Embedded text that links to a child which is not being shown is left out, whoever asks. That
  covers a real list in a form that we do not know.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from hashlib import sha256
from itertools import chain, compress
from typing import NamedTuple

from selectolax.lexbor import LexborHTMLParser, LexborNode

from gateway.listings.charsets import to_utf8
from gateway.listings.exact import from_row
from gateway.listings.layouts import LAYOUTS, STOCK_SCRIPTS, STYLE, SYMBOLS, Layout
from gateway.listings.links import Children, resolve, unescape
from gateway.listings.model import Child, Index
from gateway.listings.page import HTML, breadcrumbs, label, render_page
from gateway.listings.prefixes import Prefixes
from gateway.listings.rows import size_and_date
from gateway.paths import Segments, show

# As servers write them, even inside a comment, and even after an unfinished one.
_LINK = re.compile(r'<a [^<>]*?href="([^"<>]*)', re.IGNORECASE)
_NEVER_A_ROW = re.compile(r"$|\?|\.\.?/?$|mailto:|[^/]+/.")
_SCRIPT = re.compile(r"<script\b", re.IGNORECASE)
_ORIGIN = re.compile(r"^(?:https?:)?//[^/?#]*", re.IGNORECASE)


class _List(NamedTuple):
    layout: Layout
    opening: re.Match[str]
    rows: list[re.Match[str]]
    names: list[str]
    folders: list[bool]
    end: int


@dataclass(frozen=True, slots=True)
class _OwnPage(Index):
    links: Children
    source: str  # the backend's page

    @property
    def may_list_by_script(self) -> bool:
        return self.format == "html" and _SCRIPT.search(self.source) is not None

    def _write(
        self, keep: Sequence[bool], inlined: bool, extra: Sequence[str]
    ) -> tuple[bytes, str]:
        details = _details(self.source, self.links)
        entries = (
            Child(name, is_folder, "" if is_folder else size, date)
            for name, is_folder in compress(zip(self.names, self.folders, strict=True), keep)
            for size, date in [details.get(name, ("", ""))]
        )
        added = (Child(name, True) for name in extra)
        return render_page(self.links.folder, (*entries, *added), self.links.prefixes.urls), HTML


@dataclass(frozen=True, slots=True)
class _KnownPage(_OwnPage):
    layout: Layout
    rows: list[re.Match[str]]
    borrowed: dict[str, str]  # style, symbols, script and column headings
    embedded: dict[str, str]  # header and readme

    def described(self) -> list[Child]:
        rows = zip(self.rows, self.children, strict=True)
        return [from_row(self.format, row[0], child) for row, child in rows]

    def _write(
        self, keep: Sequence[bool], inlined: bool, extra: Sequence[str]
    ) -> tuple[bytes, str]:
        if extra:
            return _OwnPage._write(self, keep, inlined, extra)
        layout, folder, urls = self.layout, self.links.folder, self.links.prefixes.urls
        seen, up = urls.seen(folder), urls.href(folder[:-1], slash=True)
        path = label(show((*seen, "")))
        rows = self._rows(keep)
        folders = sum(compress(self.folders, keep))
        embedded = self._safely_embedded(keep) if inlined else {}
        text = layout.page.format(
            path=path,
            breadcrumbs=breadcrumbs(folder, urls),
            parent=layout.parent.format(up=up) if seen else "",
            rows="".join(rows),
            folders=_count(folders, "directory", "directories"),
            files=_count(len(rows) - folders, "file", "files"),
            header=embedded.get("header") or layout.heading.format(path=path),
            readme=embedded.get("readme", ""),
            **self.borrowed,
        )
        return to_utf8(text), HTML

    def _rows(self, keep: Sequence[bool]) -> list[str]:
        entry = self.layout.entry
        if not entry:
            # The space after a row can depend on whether another follows, hidden or not.
            return [row[0].rstrip() + "\n" for row in compress(self.rows, keep)]
        rows = []
        for row, name, is_folder in compress(
            zip(self.rows, self.names, self.folders, strict=True), keep
        ):
            fields = row.groupdict()
            fields["icon"] = "folder" if is_folder else "file"
            if fields["href"].startswith("/"):
                fields["href"] = self.links.prefixes.urls.href(
                    (*self.links.folder, name), is_folder
                )
            rows.append(entry.format_map(fields))
        return rows

    def _safely_embedded(self, keep: Sequence[bool]) -> dict[str, str]:
        shown = set(compress(self.names, keep)) if self.embedded else set()
        return {
            place: text
            for place, text in self.embedded.items()
            if all(_is_harmless(href, shown, self.links) for href in _links(text))
        }


def parse_html(text: str, folder: Segments, prefixes: Prefixes) -> Index:
    children = Children(folder, prefixes)
    lists = _find_lists(text, children)
    if len(lists) == 1 and (page := _known_page(text, lists[0], children)):
        return page
    if any(found.layout.around for found in lists):
        # Links outside the lists may come from a file that the caller cannot download.
        entries = (zip(found.names, found.folders, strict=True) for found in lists)
        return _own_page(chain.from_iterable(entries), children, text)
    return _own_page((entry for entry, _ in _child_links(text, children)), children, text)


def _find_lists(text: str, children: Children) -> list[_List]:
    lists = []
    unread = [(0, len(text))]
    for layout in LAYOUTS:
        spans, unread = unread, []
        for start, stop in spans:
            for opening in re.compile(layout.opening).finditer(text, start, stop):
                if found := _read_list(layout, opening, children):
                    lists.append(found)
                    unread.append((start, opening.start()))
                    start = found.end
            unread.append((start, stop))
    return lists


def _read_list(layout: Layout, opening: re.Match[str], children: Children) -> _List | None:
    text, position, match = opening.string, opening.end(), re.compile(layout.row).match
    rows, hrefs = [], []
    while row := match(text, position):
        href = row["href"]
        if "&" in href or "?" in href:
            href = _row_link(href)
        # Only a row that is rewritten can be rid of the backend's prefix.
        if href[:1] == "/" and not layout.entry:
            return None
        rows.append(row)
        hrefs.append(href)
        position = row.end()
    closing = re.compile(layout.closing).match(text, position)
    if closing is None or (entries := children.read_all(hrefs)) is None:
        return None
    return _List(layout, opening, rows, *entries, closing.end())


def _row_link(href: str) -> str:
    """After a folder's slash, a ? starts the sort order. Anywhere else it is part of the name."""
    path, slash, _ = unescape(href).partition("/?")
    return path + slash[:1]


def _known_page(text: str, found: _List, children: Children) -> Index | None:
    """None if the page around the list is not the server's own."""
    layout = found.layout
    before, after = text[: found.opening.start()], text[found.end :]
    embedded: dict[str, str] = {}
    if layout.around:
        for pattern, part in zip(layout.around, (before, after), strict=True):
            frame = re.fullmatch(pattern, part, re.DOTALL)
            if frame is None:
                return None
            embedded |= {place: file for place, file in frame.groupdict("").items() if file.strip()}
    elif any(children.read(href) for href in _links(before + after) if href[:1] != "?"):
        return None  # a customised page, with entries that the list does not have
    borrowed = {
        "columns": found.opening.groupdict().get("columns", ""),
        "style": _first(STYLE, before.partition("<body")[0]),
        "symbols": _first(SYMBOLS, before),
        "script": _stock_script(after),
    }
    return _KnownPage(
        layout.name,
        found.names,
        found.folders,
        children,
        text,
        layout,
        found.rows,
        borrowed,
        embedded,
        inlines=bool(embedded),
    )


def _own_page(entries: Iterable[tuple[str, bool]], children: Children, text: str) -> Index:
    folders: dict[str, bool] = {}
    for name, is_folder in entries:
        folders[name] = is_folder or folders.get(name, False)
    return _OwnPage("html", list(folders), list(folders.values()), children, text)


def _details(text: str, children: Children) -> dict[str, tuple[str, str]]:
    found = ((name, size_and_date(link)) for (name, _), link in _child_links(text, children))
    return {name: details for name, details in found if any(details)}


def _child_links(text: str, children: Children) -> Iterator[tuple[tuple[str, bool], LexborNode]]:
    """The children that a page of unknown design links to."""
    page = LexborHTMLParser(to_utf8(text))
    based_here = all(
        (base := resolve(node.attributes["href"] or ".", children.folder, children.prefixes))
        and base.path == children.folder
        for node in page.css("base[href]")
    )
    for node in page.css("a[href]"):
        href = node.attributes["href"] or ""
        path = re.split(r"[?#]", _ORIGIN.sub("", href), maxsplit=1)[0]
        entry = children.read(path) if based_here or path.startswith("/") else None
        if entry is None:
            continue
        # Another site's page is no entry, nor is the start of a name that has a raw ? or #.
        certain = path == href or (entry[1] and href.startswith(path))
        if certain or node.text().strip().removesuffix("/") == entry[0]:
            yield entry, node


def _links(markup: str) -> Iterator[str]:
    return (_row_link(href).partition("#")[0] for href in _LINK.findall(markup))


def _is_harmless(href: str, shown: set[str], children: Children) -> bool:
    if not href.startswith("?") and (child := children.read(href)):
        return child[0] in shown
    return children.prefixes.same if href.startswith("/") else bool(_NEVER_A_ROW.match(href))


def _first(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[0] if found else ""


def _stock_script(text: str) -> str:
    script = text[text.rfind("<script") : text.rfind("</script>") + len("</script>")]
    digest = sha256(to_utf8("".join(script.split()))).hexdigest()
    return script if digest in STOCK_SCRIPTS else ""


def _count(number: int, one: str, many: str) -> str:
    return f"<b>{number}</b> {one if number == 1 else many}"
