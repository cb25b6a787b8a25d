"""Removes what has expired from the trash, and the copies that a failure left unfinished.

Every worker runs one, and a lease lets one of them at a time work on a mount.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable
from functools import partial

from gateway.dav.reserved import TRASH
from gateway.paths import show
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.telemetry.record import Record
from gateway.trash.catalogue import TrashItem, described, trashes_of
from gateway.trash.folder import TrashEntry
from gateway.trash.manifest import time_of
from gateway.upstream.mount import Mount
from gateway.upstream.mounts import Mounts
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.relocation import remove, succeeded
from gateway.upstream.session import BackendSession

log = logging.getLogger(__name__)

_LONGEST_PAUSE = 900
_STAGING_PAUSE = 5


class Sweeper:
    def __init__(self, store: Store, mounts: Mounts, emit: Callable[[Record], None]) -> None:
        self._store = store
        self._mounts = mounts
        self._emit = emit

    async def run(self) -> None:
        """Never returns."""
        jobs = [self._repeat(_STAGING_PAUSE, self._remove_staged)]
        for mount in self._mounts:
            if kept := mount.settings.trash:
                pause = min(max(kept / 4, 1), _LONGEST_PAUSE)
                jobs.append(self._repeat(pause, partial(self._expire, mount, kept)))
        await asyncio.gather(*jobs)

    async def _repeat(self, pause: float, job: Callable[[], Awaitable[None]]) -> None:
        await asyncio.sleep(min(pause, 60))
        while True:
            try:
                if self._store.state != "down":
                    await job()
            except Refusal as refusal:
                if refusal.reason is not Reason.BUSY_PATH:
                    log.warning(
                        "A clean-up failed, and will be run again: %s", refusal.detail or refusal
                    )
            except Exception:
                log.exception("A clean-up failed, and will be run again")
            await asyncio.sleep(pause)

    async def _expire(self, mount: Mount, kept: float) -> None:
        def is_due(entry: TrashEntry) -> bool:
            if entry.kind is Kind.MISSING:  # it may still be on its way
                return time.time() - time_of(entry.id) > 2 * mount.settings.timeouts.operation
            return not entry.remainder and time.time() - time_of(entry.id) > kept

        async with self._store.leases.hold((*mount.path, TRASH), "trash", exclusive=True) as lease:
            due = []
            for folder in await trashes_of(mount, self._mounts, self._store):
                entries = list(filter(is_due, await folder.entries()))
                due += await described(folder, entries, self._mounts)
            for item in due:
                if lease.lost:
                    return
                try:
                    await self._end(item)
                except Refusal as refusal:
                    if refusal.reason is not Reason.TRASH_FAILED:
                        raise
                    log.warning("%s stays in the trash: %s", item.entry.id, refusal.detail)

    async def _end(self, item: TrashItem) -> None:
        """One whose manifest is damaged may have been held."""
        folder, entry, description = item
        if entry.kind is Kind.MISSING:
            await folder.purge(entry, None)
            return
        held = entry.kind is Kind.FOLDER and (description is None or description.held)
        async with self._store.leases.hold(folder.place(entry), "trash", exclusive=True):
            if not held:
                await folder.purge(entry, item.path)
            elif item.path is not None:
                await folder.leave_remainder(entry, item.path, await folder.manifest(entry))
            else:
                return
        self._emit(
            Record(
                time.time(),
                secrets.token_hex(16),
                "DELETE",
                action="trash_expire",
                path=None if item.path is None else show(item.path),
                decision="allow",
                reason=Reason.EXPIRED,
                mount=folder.backend.mount.label,
                change={"trash_reduced" if held else "trash_purged": entry.id},
            )
        )

    async def _remove_staged(self) -> None:
        """Whoever is making a copy holds its path."""
        store = self._store
        for path in await store.staging.all():
            if (mount := self._mounts.find(path)) is None:
                continue
            try:
                async with store.leases.hold(path, "sweeper", exclusive=True):
                    backend = BackendSession(mount)
                    if (kind := await what_is_at(backend, path)) is not Kind.MISSING:
                        with await remove(backend, path, is_folder=kind is Kind.FOLDER) as reply:
                            if not succeeded(reply):
                                continue
                    await store.staging.remove(path)
            except Refusal as refusal:
                if refusal.reason is Reason.BACKEND_LOGIN and mount.login is None:
                    log.warning("%s is an unfinished copy: delete it on the backend", show(path))
                    await store.staging.remove(path)
