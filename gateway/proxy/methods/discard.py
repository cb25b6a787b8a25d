"""Content leaves its path: for good, or to the trash. DELETE, COPY and MOVE share this."""

import logging
import time
from contextlib import suppress
from typing import NamedTuple

from gateway.paths import Segments, show
from gateway.proxy.checks.mount_points import check_nothing_reserved
from gateway.proxy.checks.subtree import TO_REMOVE, Need, require_below, require_listed
from gateway.proxy.methods.allow import not_allowed
from gateway.proxy.request import RoutedRequest
from gateway.refusals import NothingDone, Reason, Refusal
from gateway.store.files.names import escape_path
from gateway.trash.folder import ReadOnlyFolder, TrashEntry, TrashFolder
from gateway.trash.manifest import Cause, Description, new_id, write_manifest
from gateway.trash.state import save_state
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.relocation import succeeded

log = logging.getLogger(__name__)


class Leaving(NamedTuple):
    """`doubt` says why a folder may hold a protected file that no listing shows."""

    path: Segments
    kind: Kind
    cause: Cause
    doubt: str | None = None


async def require_removal(request: RoutedRequest, folder: Segments) -> str | None:
    """Judge all that goes with a folder. Returns the doubt that is left, if it can be set aside."""
    backend, need = request.backend_at(folder), Need(folder, TO_REMOVE)
    await check_nothing_reserved(request, backend, folder)
    if backend.mount.settings.complete.folders and backend.mount.profile.dav:
        return await require_listed(request, backend, folder, need)
    await require_below(request, backend, folder, need)
    return None


def is_kept(request: RoutedRequest, leaving: Leaving) -> bool:
    return bool(leaving.doubt or request.backend_at(leaving.path).mount.settings.trash)


class Discard:
    """One entry on its way into the trash."""

    def __init__(self, request: RoutedRequest, leaving: Leaving) -> None:
        self._request, self._leaving = request, leaving
        backend = request.backend_at(leaving.path)
        self._folder = TrashFolder(backend, backend.mount.path)
        self._entry = TrashEntry(new_id(time.time()), leaving.kind)
        self._manifest = b""
        self._method = ""

    async def begin(self, ticket: int | None, headers: str = "", method: str = "MOVE") -> Reply:
        """`ticket` is that of the write, if it has one."""
        request, (path, kind, cause, doubt) = self._request, self._leaving
        mount, is_folder = self._folder.backend.mount, kind is Kind.FOLDER
        store, spelling = request.services.store, request.access.spelling(path)
        try:
            state = await save_state(store, path, is_folder, spelling, ticket)
        except Refusal as refusal:
            raise NothingDone.of(refusal) from None
        inner, user = escape_path(path[len(mount.path) :]), request.record.user
        description = Description(
            mount.label, inner, is_folder, user, time.time(), cause, bool(doubt)
        )
        self._manifest, self._method = write_manifest(description, state), method
        try:
            await self._prepare()
        except NothingDone as refusal:
            raise NothingDone.of(self._explained(refusal)) from None
        return await self._folder.put_in(self._entry, path, method, headers)

    async def _prepare(self) -> None:
        """In the highest folder that the backend lets us write in. No client can remove that."""
        backend, path = self._folder.backend, self._leaving.path
        top = len(backend.mount.path)
        for length in range(top, len(path)):
            self._folder = TrashFolder(backend, path[:length])
            try:
                await self._folder.prepare(self._entry, path, self._manifest)
            except ReadOnlyFolder:
                if length == len(path) - 1 or not backend.mount.profile.dav:
                    raise
            else:
                if length > top:
                    await self._request.services.store.trashes.add(self._folder.path)
                return

    def failure(self, reply: Reply) -> Refusal:
        detail = f"the backend answered the {self._method} into the trash with {reply.status}"
        message = "It could not be put in the trash."
        return self._explained(Refusal(Reason.TRASH_FAILED, message, detail=detail))

    def _explained(self, refusal: Refusal) -> Refusal:
        mount = self._folder.backend.mount
        if mount.profile.dav:
            return refusal
        explained = not_allowed(mount, "The file server does not speak WebDAV.")
        explained.detail = f"{refusal.detail}; if it takes DELETE, remove the mount's `trash`"
        return explained

    async def undo(self) -> bool:
        """For a replacement that failed. False if the entry stays in the trash."""
        folder, path, record = self._folder, self._leaving.path, self._request.record
        with suppress(Refusal):
            if await what_is_at(folder.backend, path) is Kind.MISSING:
                with await folder.take_out(self._entry, path) as reply:
                    if not succeeded(reply):
                        return False
                record.change = record.detail = None
                with suppress(Refusal):
                    await folder.forget_if_empty(self._entry, path)
                return True
            if self._method == "COPY":
                await folder.purge(self._entry, None)
                record.change = record.detail = None
                return True
        return False

    def note(self) -> None:
        record, doubt = self._request.record, self._leaving.doubt
        told = {"set_aside" if doubt else "trashed": self._entry.id}
        record.change, record.detail = (record.change or {}) | told, record.detail or doubt

    def note_part(self) -> None:
        """Some servers move a folder file by file, and go on past one that fails."""
        record, part = self._request.record, f"what was moved is in the trash as {self._entry.id}"
        record.detail = f"{record.detail}; {part}" if record.detail else part

    async def finish(self) -> None:
        """Once the write is done. Where no trash is wanted, only what is in doubt stays."""
        self.note()
        leaving, trash = self._leaving, self._folder.backend.mount.settings.trash
        if trash and leaving.cause != "moved":
            return
        try:
            await self._folder.leave_remainder(self._entry, leaving.path, self._manifest)
        except Refusal as refusal:
            path, why = show(self._leaving.path), refusal.detail or refusal
            log.warning(
                "All of %r stays in the trash folder, not only its unlisted files: %s", path, why
            )
