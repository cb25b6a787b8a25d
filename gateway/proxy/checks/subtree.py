"""Permissions on everything in a folder: by the policy's proof, or else by looking."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from typing import NamedTuple

from gateway.dav.history import RECYCLE_BINS
from gateway.dav.names import LOOKUP, check_names
from gateway.dav.traits import Trait
from gateway.listings.model import Child
from gateway.paths import MAX_DEPTH, Segments, fold, show
from gateway.policy import NO_FACTS, FileFacts
from gateway.policy.engine.carriage import End
from gateway.policy.permissions import DELETE, LIST, names
from gateway.proxy.authorization.access import Access, because
from gateway.proxy.authorization.rights import unowned
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.checks.dotfiles import Dotfiles
from gateway.proxy.request import AuthenticatedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import UNLISTABLE, read_index
from gateway.upstream.probes import Kind, children_of, kind_if_unlisted, what_is_at
from gateway.upstream.session import BackendSession

# On all that goes with a folder. To a client, one whose entries are hidden looks empty.
TO_REMOVE = DELETE | LIST

# For whatever is in the way and may not be named, so that a client cannot tell what it is.
HOLDS_PROTECTED = "You lack the permission to do this to something in the folder."
_REMEDY = (
    "if the backend lists them (see `davgate doctor --write`), or none needs protecting, set "
    "`hides_dotfiles: false` on the mount"
)


class Need(NamedTuple):
    """Permissions needed on each entry of the walked folder, as it would lie below `root`."""

    root: Segments
    permissions: int


async def require_below(
    request: AuthenticatedRequest, backend: BackendSession, folder: Segments, *needs: Need
) -> None:
    """Refuse unless every need holds for all that is in `folder`. Only the log names an entry."""
    walk = _Walk(request, backend, folder)
    async with aclosing(walk.doubtful_folders(needs)) as doubtful:
        async for _ in doubtful:
            detail = "the backend may not list dot-files, which a rule here could protect"
            raise walk.cannot_tell(f"{detail}; {_REMEDY}")
    _note_allowed(request.access, needs)


async def require_listed(
    request: AuthenticatedRequest, backend: BackendSession, folder: Segments, *needs: Need
) -> str | None:
    """Like `require_below`, for what PROPFIND or else a folder's page lists.

    Returns a sentence for the log if a dot-file that is not listed might be protected.
    """
    walk = _Walk(request, backend, folder, reads_pages=True)
    doubtful = [inner async for inner in walk.doubtful_folders(needs)]
    _note_allowed(request.access, needs)
    if not doubtful:
        return None
    where = show(folder + doubtful[0])
    return f"the backend may not list the dot-files in {where}, which a rule could protect"


async def require_carried(
    request: AuthenticatedRequest, backend: BackendSession, source: Need, *destinations: Need
) -> None:
    """Like `require_below`, for a COPY or MOVE. Dot-files that are not listed may go along if the
    destination protects them as well as the source does."""
    walk, needs = _Walk(request, backend, source.root), (source, *destinations)
    if doubtful := [inner async for inner in walk.doubtful_folders(needs)]:
        dotfiles = Dotfiles(request, End(*source), [End(*n) for n in destinations], walk.count)
        async with aclosing(dotfiles.doubts(doubtful)) as doubts:
            async for path, obstacle, recorded in doubts:
                kind = await what_is_at(backend, source.root + path) if recorded else Kind.FOLDER
                if kind is Kind.FILE:
                    for need in needs:
                        await require_entries(request, need, path[:-1], {path[-1]: False})
                elif kind is not Kind.MISSING:
                    detail = (
                        f"the backend may not list the dot-files in {show(source.root + path)}, "
                        f"and {obstacle.why}; protect both places alike, or {_REMEDY}"
                    )
                    raise walk.cannot_tell(detail, obstacle.rule)
    _note_allowed(request.access, needs)


async def require_entries(
    request: AuthenticatedRequest, need: Need, inner: Segments, children: Mapping[str, bool]
) -> None:
    """Refuse unless `need` holds for these children of `inner` (name: is it a folder)."""
    access, wanted, parent = request.access, need.permissions, need.root + inner
    for name in sorted(access.misread(parent, list(children))):
        verdict = await access.verdict((*parent, name), wanted)
        if wanted & ~verdict.allowed:
            raise _lacking(access, wanted, (*parent, name), verdict)
    doubtful = []
    for name in children:
        verdict = access.judge((*parent, name), (NO_FACTS,))
        if wanted & (verdict.decisions[0].varies | ~verdict.allowed):
            doubtful.append((name, bool(wanted & verdict.decisions[0].varies)))
    if not doubtful:
        return
    facts: list[tuple[FileFacts, ...]] = [(NO_FACTS,)] * len(doubtful)
    if any(varies for _, varies in doubtful):
        facts = await access.facts_in(parent, [name for name, _ in doubtful])
    own = None
    for (name, _), files in zip(doubtful, facts, strict=True):
        verdict = access.judge((*parent, name), unowned(files) if children[name] else files)
        if wanted & verdict.window_would_add:
            own = own or await access.store.leases.windows(parent, access.creator)
            verdict = verdict.with_window() if name in own else verdict
        if wanted & ~verdict.allowed:
            raise _lacking(access, wanted, (*parent, name), verdict)


def _lacking(access: Access, wanted: int, path: Segments, verdict: Verdict) -> Refusal:
    access.note(path, wanted, verdict)
    missing = wanted & ~verdict.allowed
    detail = f"lacks {' and '.join(names(missing))} on {show(path)}"
    detail += because(verdict, missing & -missing)
    rule = verdict.grounds(missing & -missing)[1]
    return access.refusal(Reason.PROTECTED_CONTENT, HOLDS_PROTECTED, detail, rule)


def _note_allowed(access: Access, needs: Sequence[Need]) -> None:
    for need in needs:
        access.note_subtree(need.root, need.permissions, allowed=True)


class _Walk:
    def __init__(
        self,
        request: AuthenticatedRequest,
        backend: BackendSession,
        folder: Segments,
        *,
        reads_pages: bool = False,
    ) -> None:
        self._request = request
        self._access = request.access
        self._backend = backend
        self._folder = folder
        self._reads_pages = reads_pages
        self._limits = request.services.settings.limits
        self._seen = 0

    async def doubtful_folders(self, needs: Sequence[Need]) -> AsyncGenerator[Segments, None]:
        """Judge all that is listed, and yield each folder that may hide a protected dot-file."""
        access = self._access
        pending: list[Segments] = [()]
        while pending:
            inner = pending.pop()
            unproven = [n for n in needs if not access.proves(n.root + inner, n.permissions)]
            if unproven:
                pending += await self._visit(inner, unproven)
                if self._backend.mount.profile.may_omit_dotfiles and not all(
                    access.proves_dotted(need.root + inner, need.permissions) for need in unproven
                ):
                    yield inner

    async def _visit(self, inner: Segments, needs: Sequence[Need]) -> list[Segments]:
        """Judge the entries of one folder, and return the folders among them."""
        profile = self._backend.mount.profile
        if not (profile.dav or self._reads_pages):
            raise self.cannot_tell("the backend has no PROPFIND to list the folder with")
        if Trait.HIDES_NAMES in profile.certain:
            raise self.cannot_tell("the backend leaves some names out of PROPFIND (`hides_names`)")
        folders: list[Segments] = []
        unseen = self._worth_asking_for(inner, needs)
        async with aclosing(self._children(self._folder + inner)) as batches:
            try:
                check_names(inner, profile.certain, LOOKUP)  # or another folder would be listed
                async for batch in batches:
                    self.count(len(batch), len(inner))
                    children = {child.name: child.is_folder for child in batch}
                    for name in children if unseen else ():
                        unseen.pop(fold(name), None)
                    for need in needs:
                        await require_entries(self._request, need, inner, children)
                    folders += [(*inner, child.name) for child in batch if child.is_folder]
                await self._ask_for(inner, sorted(unseen.values()))
            except Refusal as refusal:
                if refusal.reason not in (*UNLISTABLE, Reason.UNSAFE_NAME):
                    raise
                raise self.cannot_tell(f"{show(self._folder + inner)}: {refusal.detail}") from None
        return folders

    async def _children(self, folder: Segments) -> AsyncGenerator[Sequence[Child], None]:
        if self._backend.mount.profile.dav:
            async with aclosing(children_of(self._backend, folder)) as batches:
                async for batch in batches:
                    yield batch
        else:
            yield (await read_index(self._backend, folder, self._limits.index_size)).children

    def _worth_asking_for(self, inner: Segments, needs: Sequence[Need]) -> dict[str, str]:
        """The protected names that a server of unknown kind may hold unlisted, by their fold."""
        profile = self._backend.mount.profile
        if profile.dialect.known:
            return {}
        found = {
            name for need in needs for name in self._access.view.singled_out(need.root + inner)
        }
        if not inner and Trait.HIDES_NAMES in profile.possible:
            found.update(RECYCLE_BINS)
        return {fold(name): name for name in found}

    async def _ask_for(self, inner: Segments, unseen: Sequence[str]) -> None:
        self.count(len(unseen), len(inner))
        for name in unseen:
            path = (*self._folder, *inner, name)
            if await kind_if_unlisted(self._backend, path) is not Kind.MISSING:
                raise self.cannot_tell(f"the backend has {show(path)}, but does not list it")

    def count(self, entries: int, depth: int = 0) -> None:
        self._seen += entries
        if self._seen > self._limits.walk_entries or depth > MAX_DEPTH:
            message = "The folder is too large to check at once. Work on a part of it."
            detail = f"more than limits.walk_entries ({self._limits.walk_entries:,}), or too deep"
            raise self._access.refusal(Reason.WALK_TOO_LARGE, message, detail)

    def cannot_tell(self, detail: str, rule: str | None = None) -> Refusal:
        message = "The folder may contain something for which you lack this permission."
        return self._access.refusal(Reason.PROTECTED_CONTENT, message, detail, rule)
