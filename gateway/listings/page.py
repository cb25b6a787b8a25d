"""Our own index page, for folders above mounts and for pages that we do not know.

It holds only names, sizes and dates, has no script, and makes the browser fetch nothing else.
"""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from html import escape

from gateway.listings.charsets import to_utf8
from gateway.listings.model import Child
from gateway.paths import Segments, encode
from gateway.urls import UNMAPPED, UrlMap

HTML = "text/html; charset=utf-8"
ROW_SIZE = 100  # bytes, roughly and without the name

# Without this a browser asks for /favicon.ico, which lies outside most mounts.
NO_FAVICON = '<link rel="icon" href="data:,">'
# <i class="folder">, "file", "up" or "blank": drawn in CSS, since an image is another request.
ICONS = (
    "i.folder,i.file,i.up,i.blank{display:inline-block;box-sizing:border-box;flex:none;"
    "width:16px;height:16px;vertical-align:-3px}"
    "i.folder{background:#e3a72f;clip-path:polygon(0 10%,40% 10%,52% 25%,100% 25%,100% 90%,0 90%)}"
    "i.file{background:#9aa7b4;clip-path:polygon(14% 0,60% 0,86% 28%,86% 100%,14% 100%)}"
    "i.up{background:#9aa7b4;"
    "clip-path:polygon(50% 5%,92% 50%,64% 50%,64% 95%,36% 95%,36% 50%,8% 50%)}"
)
_STYLE = (
    ":root{color-scheme:light dark}"
    "body{font:16px/1.5 system-ui,sans-serif;max-width:52rem;margin:2.5rem auto;padding:0 1rem}"
    "h1{font-size:1.25rem;font-weight:600;margin:0 .5rem 1rem;overflow-wrap:anywhere}"
    "h1 a{font-weight:400;padding:0 .15em}h1 a:hover{text-decoration:underline}"
    "a{color:inherit;text-decoration:none}"
    "ul{list-style:none;margin:0;padding:0;border-top:1px solid #8884}"
    "li{display:flex;align-items:center;border-bottom:1px solid #8884}"
    "li span{flex:none;padding:.5rem;font-size:.875rem;opacity:.75;text-align:right;"
    "font-variant-numeric:tabular-nums}li .size{min-width:4.5rem}li .date{min-width:9.5rem}"
    "@media(max-width:34rem){li .date{display:none}}"
    "li a{flex:1;min-width:0;display:flex;align-items:center;gap:.75rem;padding:.5rem;"
    "white-space:pre-wrap;overflow-wrap:anywhere}"
    "li:hover,li:focus-within{background:#8882}"
    "p{margin:1rem .5rem;opacity:.7}"
)
# Control characters, and those that reverse text so that `gpj.exe` reads as `exe.jpg`.
_UNSHOWABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def label(text: str) -> str:
    """A name or path as HTML text."""
    return escape(_UNSHOWABLE.sub("\ufffd", text))


def size_in_words(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, 6)
    return f"{size / 1024**power:.1f} {'KMGTPE'[power - 1]}iB" if power else f"{size} B"


def date_in_words(http_date: str) -> str:
    """Empty if it is no date. Some servers write ISO 8601 instead."""
    try:
        parse = datetime.fromisoformat if http_date[4:5] == "-" else parsedate_to_datetime
        moment = parse(http_date)
        utc = moment.astimezone(UTC) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        return ""
    return f"{utc:%Y-%m-%d %H:%M} UTC"


def render_page(folder: Segments, entries: Iterable[Child], urls: UrlMap = UNMAPPED) -> bytes:
    """A page for `folder`, with folders first."""
    here = urls.href(folder, slash=True)
    ordered = sorted(set(entries), key=lambda child: (not child[1], child[0].casefold(), child[0]))
    rows = [_row(urls.href(folder[:-1], slash=True), "up", "..")] if urls.seen(folder) else []
    for name, is_folder, size, date, *_ in ordered:
        href = here + encode((name,), is_folder)[1:]
        cells = f'<span class="size">{label(size)}</span><span class="date">{label(date)}</span>'
        icon, text = ("folder", name + "/") if is_folder else ("file", name)
        rows.append(_row(href, icon, text, cells if size or date else ""))
    return to_utf8(
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Index of {label(urls.show(folder))}</title>\n"
        f"{NO_FAVICON}\n<style>{_STYLE}{ICONS}</style>\n</head>\n<body>\n"
        f"<h1>{breadcrumbs(folder, urls)}</h1>\n<ul>\n{''.join(rows)}</ul>\n"
        f"{'' if ordered else '<p>This folder is empty.</p>'}</body>\n</html>\n"
    )


def breadcrumbs(folder: Segments, urls: UrlMap) -> str:
    """The path, with a link to each folder on it."""
    links = (
        f'<a href="{urls.href(folder[:depth], slash=True)}">{label(name)}</a>/'
        for depth, name in enumerate(urls.seen(folder), start=len(urls.root) + 1)
    )
    return f'<a href="{urls.top}">/</a>' + "".join(links)


def _row(href: str, icon: str, text: str, cells: str = "") -> str:
    return f'<li><a href="{href}"><i class="{icon}"></i>{label(text)}</a>{cells}</li>\n'
