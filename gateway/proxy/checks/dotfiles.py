"""Whether the dot-files that a backend does not list may go along with a copied or moved folder.

The policy's proof needs their owners and marks. The store knows the dot-files that have any of
their own. All others have those of an unrecorded child of their folder.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Sequence
from typing import NamedTuple

from gateway.paths import Segments, fold_path
from gateway.policy import FileFacts
from gateway.policy.engine.carriage import Carriage, End, Obstacle, Unseen
from gateway.proxy.request import AuthenticatedRequest

_UNRECORDED = ""  # no file has this name
_UNJUDGED = (
    "a path is beyond the caller's key, or the backend may interpret it as old versions or trash"
)


class DotfileDoubt(NamedTuple):
    path: Segments  # below the source
    obstacle: Obstacle
    recorded: bool  # about the dot-file at `path`, rather than about all those in that folder


class _Folder(NamedTuple):
    inner: Segments
    sources: Sequence[End]
    destinations: Sequence[End]
    unseen: Unseen


class Dotfiles:
    def __init__(
        self,
        request: AuthenticatedRequest,
        source: End,
        destinations: Sequence[End],
        count: Callable[[int], None],
    ) -> None:
        """`count` is told how many recorded entries are read, and may refuse."""
        self._access = request.access
        self._uses_files = request.policy.uses_files
        self._carriage = Carriage(request.policy, request.access.view.requester)
        self._source, self._destinations, self._count = source, destinations, count

    async def doubts(self, folders: Iterable[Segments]) -> AsyncGenerator[DotfileDoubt, None]:
        """What cannot be proved harmless in these folders, which are given below the source."""
        roots = self._read([self._source], ()), self._read(self._destinations, ())
        published, occupied = await self._awaiting(roots[1])
        proved: dict[Segments, list[_Folder]] = defaultdict(list)
        for inner in folders:
            ends = self._read([self._source], inner), self._read(self._destinations, inner)
            if not all((*roots, *ends)):
                yield DotfileDoubt(inner, Obstacle(None, _UNJUDGED), False)
                continue
            unseen = Unseen()
            if self._uses_files:
                here, there = [await self._unrecorded(e.folder for e in some) for some in ends]
                unseen = Unseen(here, _distinct((*there, *occupied)), published)
            if obstacle := self._carriage.obstacle(*ends, unseen):
                yield DotfileDoubt(inner, obstacle, False)
            for end in ends[0]:
                proved[fold_path(end.folder)].append(_Folder(inner, *ends, unseen))
        async for path, dot, facts in self._recorded(roots[0]):
            for inner, sources, destinations, unseen in proved.get(fold_path(path[:dot]), ()):
                own = unseen._replace(source=facts)
                if obstacle := self._carriage.obstacle(sources, destinations, own):
                    yield DotfileDoubt(inner + path[dot:], obstacle, True)

    def _read(self, ends: Sequence[End], inner: Segments) -> list[End]:
        """Every reading of `inner` below each of `ends`. Empty if one cannot be judged."""
        found = []
        for root, permissions in ends:
            paths = self._access.plain_readings(root + inner, permissions)
            if not paths:
                return []
            found += [End(path, permissions) for path in paths]
        return found

    async def _awaiting(self, roots: Sequence[End]) -> tuple[bool, tuple[FileFacts, ...]]:
        """Whether the destination is public, and the facts of the dot-files recorded there."""
        if not self._uses_files:
            return False, ()
        # A mark on the destination itself may go, and uncover that of its parent.
        around = await self._unrecorded(at for root, _ in roots for at in (root, root[:-1]))
        occupied = [file async for _, _, facts in self._recorded(roots) for file in facts]
        return any(file.visibility == "public" for file in around), _distinct(occupied)

    async def _unrecorded(self, folders: Iterable[Segments]) -> tuple[FileFacts, ...]:
        found = [await self._access.facts_in(folder, [_UNRECORDED]) for folder in folders]
        return _distinct(file for (facts,) in found for file in facts)

    async def _recorded(
        self, roots: Sequence[End]
    ) -> AsyncIterator[tuple[Segments, int, tuple[FileFacts, ...]]]:
        """Each recorded path that leads through a dot-name, the index of the first such name, and
        the facts of what may be at or below it."""
        for root, _ in roots if self._uses_files else ():
            for aspect in "owners", "marks":
                async for page in self._access.store.files.below(aspect, root):
                    by_parent: dict[Segments, dict[str, bool]] = defaultdict(dict)
                    for entry in page:
                        if _first_dot(entry.path, len(root)) is not None:
                            names, name = by_parent[entry.path[:-1]], entry.path[-1]
                            names[name] = names.get(name) or entry.deep or aspect == "marks"
                    for parent, names in by_parent.items():
                        self._count(len(names))
                        found = await self._access.facts_in(parent, list(names))
                        for (name, inherited), facts in zip(names.items(), found, strict=True):
                            path = (*parent, name)
                            below = await self._unrecorded([path] if inherited else [])
                            yield path, _first_dot(path, len(root)) or 0, _distinct(facts + below)


def _first_dot(path: Segments, start: int) -> int | None:
    return next((at for at in range(start, len(path)) if path[at].startswith(".")), None)


def _distinct(files: Iterable[FileFacts]) -> tuple[FileFacts, ...]:
    return tuple(dict.fromkeys(files))
