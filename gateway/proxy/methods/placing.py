"""Content arrives at the destination of a COPY or MOVE, where something may be in its way.

What is in the way is replaced by the backend where that can be trusted to. Otherwise it is renamed
first, to the trash or to a reserved name, so that it can go back if nothing arrives.
"""

import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress

from gateway.dav.reserved import staging_beside
from gateway.dav.traits import Trait
from gateway.paths import Segments, fold_path, show
from gateway.proxy.checks.if_header import backend_tokens
from gateway.proxy.methods.discard import Discard, Leaving, is_kept
from gateway.proxy.request import RoutedRequest
from gateway.refusals import NothingDone, Reason, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind, what_is_at
from gateway.upstream.relocation import MAY_YET_HAPPEN, relocate, remove, succeeded

log = logging.getLogger(__name__)

# Asks the backend for the COPY or MOVE. It is told whether the destination has been freed.
Arrive = Callable[[bool], Awaitable[Reply]]


class Placing:
    """`replaced` is what is at the destination, if anything is known to be."""

    def __init__(
        self, request: RoutedRequest, replaced: Leaving | None, arriving: Kind | None
    ) -> None:
        self._request, self._replaced, self._arriving = request, replaced, arriving
        self._path = request.paths[1]
        self._backend = request.backend_at(self._path)
        kept = replaced is not None and is_kept(request, replaced)
        self._discard = Discard(request, replaced) if replaced and kept else None

    async def place(self, arrive: Arrive, ticket: int | None) -> Reply:
        replaced, profile = self._replaced, self._backend.mount.profile
        if replaced is not None and self._discard is not None:
            return await self._after_discarding(self._discard, replaced, arrive, ticket)
        if replaced is None or not profile.supplied.copies or self._may_be_source():
            return await arrive(False)
        if Trait.MERGES in profile.possible and Kind.FOLDER in (replaced.kind, self._arriving):
            return await self._after_renaming(replaced.kind, arrive)
        if (reply := await arrive(False)).status != 409:
            return reply
        # nginx puts no file in a folder's place, and Subversion removes a file and then stops.
        reply.close()
        kind = await what_is_at(self._backend, self._path)
        return await (arrive(True) if kind is Kind.MISSING else self._after_renaming(kind, arrive))

    async def finish(self) -> None:
        """Once the write is done."""
        if self._discard is not None:
            await self._discard.finish()

    async def _after_discarding(
        self, discard: Discard, replaced: Leaving, arrive: Arrive, ticket: int | None
    ) -> Reply:
        # A lock of the backend's would end with a move, and the If header would then be false.
        locked = "If" in self._request.headers and not self._backend.mount.profile.supplied.locks
        stays = self._may_be_source() or (locked and replaced.kind is self._arriving is Kind.FILE)
        try:
            reply = await discard.begin(
                ticket, *(("", "COPY") if stays else (self._tokens(), "MOVE"))
            )
            if reply.status in (207, 423, 424):
                return reply
            reply.close()
            if not succeeded(reply):
                failure = discard.failure(reply)
                raise failure if reply.status in MAY_YET_HAPPEN else NothingDone.of(failure)
        except Refusal as refusal:
            if isinstance(refusal, NothingDone) or stays or await discard.undo():
                raise NothingDone.of(refusal) from None
            raise self._with_whereabouts(refusal, "may be") from None
        discard.note()
        return await self._arrive_or_undo(discard, arrive, stays=stays)

    async def _arrive_or_undo(self, discard: Discard, arrive: Arrive, *, stays: bool) -> Reply:
        # Where the path was freed, a request that lands late finds it taken again, and fails.
        try:
            reply = await arrive(not stays)
        except Refusal as refusal:
            if stays or await discard.undo():
                raise
            raise self._with_whereabouts(refusal) from None
        if succeeded(reply) or reply.status == 207 or (stays and reply.status in MAY_YET_HAPPEN):
            return reply
        if await discard.undo() or stays:
            return reply
        reply.close()
        raise self._with_whereabouts(
            Refusal(Reason.BACKEND_BROKEN, f"The file server answered {reply.status}.")
        )

    def _with_whereabouts(self, refusal: Refusal, verb: str = "is") -> Refusal:
        told = f"What was at {self._request.urls.show(self._path)} {verb} in the trash."
        detail = f"{refusal.detail or refusal}; {told}"
        return Refusal(
            refusal.reason,
            f"{refusal.message} {told}".strip(),
            detail=detail,
            status=refusal.status,
        )

    async def _after_renaming(self, kind: Kind, arrive: Arrive) -> Reply:
        backend, aside, is_folder = self._backend, staging_beside(self._path), kind is Kind.FOLDER
        try:
            reply = await relocate(
                backend, "MOVE", self._path, aside, is_folder=is_folder, headers=self._tokens()
            )
            if succeeded(reply):
                reply.close()
                reply = await arrive(True)
        except Refusal:
            await self._put_back(aside, is_folder)
            raise
        if not succeeded(reply):
            await self._put_back(aside, is_folder)
            return reply
        staging = self._request.services.store.staging
        await staging.add(aside)  # only now may a sweep take it
        with suppress(Refusal), await remove(backend, aside, is_folder=is_folder) as removal:
            if succeeded(removal):
                await staging.remove(aside)
        return reply

    async def _put_back(self, aside: Segments, is_folder: bool) -> None:
        backend = self._backend
        with suppress(Refusal):
            if await what_is_at(backend, aside) is Kind.MISSING:
                return
            if await what_is_at(backend, self._path) is Kind.MISSING:
                with await relocate(
                    backend, "MOVE", aside, self._path, is_folder=is_folder
                ) as reply:
                    if succeeded(reply):
                        return
        log.error("What was at %r may be at %r on the backend", show(self._path), show(aside))

    def _tokens(self) -> str:
        return backend_tokens(self._request, self._backend.mount, self._path)

    def _may_be_source(self) -> bool:
        """In a rename that only changes letter case or Unicode form."""
        request, mount = self._request, self._backend.mount
        source = request.backend.mount.prefixes.to_backend(request.target.path)
        target = mount.prefixes.to_backend(self._path)
        if request.spans_backends or fold_path(source) != fold_path(target):
            return False
        return mount.profile.folds_case is not False or not "".join(source + target).isascii()
