"""The trash folder of one mount. An entry is ID, its content, and ID.json, its manifest.

Of a held entry that is due, only what no listing shows is left. Its manifest is then ID.held.json,
which tells a sweep to pass it by unread.
"""

import asyncio
import re
from collections.abc import Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from gateway.dav.reserved import TRASH
from gateway.paths import Segments, show
from gateway.refusals import NothingDone, Reason, Refusal
from gateway.trash.manifest import ID, Description, read_description
from gateway.upstream.folders import list_folder
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, children_of, what_is_at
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
    remainder: bool = False  # all that could be listed has been removed


class TrashFolder:
    """Raises Refusal."""

    def __init__(self, backend: BackendSession) -> None:
        self.backend = backend
        self.path = (*backend.mount.path, TRASH)

    def content(self, entry: TrashEntry) -> Segments:
        return (*self.path, entry.id)

    def _manifest(self, entry: TrashEntry) -> Segments:
        return (*self.path, entry.id + (".held.json" if entry.remainder else ".json"))

    async def put_in(
        self, entry: TrashEntry, path: Segments, manifest: bytes, method: str, headers: str
    ) -> Reply:
        """The answer to the COPY or MOVE of `path`. Raises NothingDone if that was never sent."""
        try:
            await self._write_manifest(entry, manifest)
        except Refusal as refusal:
            message = "It could not be put in the trash, so it is still where it was."
            raise NothingDone(Reason.TRASH_FAILED, message, detail=refusal.detail) from None
        is_folder, content = entry.kind is Kind.FOLDER, self.content(entry)
        reply = await relocate(
            self.backend, method, path, content, is_folder=is_folder, headers=headers
        )
        if not succeeded(reply) and reply.status not in MAY_YET_HAPPEN:
            with suppress(Refusal):
                if await what_is_at(self.backend, content) is Kind.MISSING:
                    await self.forget(entry)
        return reply

    async def _write_manifest(self, entry: TrashEntry, manifest: bytes) -> None:
        backend, headers = self.backend, READABLE + "Content-Type: application/json\r\n"
        for again in (True, False):
            with await backend.send(
                "PUT", self._manifest(entry), False, headers, manifest
            ) as reply:
                if succeeded(reply):
                    return
            if again:
                (await make_folder(backend, self.path)).close()
        raise self._refused("PUT", self._manifest(entry), reply)

    async def take_out(self, entry: TrashEntry, path: Segments) -> Reply:
        """To a path that was found free."""
        is_folder = entry.kind is Kind.FOLDER
        return await relocate(self.backend, "MOVE", self.content(entry), path, is_folder=is_folder)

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

    async def purge(self, entry: TrashEntry) -> None:
        if entry.kind is not Kind.MISSING:
            await self._remove(self.content(entry), is_folder=entry.kind is Kind.FOLDER)
        await self.forget(entry)

    async def forget(self, entry: TrashEntry) -> None:
        await self._remove(self._manifest(entry))

    async def leave_remainder(self, entry: TrashEntry, manifest: bytes) -> None:
        """Remove the files that listings show. Any folder may hold others, so all folders stay."""
        pending = [self.content(entry)] if entry.kind is Kind.FOLDER else []
        while pending:
            folder = pending.pop()
            children = [
                child async for batch in children_of(self.backend, folder) for child in batch
            ]
            pending += [(*folder, child.name) for child in children if child.is_folder]
            await self._remove_files([(*folder, c.name) for c in children if not c.is_folder])
        await self._write_manifest(entry._replace(remainder=True), manifest)
        await self.forget(entry)

    async def _remove_files(self, paths: Sequence[Segments]) -> None:
        """One that cannot be removed is part of the remainder."""
        for start in range(0, len(paths), AT_ONCE):
            removals = map(self._remove, paths[start : start + AT_ONCE])
            for fault in await asyncio.gather(*removals, return_exceptions=True):
                refused = isinstance(fault, Refusal) and fault.reason is Reason.TRASH_FAILED
                if fault is not None and not refused:
                    raise fault

    async def _remove(self, path: Segments, *, is_folder: bool = False) -> None:
        with await remove(self.backend, path, is_folder=is_folder) as reply:
            if not succeeded(reply) and reply.status != 404:
                raise self._refused("DELETE", path, reply)

    def _refused(self, method: str, path: Segments, reply: Reply) -> Refusal:
        detail = f"the backend answered {method} of {show(path)} with {reply.status}"
        return Refusal(Reason.TRASH_FAILED, "The file server refused.", detail=detail)
