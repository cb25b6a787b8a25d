"""Content arrives at the destination of a COPY or MOVE, where something may be in its way."""

from collections.abc import Awaitable, Callable

from gateway.dav.traits import Trait
from gateway.paths import fold_path
from gateway.proxy.checks.if_header import backend_tokens
from gateway.proxy.methods.discard import Discard, Leaving, is_kept
from gateway.proxy.request import RoutedRequest
from gateway.refusals import NothingDone, Refusal
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind
from gateway.upstream.relocation import remove, succeeded

# Asks the backend for the COPY or MOVE. It is told whether the destination has been freed.
Arrive = Callable[[bool], Awaitable[Reply]]


class Placing:
    """`replaced` is what is at the destination, if anything is or may be."""

    def __init__(
        self, request: RoutedRequest, replaced: Leaving | None, arriving: Kind | None
    ) -> None:
        self._request, self._replaced, self._arriving = request, replaced, arriving
        kept = replaced is not None and is_kept(request, replaced)
        self._discard = Discard(request, replaced) if replaced and kept else None

    async def place(self, arrive: Arrive, ticket: int | None) -> Reply:
        replaced = self._replaced
        if replaced is None:
            return await arrive(False)
        backend = self._request.backend_at(replaced.path)
        tokens = backend_tokens(self._request, backend.mount, replaced.path)
        if self._discard is not None:
            return await self._after_discarding(self._discard, replaced, arrive, ticket, tokens)
        if not backend.mount.profile.supplied.copies or self._may_be_source(replaced):
            return await arrive(False)
        if Kind.FOLDER not in (replaced.kind, self._arriving):
            # Nearly every server replaces a file by a file, and in one step. Subversion will not.
            if (reply := await arrive(False)).status != 409:
                return reply
            reply.close()
            self._discard = Discard(self._request, replaced)
            return await self._after_discarding(self._discard, replaced, arrive, ticket, tokens)
        is_folder = replaced.kind is Kind.FOLDER
        reply = await remove(backend, replaced.path, is_folder=is_folder, headers=tokens)
        if not succeeded(reply):
            return reply
        reply.close()
        return await arrive(True)

    async def _after_discarding(
        self, discard: Discard, replaced: Leaving, arrive: Arrive, ticket: int | None, tokens: str
    ) -> Reply:
        # A lock of the backend's would end with a move, and the If header would then be false.
        locked = tokens or (
            "If" in self._request.headers and not self._gateway_keeps_locks(replaced)
        )
        stays = self._may_be_source(replaced) or (
            locked and replaced.kind is self._arriving is Kind.FILE
        )
        reply = await discard.begin(ticket, "" if stays else tokens, "COPY" if stays else "MOVE")
        if reply.status in (207, 423, 424):
            return reply
        reply.close()
        if not succeeded(reply):
            raise (
                discard.failure(reply)
                if reply.status >= 502
                else NothingDone.of(discard.failure(reply))
            )
        try:
            reply = await arrive(not stays)
        except Refusal:
            discard.note()  # the new content may yet land, so the old cannot go back
            raise
        if succeeded(reply) or reply.status in (202, 207, 502, 503, 504):
            discard.note()
        else:
            await discard.undo()
        return reply

    async def finish(self) -> None:
        """Once the write is done."""
        if self._discard is not None:
            await self._discard.finish()

    def _gateway_keeps_locks(self, replaced: Leaving) -> bool:
        return self._request.backend_at(replaced.path).mount.profile.supplied.locks

    def _may_be_source(self, replaced: Leaving) -> bool:
        """In a rename that only changes letter case or Unicode form."""
        request = self._request
        source, mount = request.backend.mount, request.backend_at(replaced.path).mount
        ends = (
            source.prefixes.to_backend(request.target.path),
            mount.prefixes.to_backend(replaced.path),
        )
        if request.spans_backends or fold_path(ends[0]) != fold_path(ends[1]):
            return False
        return (
            Trait.FOLDS_CASE in mount.profile.possible
            or not "".join(ends[0]).isascii()
            or not "".join(ends[1]).isascii()
        )
