"""The trash of all mounts, as an operator sees it."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from gateway.dates import LATEST, write_instant
from gateway.paths import Segments, show
from gateway.store.connect import Store
from gateway.store.files.names import unescape_path
from gateway.trash.folder import AT_ONCE, TrashEntry, TrashFolder
from gateway.trash.manifest import Description, time_of
from gateway.upstream.mount import Mount
from gateway.upstream.mounts import Mounts
from gateway.upstream.probes import Kind
from gateway.upstream.session import BackendSession
from gateway.upstream.survey import survey


class TrashItem(NamedTuple):
    """`description` is None if the manifest is damaged."""

    folder: TrashFolder
    entry: TrashEntry
    description: Description | None

    @property
    def path(self) -> Segments | None:
        if self.description is None:
            return None
        return self.folder.backend.mount.path + unescape_path(self.description.inner)

    @property
    def time(self) -> float:
        return time_of(self.entry.id) if self.description is None else self.description.time

    def as_fields(self) -> dict[str, Any]:
        """`expires` is None for what stays until it is purged."""
        mount, entry, found = self.folder.backend.mount, self.entry, self.description
        kept, path = mount.settings.trash, self.path
        return {
            "id": entry.id,
            "path": None if path is None else show(path),
            "who": found and found.user,
            "when": _instant(self.time),
            "cause": found and found.cause,
            "folder": entry.kind is Kind.FOLDER,
            "mount": mount.label,
            "expires": _instant(self.time + kept) if kept and not entry.remainder else None,
            "held": found is None or found.held,
            "remainder": entry.remainder,
        }


def _instant(seconds: float) -> str:
    return write_instant(min(seconds, LATEST))


async def trashes_of(
    mount: Mount, mounts: Mounts, store: Store, backend: BackendSession | None = None
) -> list[TrashFolder]:
    """Without a caller's `backend`, as the gateway itself."""
    backend = backend or BackendSession(mount)
    if not mount.surveyed and (fault := await survey(backend)):
        raise fault
    further = [path[:-1] for path in await store.trashes.all() if mounts.find(path) is mount]
    return [TrashFolder(backend, parent) for parent in dict.fromkeys((mount.path, *further))]


def belongs_to(own: Mount, found: Description | None, mounts: Iterable[Mount]) -> bool:
    """Two mounts of one backend folder have one trash. Each gets what was deleted through it, and
    the first what a mount that is gone has left."""
    sharing = [m.label for m in mounts if m.settings.backend == own.settings.backend]
    return own.label == (found.mount if found and found.mount in sharing else sharing[0])


async def described(
    folder: TrashFolder, entries: Sequence[TrashEntry], mounts: Iterable[Mount]
) -> list[TrashItem]:
    items = []
    for start in range(0, len(entries), AT_ONCE):
        some = entries[start : start + AT_ONCE]
        descriptions = await asyncio.gather(*map(folder.description, some))
        for entry, found in zip(some, descriptions, strict=True):
            if belongs_to(folder.backend.mount, found, mounts):
                items.append(TrashItem(folder, entry, found))
    return items


async def items_of(
    mount: Mount, mounts: Mounts, store: Store, ids: Sequence[str] = ()
) -> list[TrashItem]:
    """All that can be restored or purged, or those with these `ids`."""
    items = []
    for folder in await trashes_of(mount, mounts, store):
        whole = (entry for entry in await folder.entries() if entry.kind is not Kind.MISSING)
        items += await described(folder, [e for e in whole if not ids or e.id in ids], mounts)
    return items


async def purge(store: Store, item: TrashItem) -> None:
    """Held alone, or a restore could bring back a folder that is half gone."""
    async with store.leases.hold(item.folder.place(item.entry), "trash", exclusive=True):
        await item.folder.purge(item.entry, item.path)
