"""COPY and MOVE that no one backend can do, so that the bytes pass through the gateway.

    copy to a reserved name and verify ─▶ rename into place ─▶ remove the source if it is unchanged

Invariant: at every moment the content is whole at the source, at the destination, or at both, and a
failure says which.
"""

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from gateway.dav.locks import Lock, new_token
from gateway.dav.traits import Trait
from gateway.paths import Segments, show
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.if_header import backend_tokens
from gateway.proxy.checks.subtree import Need
from gateway.proxy.methods.discard import Discard, Leaving
from gateway.proxy.methods.placing import Placing
from gateway.proxy.methods.tree_copy import TreeCopy
from gateway.proxy.request import RoutedRequest
from gateway.refusals import NothingDone, Reason, Refusal
from gateway.store.properties import PropertyRecord
from gateway.tracking import properties
from gateway.upstream.copying import failure
from gateway.upstream.pool import Reply
from gateway.upstream.probes import Kind
from gateway.upstream.relocation import MAY_YET_HAPPEN, relocate, remove, succeeded

_CLOSED_SECONDS = 120  # how long a gateway that dies leaves the source locked


class Crossing:
    def __init__(
        self, request: RoutedRequest, kind: Kind, needs: Sequence[Need], *, shallow: bool
    ) -> None:
        self._request, self._is_folder = request, kind is Kind.FOLDER
        self._source, self._target = request.paths
        self._copy = TreeCopy(request, kind, needs, shallow=shallow)
        self._to = request.backend_at(self._target)
        leaving = _leaving(request) if self._is_folder and request.method == "MOVE" else None
        self._discard = leaving and Discard(request, leaving)
        self._arrived = False

    async def run(
        self, placing: Placing, conditions: Conditions, ticket: int | None, *, overwrite: bool
    ) -> Reply:
        """Returns the answer to the rename, once all is done. Raises Refusal otherwise."""
        store, staging = self._request.services.store, self._copy.staging
        async with store.leases.hold(staging, "copy", exclusive=False):
            await store.staging.add(staging)
            try:
                await self._stage(conditions)
                reply = await self._place(placing, ticket, overwrite)
            except Refusal:
                await self._clear_up()
                raise
            await store.staging.remove(staging)
        self._arrived = True
        if self._request.method == "MOVE":
            await self._remove_source(ticket)
        return reply

    async def _stage(self, conditions: Conditions) -> None:
        try:
            await self._copy.run()
            await self._check_room()
        except Refusal as refusal:
            if refusal.status in (401, 403):  # the policy's, which names no entry
                raise NothingDone.of(refusal) from None
            where = (
                f"{self._show(self._source)} is as it was, and so is {self._show(self._target)}."
            )
            raise self._failed(
                refusal, f"{self._show(self._copy.at)} could not be copied", where, NothingDone
            ) from None
        try:
            await conditions.check()  # which may have changed in all this time
        except Refusal as refusal:
            raise NothingDone.of(refusal) from None

    async def _check_room(self) -> None:
        request, held = self._request, self._copy.properties
        if held:
            limits, store = request.services.settings.limits, request.services.store
            sizes = [
                len(PropertyRecord(self._target + k, request.payer, v).encode())
                for k, v in held.items()
            ]
            room = limits.user_properties - await store.properties.usage(request.payer)
            if max(sizes) > limits.file_properties or sum(sizes) > room:
                raise Refusal(Reason.OVER_QUOTA, "the gateway has no room for its properties")

    async def _place(self, placing: Placing, ticket: int | None, overwrite: bool) -> Reply:
        to, request = self._to, self._request

        async def arrive(freed: bool) -> Reply:
            path = self._target[:-1] if freed else self._target
            return await relocate(
                to,
                "MOVE",
                self._copy.staging,
                self._target,
                is_folder=self._is_folder,
                overwrite=overwrite and not freed,
                headers=backend_tokens(request, to.mount, path),
            )

        what, intact = (
            "The copy could not be put in its place",
            f"{self._show(self._source)} is as it was",
        )
        absent = f"{intact}, and no copy of it is at {self._show(self._target)}."
        unsure = f"{intact}. A whole copy may be at {self._show(self._target)}."
        try:
            reply = await placing.place(arrive, ticket)
        except NothingDone as refusal:
            raise self._failed(refusal, what, absent, NothingDone) from None
        except Refusal as refusal:
            raise self._failed(refusal, what, unsure) from None
        reply.close()
        if succeeded(reply):
            return reply
        cause = failure("the destination's server refused", reply)
        if reply.status in MAY_YET_HAPPEN:
            raise self._failed(cause, what, unsure)
        status = reply.status if reply.status in (412, 423) else None
        raise self._failed(cause, what, absent, NothingDone, status)

    async def _clear_up(self) -> None:
        """If this fails, a sweep does it."""
        staging = self._copy.staging
        with suppress(Refusal), await remove(self._to, staging, is_folder=self._is_folder) as reply:
            if succeeded(reply):
                await self._request.services.store.staging.remove(staging)

    async def _remove_source(self, ticket: int | None) -> None:
        request, source = self._request, self._source
        tokens = backend_tokens(request, request.backend.mount, source)
        what = "The source could not be removed"
        copy = "A copy of all that is listed" if self._is_folder else "A whole copy"
        copied = f"{copy} is at {self._show(self._target)}"
        where = f"{copied}, and {self._show(source)} is still there."
        try:
            async with self._closed_to_writers():
                if not await self._copy.source_is_unchanged():
                    raise failure("it was changed while it was being copied")
                where = f"{copied}. All or part of {self._show(source)} may be left."
                if self._discard:
                    reply = await self._discard.begin(ticket, tokens)
                else:
                    reply = await remove(
                        request.backend, source, is_folder=self._is_folder, headers=tokens
                    )
                reply.close()
            if not succeeded(reply):
                raise failure("the source's server refused", reply)
        except Refusal as refusal:
            raise self._failed(refusal, what, where) from None

    @asynccontextmanager
    async def _closed_to_writers(self) -> AsyncIterator[None]:
        """Or an upload between the last look and the DELETE would be lost. In an outage, the look
        must do."""
        table, now = self._request.services.store.locks, time.time()
        token, user = new_token(), self._request.record.user
        lock = Lock(
            token,
            self._source,
            self._is_folder,
            True,
            False,
            token,
            user,
            "",
            now,
            now + _CLOSED_SECONDS,
            True,
        )
        async with AsyncExitStack() as stack:
            with suppress(Refusal):
                await table.put(lambda: lock)
                stack.push_async_callback(table.end, [lock])
            yield

    async def finish(self, *, done: bool) -> None:
        """Once the write has ended, however."""
        if self._arrived:
            await self._carry_properties()
        if done and self._discard:
            await self._discard.finish()

    async def _carry_properties(self) -> None:
        """Those that the source's server kept. The store's own have followed the write."""
        request, store = self._request, self._request.services.store
        for inner, values in self._copy.properties.items():
            path = self._target + inner

            def edit(old: PropertyRecord, values: dict[str, str] = values) -> PropertyRecord:
                return old._replace(payer=request.payer, values={**values, **old.values})

            try:
                ticket = await store.journal.take([path], below=False)
                await properties.change(
                    store, ticket, path, request.access.spelling(path), request.quota, edit
                )
            except Refusal as refusal:
                request.record.detail = (
                    f"the properties of {show(path)} were not carried: {refusal.detail}"
                )

    def _show(self, path: Segments) -> str:
        return self._request.urls.show(path)

    def _failed(
        self,
        cause: Refusal,
        what: str,
        where: str,
        kind: type[Refusal] = Refusal,
        status: int | None = None,
    ) -> Refusal:
        why = cause.message.rstrip(".") or "a file server did not answer properly"
        message = f"{what}: {why[0].lower()}{why[1:]}. {where}"
        status = status or {413: 507, 503: 503, 507: 507}.get(cause.status)
        detail = f"{message} {cause.detail}" if cause.detail else message
        return kind(Reason.TRANSFER_FAILED, message, detail=detail, status=status)


def _leaving(request: RoutedRequest) -> Leaving | None:
    """A moved folder is set aside if its listings may have left something out."""
    profile = request.backend.mount.profile
    if not (profile.may_omit_dotfiles or Trait.HIDES_NAMES in profile.certain):
        return None
    doubt = "the backend may have files here that it does not list, and that were not copied"
    return Leaving(request.target.path, Kind.FOLDER, "moved", doubt)
