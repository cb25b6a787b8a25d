"""Which entries of one answer its caller may see. In process: the store is asked by the batch."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from time import thread_time

from gateway.dav.reserved import is_reserved
from gateway.paths import Segments
from gateway.policy import NO_FACTS
from gateway.policy.permissions import CREATE, LIST
from gateway.proxy.authorization.access import Access
from gateway.proxy.authorization.sidecars import is_folder_sidecar, subject_of

_PARENT = itemgetter(slice(None, -1))
_MAX_FOLDERS = 4096
# Other requests get the loop after about this many seconds. Expressions can make names costly.
_TURN = 0.01
_NAMES_PER_TURN = 2000


@dataclass(frozen=True, slots=True)
class _Folder:
    needs_facts: bool
    filtered: bool
    own_uploads: frozenset[str]


class EntryFilter:
    """`known` are the paths that the caller named, which with their ancestors are no secret."""

    def __init__(self, access: Access, *known: Segments) -> None:
        self._access = access
        self._known = {path[:length] for path in known for length in range(len(path) + 1)}
        self._named = frozenset(known)
        self._folders: dict[Segments, _Folder | None] = {}
        self._turn = 1 if access.view.searches else _NAMES_PER_TURN

    async def paths(self, paths: Sequence[Segments]) -> list[bool]:
        keep: list[bool] = []
        for parent, group in groupby(paths, _PARENT):
            siblings = list(group)
            if parent in self._known and self._known.issuperset(siblings):
                keep += [True] * len(siblings)
                continue
            shown = await self.names(parent, [path[-1] if path else "" for path in siblings])
            if parent in self._known and parent not in self._named:
                shown = [
                    ok or path in self._known for ok, path in zip(shown, siblings, strict=True)
                ]
            elif not parent and () in siblings:
                shown[siblings.index(())] = True
            keep += shown
        return keep

    async def names(self, parent: Segments, names: Sequence[str]) -> list[bool]:
        keep: list[bool] = []
        while len(keep) < len(names):
            if keep:
                await asyncio.sleep(0)
            some, began = names[len(keep) : len(keep) + self._turn], thread_time()
            keep += await self._judge(parent, some)
            fitting = len(some) * _TURN / max(thread_time() - began, 1e-6)
            self._turn = max(1, int(min(fitting, 8 * self._turn, _NAMES_PER_TURN)))
        return keep

    async def _judge(self, parent: Segments, names: Sequence[str]) -> list[bool]:
        folder = await self._folder(parent)
        if folder is None:
            return [False] * len(names)
        keep = await self._by_policy(parent, folder, names)
        dotted = "/." in "/" + "/".join(names)
        if folder.filtered and dotted:
            await self._hide_sidecars(parent, folder, names, keep)
        misread = self._access.misread(parent, names)
        if misread or folder.own_uploads:
            for index, name in enumerate(names):
                if name in (misread if keep[index] else folder.own_uploads):
                    keep[index] = (await self._access.verdict((*parent, name), LIST)).visible
        if dotted:
            keep = [ok and not is_reserved(name) for ok, name in zip(keep, names, strict=True)]
        return keep

    async def _by_policy(
        self, parent: Segments, folder: _Folder, names: Sequence[str]
    ) -> list[bool]:
        access, scope = self._access, self._access.scope
        facts = await access.facts_in(parent, names) if folder.needs_facts else None
        keep = access.view.visible_in(parent, names, facts)
        if scope is not None and not scope.permissions(parent) & LIST:
            keep = [ok and scope.shows((*parent, n)) for ok, n in zip(keep, names, strict=True)]
        return keep

    async def _hide_sidecars(
        self, parent: Segments, folder: _Folder, names: Sequence[str], keep: list[bool]
    ) -> None:
        subjects: dict[int, str] = {}
        for index, name in enumerate(names):
            if is_folder_sidecar(name):
                keep[index] = keep[index] and await self._access.hides_nothing(parent)
            elif keep[index] and (subject := subject_of(name)):
                subjects[index] = subject
        if subjects:
            shown = await self.names(parent, list(subjects.values()))
            for index, ok in zip(subjects, shown, strict=True):
                keep[index] = ok

    async def _folder(self, path: Segments) -> _Folder | None:
        """None if the folder itself is hidden, since an entry's path would name it."""
        if path not in self._folders:
            if len(self._folders) >= _MAX_FOLDERS:
                self._folders.clear()
            reachable = path in self._known or (await self.names(path[:-1], path[-1:]))[0]
            self._folders[path] = await self._describe(path) if reachable else None
        return self._folders[path]

    async def _describe(self, path: Segments) -> _Folder:
        access, view = self._access, self._access.view
        filtered = not access.shows_all(path, 1)
        own: frozenset[str] = frozenset()
        if filtered and path in self._named and self._is_drop_box(path):
            own = await access.store.leases.windows(path, access.creator)
        return _Folder(filtered and view.varies_below(path, 1), filtered, own)

    def _is_drop_box(self, path: Segments) -> bool:
        verdicts = (self._access.judge(p, (NO_FACTS,)) for p in (path, (*path, "a")))
        return any(verdict.allowed & (CREATE | LIST) == CREATE for verdict in verdicts)
