"""Several backends under one name space."""

import asyncio
import logging
from collections.abc import Collection, Iterator, Sequence
from itertools import permutations

from gateway.config.mounts import MountSettings
from gateway.dav.reserved import TRASH
from gateway.dav.traits import Trait
from gateway.paths import Segments, fold_path, within
from gateway.refusals import Refusal
from gateway.upstream.mount import Mount
from gateway.upstream.survey import check_health

log = logging.getLogger(__name__)


class Mounts:
    """Needs a running event loop. `private` are request headers that no backend may see."""

    def __init__(self, settings: Sequence[MountSettings], private: Collection[str] = ()) -> None:
        private = [*private, *(mount.user_header for mount in settings if mount.user_header)]
        mounts = (Mount(each, private) for each in settings)
        self.pass_logins = any(mount.pass_login for mount in settings)
        self._deepest_first = sorted(mounts, key=lambda mount: -len(mount.path))
        pairs = list(permutations(self, 2))
        self.span_backends = not all(one.shares_backend(other) for one, other in pairs)
        self._overlap = any(
            one.shares_backend(other) and within(one.prefixes.backend, other.prefixes.backend)
            for one, other in pairs
        )
        self._below: dict[Segments, list[Mount]] = {}
        for mount in self._deepest_first:
            for length in range(len(mount.path)):
                self._below.setdefault(mount.path[:length], []).append(mount)

    def __iter__(self) -> Iterator[Mount]:
        return iter(self._deepest_first)

    def find(self, path: Segments) -> Mount | None:
        for mount in self._deepest_first:
            if not mount.path or path[: len(mount.path)] == mount.path:
                return mount
        return None

    def below(self, path: Segments) -> Sequence[Mount]:
        """The mounts that lie strictly inside `path`."""
        return self._below.get(path, ())

    def children(self, path: Segments) -> list[str]:
        """The folders in `path` that exist because a mount lies at or below them."""
        return sorted({mount.path[len(path)] for mount in self.below(path)})

    def trashes_in(self, mount: Mount, folder: Segments, *, deep: bool) -> list[Segments]:
        """Where in `folder` a trash may lie: the mount's own, or that of one that overlaps it."""
        top, origin = fold_path(mount.prefixes.to_backend(folder)), mount.settings.backend.origin
        return [
            (*folder, *other.prefixes.backend[len(top) :], TRASH)
            for other in self
            if within(root := fold_path(other.prefixes.backend), top) and (deep or root == top)
            if other.settings.backend.origin == origin and other.may_have_trash
        ]

    def may_list_reserved(self, mount: Mount, folder: Segments, *, deep: bool) -> bool:
        """Whether a listing must be filtered even for one who may see everything."""
        if mount.settings.trash:
            return True
        if Trait.HIDES_DOTFILES in mount.profile.certain:
            return False
        copied_to = self.span_backends and mount.profile.dav and mount.settings.complete.transfers
        return copied_to or bool(self.trashes_in(mount, folder, deep=deep))

    def aliases(self, path: Segments, *, deep: bool) -> list[Segments]:
        """Where other mounts of its backend show `path`, or if it is `deep` a part of it."""
        mount, found = self.find(path) if self._overlap else None, list[Segments]()
        if mount is None:
            return found
        inner = mount.prefixes.to_backend(path)
        for other in (each for each in self if each is not mount and each.shares_backend(mount)):
            if (alias := other.prefixes.to_public(inner)) is not None:
                found.append(alias)
            elif deep and within(other.prefixes.backend, inner):
                found.append(other.path)
        return found

    async def start(self) -> None:
        for mount, fault in zip(self, await self._detect_all(), strict=True):
            if fault is not None:
                log.warning("mount %s is not ready: %s", mount.label, fault.detail or fault)
            elif mount.surveyed and mount.profile.dav and not mount.profile.locks:
                log.warning(
                    "mount %s has no locks, and `complete` turns the gateway's off", mount.label
                )

    async def health(self) -> dict[str, bool]:
        faults = await self._detect_all()
        return {mount.label: fault is None for mount, fault in zip(self, faults, strict=True)}

    async def _detect_all(self) -> list[Refusal | None]:
        return await asyncio.gather(*map(check_health, self))

    async def close(self) -> None:
        for mount in self:
            if mount.survey is not None:
                mount.survey.cancel()
            mount.pool.close()
