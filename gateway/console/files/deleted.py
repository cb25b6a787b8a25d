"""The page of what was deleted in and below a folder."""

import asyncio
from collections.abc import AsyncGenerator, Sequence
from contextlib import aclosing
from typing import Any

from aiohttp import web

from gateway.console import backend_lookup
from gateway.console.files import frame
from gateway.console.files.offers import Offers
from gateway.console.files.trash_access import SeenItem, TrashAccess
from gateway.console.inputs import Fields, read_form
from gateway.console.request import ConsoleRequest
from gateway.memo import Memo
from gateway.paths import show
from gateway.policy.permissions import LIST
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.sharing import OPERATOR, RuleBook
from gateway.trash import catalogue, restoring
from gateway.trash.catalogue import TrashItem
from gateway.trash.folder import AT_ONCE, TrashEntry, TrashFolder
from gateway.trash.manifest import Description
from gateway.trash.state import widenings
from gateway.upstream.probes import Kind

PER_PAGE = 100
_REMEMBERED = 50_000


class _WouldWiden(Refusal):
    """The caller may say that they mean it."""


class DeletedFiles:
    def __init__(self) -> None:
        # A manifest never changes, and most are of no concern to the caller.
        self._descriptions: Memo[tuple[str, str], Description] = Memo(_REMEMBERED)

    async def serve(self, request: ConsoleRequest, query: Fields) -> web.StreamResponse:
        access, folder = request.access, request.target.path
        access.demand_visible(folder, await access.verdict(folder, LIST))
        if not Offers(request, folder).trash:
            raise access.absence(Reason.NOT_FOUND, "no trash is offered here to this caller")
        if await backend_lookup.kind(request, folder) is not Kind.FOLDER:
            raise access.missing(folder)
        judge = TrashAccess(request, await request.services.policies.latest())
        form = await read_form(request) if request.method == "POST" else {}
        restored = refusal = None
        if form:
            try:
                restored = _row(request, await self._restore(request, judge, form))
            except Refusal as refused:
                refusal = refused
        rows, before = list[dict[str, Any]](), query.get("before")
        entries = [pair for pair in await _entries(request) if not before or pair[1].id < before]
        async with aclosing(self._seen(request, judge, entries)) as seen:
            async for each in seen:
                rows.append(_row(request, each) | {"restorable": await judge.may_restore(each)})
                if len(rows) > PER_PAGE:
                    break
        last = rows[PER_PAGE - 1]["id"] if len(rows) > PER_PAGE else None
        values = {
            "rows": rows[:PER_PAGE],
            "older": last and frame.page_url(request, folder, True, view="deleted", before=last),
            "restored": restored,
            "widens": form["id"] if isinstance(refusal, _WouldWiden) else None,
        }
        return await frame.show(request, "deleted", values, refusal=refusal)

    async def _seen(
        self,
        request: ConsoleRequest,
        judge: TrashAccess,
        entries: Sequence[tuple[TrashFolder, TrashEntry]],
    ) -> AsyncGenerator[SeenItem, None]:
        async def see(trash: TrashFolder, entry: TrashEntry) -> SeenItem | None:
            mount = trash.backend.mount
            found = self._descriptions.get((mount.label, entry.id)) or await trash.description(
                entry
            )
            if found is None:
                return None
            self._descriptions.keep((mount.label, entry.id), found)
            if not catalogue.belongs_to(mount, found, request.services.mounts):
                return None
            return await judge.see(TrashItem(trash, entry, found))

        for start in range(0, len(entries), AT_ONCE):
            looks = [see(*pair) for pair in entries[start : start + AT_ONCE]]
            for result in await asyncio.gather(*looks, return_exceptions=True):
                if isinstance(result, SeenItem):
                    yield result
                elif result is not None and not _has_gone(result):
                    raise result

    async def _restore(self, request: ConsoleRequest, judge: TrashAccess, form: Fields) -> SeenItem:
        record, store = request.record, request.store
        record.action = "trash_restore"
        named = [pair for pair in await _entries(request) if pair[1].id == form.get("id")]
        found = [each async for each in self._seen(request, judge, named)]
        if not found:
            raise Refusal(Reason.NOT_FOUND, "This is no longer among the deleted files.")
        seen, change = found[0], dict[str, Any]()
        record.path, record.mount = show(seen.path), seen.item.folder.backend.mount.label
        try:
            await judge.require_restore(seen)
            wider = await _accepts_wider(request, judge, seen, "wider" in form)
            author = request.me.name or ""
            book = RuleBook(store, request.services.policies, OPERATOR, author, change.update)
            minds_case = request.policy.options.case == "sensitive"
            await restoring.restore(store, book, seen.item, minds_case=minds_case, wider=wider)
        except Mistake as mistake:  # whose words are for an operator
            message = "It could not be restored. Try again, or ask an admin."
            raise Refusal(Reason.CONFLICT, message, detail=mistake.message) from None
        except Refusal as refusal:
            if type(refusal) is Refusal and refusal.reason is Reason.CONFLICT:  # with a full path
                refusal.detail = refusal.message
                refusal.message = "Something else is in its place. Rename or move that first."
            raise
        record.change = {"trash_restored": seen.item.entry.id, **change}
        return seen


def _has_gone(fault: BaseException) -> bool:
    """It was restored or purged after the trash was listed."""
    return isinstance(fault, Refusal) and fault.reason is Reason.TRASH_FAILED


async def _accepts_wider(
    request: ConsoleRequest, judge: TrashAccess, seen: SeenItem, confirmed: bool
) -> bool:
    causes = await widenings(
        request.store, seen.state, seen.path, seen.item.time, request.access.spelling(seen.path)
    )
    if not causes:
        return False
    message = "Its folder has been shared since it was deleted, so more people may see it."
    detail = f"it would be opened by {', '.join(causes[:5])}"
    if not await judge.may_widen(seen):
        raise Refusal(Reason.NOT_PERMITTED, f"{message} Ask an admin to restore it.", detail=detail)
    if not confirmed:
        raise _WouldWiden(Reason.CONFLICT, message, detail=detail)
    return True


async def _entries(request: ConsoleRequest) -> list[tuple[TrashFolder, TrashEntry]]:
    """Of the mounts that reach into the folder, newest first."""
    mounts, folder, found = request.services.mounts, request.target.path, []
    for mount in Offers(request, folder).trash:
        backend = request.access.backend(mount)
        for trash in await catalogue.trashes_of(mount, mounts, request.store, backend):
            whole = (each for each in await trash.entries() if each.kind is not Kind.MISSING)
            found += [(trash, entry) for entry in whole if not entry.remainder]
    return sorted(found, key=lambda pair: pair[1].id, reverse=True)


def _row(request: ConsoleRequest, seen: SeenItem) -> dict[str, Any]:
    fields, path = seen.item.as_fields(), seen.path
    return {name: fields[name] for name in ("id", "who", "when", "cause", "expires", "folder")} | {
        "name": path[-1],
        "within": "/".join(path[len(request.target.path) : -1]),
        "page": request.urls.page(path, seen.is_folder),
    }
