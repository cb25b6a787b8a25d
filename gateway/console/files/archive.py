"""A folder, or some of its entries, as a ZIP.

Invariants:
- It holds what the caller's own listings show and their own GETs give, and nothing else.
- It is whole, or says what is missing, or ends with a cut connection and cannot be opened.
"""

import asyncio
import re
import time
from collections.abc import Mapping, Sequence
from typing import NamedTuple
from urllib.parse import quote

from aiohttp import web

from gateway.console.files.zip_format import ZipWriter
from gateway.console.inputs import Fields, read_repeated
from gateway.console.request import ConsoleRequest
from gateway.dav.validators import parse_date, parse_size
from gateway.listings.model import Child
from gateway.paths import MAX_DEPTH, Segments, decode_name
from gateway.policy.permissions import DOWNLOAD
from gateway.problems import Mistake, printable
from gateway.proxy import subrequests
from gateway.proxy.authentication import renew
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal

MISSING = "MISSING FILES.txt"

# One entry's trouble, for which the rest of the archive need not be given up.
_OF_ONE_ENTRY = (Reason.UNFILTERABLE, Reason.BACKEND_BROKEN, Reason.BACKEND_LOGIN)
_NOT_PLAIN = re.compile(r"[^A-Za-z0-9 ._()-]")


class _Member(NamedTuple):
    path: Segments
    child: Child


async def serve(request: ConsoleRequest, _: Fields) -> web.StreamResponse:
    """A form names the entries that it wants."""
    folder, posted = request.target.path, request.method == "POST"
    chosen = set(map(decode_name, await read_repeated(request, "name"))) if posted else None
    children = await subrequests.list_folder(request)
    request.record.action = "download"
    if children is None:
        raise Mistake("this is a file, and only a folder can be sent as a ZIP")
    if chosen is not None:
        children = [child for child in children if child.name in chosen]
        if not chosen:
            raise Mistake("nothing is selected", "go back, and tick what you want")
        if len(children) < len(chosen):
            raise Refusal(Reason.NOT_FOUND, "Some of these are no longer there. Reload the folder.")
    name = request.urls.name(folder) or "files"
    archive = _Archive(request, () if posted else (name,))
    members = await archive.gather(children)
    if not members:
        await request.access.require(folder, DOWNLOAD)
        members = [] if posted else [_Member(folder, Child(name, True))]
    headers = own_headers("application/zip")
    headers["Content-Disposition"] = _attachment(f"{name}.zip")
    headers["X-Accel-Buffering"] = "no"  # or nginx in front would copy it to its disk
    response = await request.response.begin(200, headers)
    if request.method != "HEAD":
        await archive.send(members)
    return response


def _attachment(name: str) -> str:
    exact = quote(name, safe="", errors="replace")
    return f"attachment; filename=\"{_NOT_PLAIN.sub('_', name)}\"; filename*=UTF-8''{exact}"


class _Archive(subrequests.Receiver):
    """`top` is the folder in the archive that stands for the request's."""

    def __init__(self, request: ConsoleRequest, top: Segments) -> None:
        super().__init__()
        self._request, self._top, self._zip = request, top, ZipWriter()
        self._missing: list[str] = []
        self._current: _Member | None = None

    async def gather(self, children: Sequence[Child]) -> list[_Member]:
        """Before the first byte, so that a tree that is too large gets a status."""
        request, members, seen = self._request, list[_Member](), 0
        access, limit = request.access, request.services.settings.limits
        pending: list[tuple[Segments, Sequence[Child] | None]] = [(request.target.path, children)]
        while pending:
            folder, listed = pending.pop()
            listed = await self._listed(folder) if listed is None else listed
            if (seen := seen + len(listed)) > limit.walk_entries or len(folder) >= MAX_DEPTH:
                message = "This folder is too large for one ZIP. Download a part of it."
                detail = f"more than limits.walk_entries ({limit.walk_entries:,}), or too deep"
                raise Refusal(Reason.WALK_TOO_LARGE, message, detail=detail)
            verdicts = await access.verdicts_in(
                folder, {c.name: c.is_folder for c in listed}, DOWNLOAD
            )
            for child, verdict in zip(listed, verdicts, strict=True):
                path = (*folder, child.name)
                if verdict.allowed & DOWNLOAD:
                    members.append(_Member(path, child))
                if child.is_folder:
                    pending.append((path, None))
        return sorted(members)

    async def _listed(self, folder: Segments) -> Sequence[Child]:
        try:
            return await subrequests.list_below(self._request, folder) or ()
        except Refusal as refusal:
            self._leave_out(folder, refusal)
            return ()

    async def send(self, members: Sequence[_Member]) -> None:
        try:
            for member in members:
                if member.child.is_folder:
                    self._zip.add_folder(self._inner(member.path), _time(member.child.modified))
                    await asyncio.sleep(0)
                else:
                    await self._add_file(member)
                await self._flush()
            if self._missing:
                self._tell_missing()
        finally:
            self._zip.close()
        await self._flush()

    async def _add_file(self, member: _Member) -> None:
        self._current, self.status = member, 0
        request = await renew(self._request)  # a slow reader may take days to get here
        try:
            await subrequests.read(request, "GET", member.path, self)
        except Refusal as refusal:
            if self.status:  # a part of it has been sent
                raise
            self._leave_out(member.path, refusal)
            return
        if self.status != 200:
            message = f"The file server answered {self.status}."
            self._leave_out(member.path, Refusal(Reason.BACKEND_BROKEN, message))
        self._zip.end_file()

    async def begin(self, status: int, headers: Mapping[str, str]) -> None:
        assert self._current is not None
        self.status = status
        if status == 200:
            path, child = self._current
            modified = _time(headers.get("Last-Modified") or child.modified)
            size = parse_size(headers.get("Content-Length", ""))
            self._zip.begin_file(self._inner(path), modified, size)

    async def write(self, block: bytes | memoryview) -> bool:
        if self.status == 200:
            self._zip.write(block)
            await self._flush()
        return self.status == 200

    async def _flush(self) -> None:
        if data := self._zip.take():
            await self._request.response.write(data)

    def _inner(self, path: Segments) -> Segments:
        return self._top + path[len(self._request.target.path) :]

    def _leave_out(self, path: Segments, refusal: Refusal) -> None:
        """The path is one that the caller's listing has shown."""
        if refusal.status >= 500 and refusal.reason not in _OF_ONE_ENTRY:
            raise refusal
        why = refusal.message or "It is no longer there."
        self._missing.append(printable(f"{'/'.join(self._inner(path))}: {why}"))
        record = self._request.record
        record.detail = f"{len(self._missing):,} could not be read, and are named in {MISSING}"

    def _tell_missing(self) -> None:
        opening = ["These could not be put in this archive:", ""]
        ending = ["", f"Request id: {self._request.record.request_id}", ""]
        text = "\r\n".join([*opening, *self._missing, *ending]).encode(errors="replace")
        self._zip.begin_file(self._zip.unused(MISSING), time.time(), len(text))
        self._zip.write(text)


def _time(http_date: str) -> float:
    return parse_date(http_date) or time.time()
