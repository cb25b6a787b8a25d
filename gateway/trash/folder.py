"""One trash folder. An entry is ID, its content, and ID.json, its manifest.

A folder lies in ID under its whole former path. nginx and SabreDAV follow symbolic links when they
delete, and a relative one that led elsewhere in the mount then leads nowhere.

Of a held entry that is due, only the remainder is left. Its manifest is then ID.held.json, which
tells a sweep to pass it by unread.
"""

import asyncio
import re
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from gateway.dav.reserved import TRASH
from gateway.listings.model import Child
from gateway.paths import Segments, show
from gateway.refusals import NothingDone, Reason, Refusal
from gateway.trash.manifest import ID, Description, read_description
from gateway.upstream.folders import list_folder, read_index
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, unused_name, what_is_at
from gateway.upstream.reading import decoded, read_whole
from gateway.upstream.relocation import MAY_YET_HAPPEN, make_folder, relocate, remove, succeeded
from gateway.upstream.session import READABLE, BackendSession

AT_ONCE = 8  # requests
_LARGEST = 1024**3  # a manifest, or a listing
_DESCRIPTION = 256 * 1024
_NAME = re.compile(rf"({ID})(\.json|\.held\.json)?").fullmatch


class TrashEntry(NamedTuple):
    id: str
    kind: Kind  # of its content
    remainder: bool = False  # it has expired, and stays until it is purged


class ReadOnlyFolder(NothingDone):
    """The backend does not let a trash be made there."""


class TrashFolder:
    """The one in `parent`, which is the mount's root unless that is read-only. Raises Refusal."""

    def __init__(self, backend: BackendSession, parent: Segments) -> None:
        self.backend = backend
        self.path = (*parent, TRASH)

    def place(self, entry: TrashEntry) -> Segments:
        return (*self.path, entry.id)

    def content(self, entry: TrashEntry, origin: Segments) -> Segments:
        """`origin` is the path that it had."""
        inner = origin[len(self.backend.mount.path) :]
        return self.place(entry) + (inner if entry.kind is Kind.FOLDER else ())

    def _manifest(self, entry: TrashEntry) -> Segments:
        return (*self.path, entry.id + (".held.json" if entry.remainder else ".json"))

    async def prepare(self, entry: TrashEntry, origin: Segments, manifest: bytes) -> None:
        """Raises NothingDone."""
        content = self.content(entry, origin)
        try:
            await self._write_manifest(entry, manifest)
            for length in range(len(self.path) + 1, len(content)):
                with await make_folder(self.backend, content[:length]) as reply:
                    if not succeeded(reply):
                        raise self._refused("MKCOL", content[:length], reply)
        except Refusal as refusal:
            message = "It could not be put in the trash, so it is still where it was."
            kind = ReadOnlyFolder if isinstance(refusal, ReadOnlyFolder) else NothingDone
            raise kind(Reason.TRASH_FAILED, message, detail=refusal.detail) from None

    async def put_in(self, entry: TrashEntry, origin: Segments, method: str, headers: str) -> Reply:
        """The answer to the COPY or MOVE, for an entry that is prepared."""
        is_folder, content = entry.kind is Kind.FOLDER, self.content(entry, origin)
        reply = await relocate(
            self.backend, method, origin, content, is_folder=is_folder, headers=headers
        )
        if not succeeded(reply) and reply.status not in MAY_YET_HAPPEN:
            with suppress(Refusal):
                await self.forget_if_empty(entry, origin)
        return reply

    async def _write_manifest(self, entry: TrashEntry, manifest: bytes) -> None:
        backend, path = self.backend, self._manifest(entry)
        headers = READABLE + "Content-Type: application/json\r\n"
        with await backend.send("PUT", path, False, headers, manifest) as reply:
            if succeeded(reply):
                return
        with await make_folder(backend, self.path) as made:
            denied = made.status in (403, 405)
        if denied and await what_is_at(backend, self.path) is Kind.MISSING:
            raise ReadOnlyFolder.of(self._refused("MKCOL", self.path, made))
        with await backend.send("PUT", path, False, headers, manifest) as reply:
            if not succeeded(reply):
                raise self._refused("PUT", path, reply)

    async def take_out(self, entry: TrashEntry, origin: Segments) -> Reply:
        """To its path, which was found free."""
        content, is_folder = self.content(entry, origin), entry.kind is Kind.FOLDER
        return await relocate(self.backend, "MOVE", content, origin, is_folder=is_folder)

    async def entries(self) -> list[TrashEntry]:
        """Oldest first. One whose content is missing is on its way in, or was left half made."""
        if await what_is_at(self.backend, self.path) is not Kind.FOLDER:
            return []
        children = await list_folder(self.backend, self.path, _LARGEST)
        if children is None:
            raise Refusal(Reason.TRASH_FAILED, f"The backend does not list {show(self.path)}.")
        kinds = {each.name: Kind.FOLDER if each.is_folder else Kind.FILE for each in children}
        manifests = [found for name in kinds if (found := _NAME(name)) and found[2]]
        return [
            TrashEntry(found[1], kinds.get(found[1], Kind.MISSING), found[2] != ".json")
            for found in sorted(manifests, key=lambda found: found[0])
            if found[2] == ".json" or f"{found[1]}.json" not in kinds
        ]

    async def description(self, entry: TrashEntry) -> Description | None:
        """None if the manifest is damaged, or has just gone."""
        text = b""
        with await self.backend.send("GET", self._manifest(entry), False, READABLE) as reply:
            if reply.status not in (200, 404):
                raise self._refused("GET", self._manifest(entry), reply)
            async with aclosing(decoded(reply)) as blocks:
                while b"\n" not in text and len(text) < _DESCRIPTION:
                    if not (block := await anext(blocks, b"")):
                        break
                    text += block
        with suppress(ValueError):
            return read_description(text)
        return None

    async def manifest(self, entry: TrashEntry) -> bytes:
        with await self.backend.send("GET", self._manifest(entry), False, READABLE) as reply:
            if reply.status != 200:
                raise self._refused("GET", self._manifest(entry), reply)
            return await read_whole(reply, _LARGEST)

    async def purge(self, entry: TrashEntry, origin: Segments | None) -> None:
        if entry.kind is Kind.FOLDER and origin is not None:
            await self._remove_listed(entry, origin)
        await self._remove_entry(entry)

    async def forget_if_empty(self, entry: TrashEntry, origin: Segments) -> None:
        if await what_is_at(self.backend, self.content(entry, origin)) is Kind.MISSING:
            await self._remove_entry(
                entry._replace(kind=Kind.MISSING) if entry.kind is Kind.FILE else entry
            )

    async def _remove_entry(self, entry: TrashEntry) -> None:
        if entry.kind is not Kind.MISSING:
            await self._remove(self.place(entry), is_folder=entry.kind is Kind.FOLDER)
        await self._remove(self._manifest(entry))

    async def leave_remainder(self, entry: TrashEntry, origin: Segments, manifest: bytes) -> None:
        await self._remove_listed(entry, origin)
        await self._write_manifest(entry._replace(remainder=True), manifest)
        await self._remove(self._manifest(entry))

    async def _remove_listed(self, entry: TrashEntry, origin: Segments) -> None:
        """Remove the files and links that listings show. Any folder may hold others, so it stays.

        A listing shows a link to a folder as a folder. Where the two cannot be told apart, nothing
        is removed, as the walk could lead out of the trash.
        """
        if not await self._unlinks(entry):
            return
        backend, pending = self.backend, [self.content(entry, origin)]
        while pending:
            with await remove(backend, folder := pending.pop(), is_folder=False) as reply:
                if reply.status != 409:
                    continue
            # One link that leads nowhere fails nginx's PROPFIND, but not its page.
            children = await list_folder(backend, folder, _LARGEST)
            children = await self._on_page(folder) if children is None else children
            pending += [(*folder, child.name) for child in children if child.is_folder]
            await self._remove_files([(*folder, c.name) for c in children if not c.is_folder])

    async def _on_page(self, folder: Segments) -> list[Child]:
        with suppress(Refusal):
            return (await read_index(self.backend, folder, _LARGEST)).children
        return []

    async def _unlinks(self, entry: TrashEntry) -> bool:
        """Whether DELETE without a final slash removes a link, and refuses a folder. It is tried on
        a folder of our own, since another server would delete all that is in it."""
        backend, probe = self.backend, (*self.place(entry), unused_name())
        if not backend.mount.profile.dialect.unlinks:
            return False
        (await make_folder(backend, probe)).close()
        with await remove(backend, probe, is_folder=False) as reply:
            refused = reply.status == 409
        await self._remove(probe, is_folder=True)
        return refused

    async def _remove_files(self, paths: Sequence[Segments]) -> None:
        """One that cannot be removed is part of the remainder."""
        for start in range(0, len(paths), AT_ONCE):
            removals = map(self._remove, paths[start : start + AT_ONCE])
            for fault in await asyncio.gather(*removals, return_exceptions=True):
                refused = isinstance(fault, Refusal) and fault.reason is Reason.TRASH_FAILED
                if fault is not None and not refused:
                    raise fault

    async def _remove(self, path: Segments, *, is_folder: bool = False) -> None:
        try:
            reply = await remove(self.backend, path, is_folder=is_folder)
        except Refusal as refusal:
            if refusal.reason is not Reason.BACKEND_BROKEN:
                raise
            # Some servers hang up after a DELETE without saying so. No name here is used twice.
            reply = await remove(self.backend, path, is_folder=is_folder)
        with reply:
            if not succeeded(reply) and reply.status != 404:
                raise self._refused("DELETE", path, reply)

    def _refused(self, method: str, path: Segments, reply: Reply) -> Refusal:
        detail = f"the backend answered {method} of {show(path)} with {reply.status}"
        return Refusal(Reason.TRASH_FAILED, "The file server refused.", detail=detail)
