"""The page of a file.

Invariant: no upload becomes markup here. Text is escaped, and the browser fetches the rest from
the file's own URL, with that answer's sandbox. Only what the backend calls a PDF is framed.
"""

import codecs
import re
from contextlib import suppress
from typing import Any
from zlib import crc32

from aiohttp import web

from gateway.console.files import frame
from gateway.console.files.offers import Offers
from gateway.console.request import ConsoleRequest
from gateway.dav.validators import parse_size
from gateway.listings.index import media_type
from gateway.listings.model import Child
from gateway.listings.page import size_in_words
from gateway.policy.permissions import DOWNLOAD
from gateway.proxy import subrequests
from gateway.refusals import Reason, Refusal

TEXT_BYTES = 256 * 1024

_KINDS = {
    extension: kind
    for kind, extensions in {
        "image": "apng avif bmp gif ico jpeg jpg png svg webp",
        "audio": "aac flac m4a mp3 oga ogg opus wav weba",
        "video": "m4v mkv mov mp4 ogv webm",
        "pdf": "pdf",
    }.items()
    for extension in extensions.split()
}
_BINARY = re.compile(r"[\x00-\x08\x0e-\x1a]").search
_BY_MARK = {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


def kind_by_name(name: str) -> str:
    """Some servers call every file application/octet-stream."""
    stem, _, extension = name.rpartition(".")
    return _KINDS.get(extension.lower(), "file") if stem else "file"


def versioned(href: str, modified: str, length: int | None) -> str:
    """A browser would otherwise guess how long its copy stays fresh. No backend sees the query."""
    return f"{href}?v={crc32(f'{modified} {length}'.encode(errors='replace')):08x}"


def as_text(start: bytes, *, whole: bool) -> str | None:
    """None if it is not text."""
    for encoding in (_BY_MARK.get(start[:2], "utf-8-sig"), "cp1252"):
        with suppress(UnicodeError):
            text = codecs.getincrementaldecoder(encoding)().decode(start, final=whole)
            return None if _BINARY(text) else text
    return None


class _Start(subrequests.Receiver):
    """Takes one byte more than is shown, to know whether that was all."""

    def __init__(self) -> None:
        super().__init__()
        self.content = b""

    async def write(self, block: bytes | memoryview) -> bool:
        self.content += block[: TEXT_BYTES + 1 - len(self.content)]
        return len(self.content) <= TEXT_BYTES


async def show(request: ConsoleRequest) -> web.StreamResponse:
    path = request.target.path
    verdict = await request.access.verdict(path, DOWNLOAD)
    offers = Offers(request, path[:-1])
    own = offers.of_itself(verdict._replace(allowed=verdict.allowed & DOWNLOAD))
    values = {"own": own, "page_url": request.urls.page(path), "size": "", "modified": ""}
    refusal = None
    if verdict.allowed & DOWNLOAD:
        request.access.demand(path, DOWNLOAD, verdict)
        head = subrequests.Receiver()
        await subrequests.read(request, "HEAD", path, head)
        if head.status >= 400 and head.status not in (405, 501):  # some servers have no HEAD
            message = f"The file server answers {head.status} for this file."
            refusal = Refusal(Reason.BACKEND_BROKEN, message, status=head.status)
        values |= await _content(request, head)
    values |= await _changes(request, offers)
    return await frame.show(request, "file", values, is_folder=False, refusal=refusal)


async def _changes(request: ConsoleRequest, offers: Offers) -> dict[str, Any]:
    """Rename and Delete, which may be the only way to make the file's folder listable again."""
    path, urls = request.target.path, request.urls
    if len(frame.crumbs(request)) < 2:  # the caller has no folder around it
        return {"changes": []}
    [offered] = await offers.of_entries([Child(path[-1], is_folder=False)])
    mount = request.services.mounts.find(path)
    return {
        "changes": [word for word in offered if word in ("rename", "delete")],
        "href": urls.href(path),
        "folder_href": urls.href(path[:-1], slash=True),
        "keeps_deleted": bool(mount and mount.settings.trash),
    }


async def _content(request: ConsoleRequest, head: subrequests.Receiver) -> dict[str, Any]:
    path, found = request.target.path, head.headers if head.status == 200 else {}
    length, modified = parse_size(found.get("Content-Length", "")), found.get("Last-Modified", "")
    kind, text, whole = kind_by_name(path[-1]) if found else "file", None, True
    if media_type(found.get("Content-Type", "")) == "application/pdf":
        kind = "pdf"
    elif kind == "pdf":
        kind = "file"
    elif found and kind == "file":
        start = _Start()
        await subrequests.read(request, "GET", path, start)
        whole = len(start.content) <= TEXT_BYTES
        text = as_text(start.content[:TEXT_BYTES], whole=whole) if start.status == 200 else None
    return {
        "download": versioned(request.urls.href(path), modified + found.get("ETag", ""), length),
        "size": "" if length is None else size_in_words(length),
        "modified": frame.instant(modified),
        "kind": kind if text is None else "text",
        "text": text,
        "shown": "" if whole else size_in_words(TEXT_BYTES),
    }
