"""Copies a file or folder entry by entry, to a reserved name beside its destination.

Only what is listed is copied, and each entry is judged at both ends as its turn comes.
"""

from collections import Counter
from collections.abc import AsyncIterator, Sequence
from hashlib import sha256

from gateway.dav import names
from gateway.dav.properties import LENGTH, is_dead, text_of
from gateway.dav.reserved import is_reserved, staging_beside
from gateway.dav.traits import Trait
from gateway.dav.validators import parse_size
from gateway.listings.model import Child
from gateway.paths import MAX_DEPTH, Segments, composed, fold, show
from gateway.proxy.checks.reservation import other_new_names
from gateway.proxy.checks.spelling import check_spelling
from gateway.proxy.checks.subtree import Need, require_entries
from gateway.proxy.request import RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.copying import Place, copy_file, failure
from gateway.upstream.folders import list_by_propfind, read_index
from gateway.upstream.probes import Kind
from gateway.upstream.relocation import make_folder, succeeded
from gateway.upstream.session import BackendSession
from gateway.upstream.versions import outlast_second, properties_of, see

_PROPERTIES_HELD = 16 * 1024 * 1024  # characters


class TreeCopy:
    """`needs` are the permissions at the source, and then at each reading of the destination."""

    def __init__(
        self, request: RoutedRequest, kind: Kind, needs: Sequence[Need], *, shallow: bool
    ) -> None:
        self._request, self._needs, self._shallow = request, needs, shallow
        self._source, self._target = request.paths
        self._is_folder = kind is Kind.FOLDER
        self._from, self._to = request.backend, request.backend_at(self._target)
        self._limit = request.services.settings.limits.index_size
        self._fingerprint = 0
        self._room = _PROPERTIES_HELD
        self.staging = staging_beside(self._target)
        self.at: Segments = self._source  # the entry that is being worked on
        # The dead properties that the source's server keeps, by their paths below the source.
        self.properties: dict[Segments, dict[str, str]] = {}

    async def run(self) -> None:
        """Raises Refusal. When it returns, every file has been read back."""
        if not self._is_folder:
            if self._request.method == "MOVE":
                self._fingerprint = await self._top_fingerprint(settled=True)
            await self._copy_file((), None)
            return
        await self._copy_folder(())
        async for inner, children in self._walk():
            self.at = self._source + inner
            for need in self._needs:
                await require_entries(
                    self._request, need, inner, {c.name: c.is_folder for c in children}
                )
            for child in children:
                self.at = (*self._source, *inner, child.name)
                await self._check_name((*inner, child.name))
                if child.is_folder:
                    await self._copy_folder((*inner, child.name))
                else:
                    await self._copy_file((*inner, child.name), child.length)
            self.at = self._source + inner
            await self._compare_names(inner, children)
            self._fingerprint += _fingerprint(inner, children)

    async def source_is_unchanged(self) -> bool:
        """For a MOVE."""
        if not self._is_folder:
            return self._fingerprint == await self._top_fingerprint(settled=False)
        return self._fingerprint == sum([_fingerprint(*each) async for each in self._walk()])

    async def _top_fingerprint(self, *, settled: bool) -> int:
        seen = await see(self._from, self._source)
        if settled and seen.fresh:
            await outlast_second(self._from, self._source)
            seen = await see(self._from, self._source)
        version = seen.version
        return hash(
            version and (tuple(tag.removeprefix("W/") for tag in version.tags), *version[1:])
        )

    async def _walk(self) -> AsyncIterator[tuple[Segments, list[Child]]]:
        pending: list[Segments] = [] if self._shallow else [()]
        while pending:
            inner = pending.pop()
            if len(self._target) + len(inner) >= MAX_DEPTH:  # a link may lead to its own folder
                raise failure("it is nested too deep")
            children = await self._children(self._from, self._source + inner)
            yield inner, children
            pending += [(*inner, child.name) for child in children if child.is_folder]

    async def _children(self, backend: BackendSession, folder: Segments) -> list[Child]:
        if backend.mount.profile.dav:
            children = await list_by_propfind(backend, folder, self._limit, details=True)
        else:
            children = (await read_index(backend, folder, self._limit)).children
        return [child for child in children if not is_reserved(child.name)]

    async def _check_name(self, inner: Segments) -> None:
        request, mount, name = self._request, self._to.mount, inner[-1]
        await check_spelling(request, self._from, self._source + inner, names.LOOKUP)
        if names.CONTROL.search(name):
            raise failure("a new name may not contain a control character")
        names.check_names((name,), mount.profile.certain, names.NEW_NAME)
        others = other_new_names(request, mount, self.staging + inner, names.NEW_NAME)
        if any(map(is_reserved, (each[-1] for each in others if len(each) > len(self.staging)))):
            raise failure("the destination's server may interpret this name as a reserved one")

    async def _copy_folder(self, inner: Segments) -> None:
        with await make_folder(self._to, self.staging + inner) as reply:
            if not succeeded(reply):
                raise failure("the destination's server did not make the folder", reply)
        await self._read_properties(inner, is_folder=True)

    async def _copy_file(self, inner: Segments, length: int | None) -> None:
        request, source = self._request, self._source + inner

        async def confirm() -> None:
            """A private file may have arrived at the path since it was judged."""
            if request.policy.uses_files:
                await request.access.require(source, self._needs[0].permissions)

        if self._from.mount.profile.dav and length is None:
            listed = text_of((await properties_of(self._from, source, False)).get(LENGTH, ""))
            length = parse_size(listed)
        places = Place(self._from, source), Place(self._to, self.staging + inner)
        await copy_file(*places, length, settled=request.method == "MOVE", confirm=confirm)
        await self._read_properties(inner, is_folder=False)

    async def _read_properties(self, inner: Segments, *, is_folder: bool) -> None:
        profile, wanted = self._from.mount.profile, self._to.mount.settings.complete.properties
        if not (wanted and profile.dav) or Trait.DROPS_PROPERTIES in profile.certain:
            return
        found = await properties_of(self._from, self._source + inner, is_folder)
        if dead := {name: markup for name, markup in found.items() if is_dead(name)}:
            self.properties[inner] = dead
            self._room -= sum(map(len, dead.values()))
            if self._room < 0:
                raise Refusal(Reason.OVER_QUOTA, "there are too many properties to carry at once")

    async def _compare_names(self, inner: Segments, children: Sequence[Child]) -> None:
        """A server that changes names, or ignores case, may have made one file of two."""
        copies = await self._children(self._to, self.staging + inner)
        stored = set(composed(tuple(child.name for child in copies)))
        hides = self._to.mount.profile.may_omit_dotfiles
        sent = composed(tuple(child.name for child in children))
        lost = [name for name in sent if name not in stored and not (hides and name[0] == ".")]
        if lost:
            raise failure(
                f"the destination's server does not list {show((lost[0],))[1:]} by that name"
            )
        if _are_merged(children, copies):
            raise failure("the destination's server treats two of its names as one")


def _are_merged(children: Sequence[Child], copies: Sequence[Child]) -> bool:
    """Of names that differ only in case or Unicode form. Unlisted ones cannot be counted."""
    sent, stored = (Counter(fold(child.name) for child in some) for some in (children, copies))
    return any(count > max(1, stored[name]) for name, count in sent.items())


def _fingerprint(inner: Segments, children: Sequence[Child]) -> int:
    """A sum, so that the order of a listing does not matter."""
    seen = ((inner, c.name, c.is_folder or (c.length, c.modified)) for c in children)
    return sum(int.from_bytes(sha256(ascii(each).encode()).digest()) for each in seen)
