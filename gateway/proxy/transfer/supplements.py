"""Adds what the gateway keeps, and what the backend leaves out, to one PROPFIND answer."""

import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import compress, islice
from typing import Self

from gateway.dav.properties import LOCK_DISCOVERY, Wanted
from gateway.dav.validators import write_date
from gateway.listings.completion import Completer, Supplement, Terms
from gateway.listings.elements import Alike, Edit, Envelope
from gateway.listings.multistatus import MultistatusFilter
from gateway.paths import Segments
from gateway.proxy.request import RoutedRequest
from gateway.refusals import Refusal
from gateway.store.properties import PropertyRecords
from gateway.upstream.pool import Reply

_MOST_FRESH = 1000


class Supplements:
    """The store is asked once for each folder. In an outage, the listing goes on without it."""

    def __init__(self, request: RoutedRequest, wanted: Wanted, depth: str) -> None:
        self._request, self._wanted, self._depth = request, wanted, depth
        self._store, self._mount = request.services.store, request.backend.mount
        self._stored = self._mount.settings.complete.properties and self._store.properties.in_use
        self._outage = False
        self._has_locks = False
        self._listings: dict[Segments, PropertyRecords] = {}  # by folder
        self._completer: Completer | None = None

    @classmethod
    async def fetch(cls, request: RoutedRequest, wanted: Wanted, depth: str) -> Self | None:
        """None if there is nothing to add."""
        self, path = cls(request, wanted, depth), request.target.path
        supplied, locks = self._mount.profile.supplied, self._store.locks
        if wanted.has(LOCK_DISCOVERY):
            if supplied.locks:
                await locks.catch_up()
            self._has_locks = any(not each.at_backend for each in locks.around(path))
        await self._load(path)
        stored = self._stored and (depth == "infinity" or bool(self._listings[path]))
        return self if stored or self._has_locks or supplied.locks or supplied.repairs else None

    async def _load(self, folder: Segments) -> None:
        if not self._stored or folder in self._listings:
            return
        properties, spelling = self._store.properties, self._request.access.spelling(folder)
        self._stored, self._outage = False, True
        with suppress(Refusal):
            one = self._depth == "0"
            fetch = (
                properties.at([folder], spelling) if one else properties.of_folder(folder, spelling)
            )
            self._listings[folder] = await fetch
            self._stored, self._outage = True, False

    def _folder_of(self, path: Segments) -> Segments:
        own = self._request.target.path
        return own if len(path) <= len(own) + 1 else path[:-1]

    async def editor(
        self, reply: Reply, xml: MultistatusFilter, paths: Sequence[Segments], keep: Sequence[bool]
    ) -> Edit | None:
        """For the next batch of entries."""
        if not paths:
            return None
        if self._stored and self._depth == "infinity":
            folders = {self._folder_of(path) for path in compress(paths, keep)}
            own = self._request.target.path
            self._listings = {f: self._listings[f] for f in self._listings.keys() & {own, *folders}}
            for folder in folders:
                await self._load(folder)
        if self._completer is None:
            supplied, now = self._mount.profile.supplied, time.time()
            locks, unknown = supplied.locks or self._has_locks, 503 if self._outage else 404
            terms = Terms(self._wanted, locks, supplied.repairs, unknown)
            date = reply.headers.get("Date") or write_date(int(now))
            self._completer = Completer(terms, now, date, self._request.urls)
        return partial(self._edit, self._completer, xml.envelope)

    def _edit(self, completer: Completer, envelope: Envelope, alike: Alike) -> Iterable[str]:
        anything = self._has_locks or any(self._listings.values())
        return completer.complete_all(
            envelope, alike, [*map(self._kept, alike.paths)] if anything else ()
        )

    def _kept(self, path: Segments) -> Supplement | None:
        kept = None
        if listing := self._listings.get(self._folder_of(path)):
            record = listing.record(path)
            kept = None if record is None else Supplement(record.values, record.set_time)
        if self._has_locks:
            locks = [each for each in self._store.locks.covering(path) if not each.at_backend]
            kept = (kept or Supplement())._replace(locks=locks) if locks else kept
        return kept

    async def before_sending(self) -> None:
        completer = self._completer
        if completer is not None and completer.fresh and self._mount.profile.may_repeat_tags:
            await self._store.leases.note_shown(dict(islice(completer.fresh.items(), _MOST_FRESH)))
            completer.fresh.clear()
