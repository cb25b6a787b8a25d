"""Accounts in an LDAP directory or Active Directory."""

import math
from time import monotonic
from typing import TYPE_CHECKING

from gateway.config.auth import LdapSettings
from gateway.identity.caching import SingleFlight, TtlCache, renewal_time
from gateway.identity.thread_pool import ThreadPool
from gateway.problems import Mistake

if TYPE_CHECKING:
    from gateway.identity.ldap.client import Person

Listing = tuple["Person", frozenset[str]]


class LdapSource:
    def __init__(self, settings: LdapSettings, threads: ThreadPool) -> None:
        try:
            from gateway.identity.ldap.client import LdapClient
        except ModuleNotFoundError:
            raise Mistake(
                "LDAP needs the ldap3 package", "install davgate's `ldap` extra"
            ) from None
        self.remember = settings.remember
        self._directory = LdapClient(settings)
        self._threads = threads
        self._flights: SingleFlight[Listing | None] = SingleFlight()
        # Each with the time from which its next use renews it, and the time when it ends.
        self._listings: TtlCache[tuple[Listing | None, float, float]] = TtlCache()

    async def find(self, login: str) -> "Person | None":
        return await self._threads.run(lambda: self._directory.find(login))

    async def log_in(self, person: "Person", password: str) -> frozenset[str] | None:
        if person.disabled:
            return None
        return await self._threads.run(lambda: self._directory.log_in(person, password))

    async def look_up(self, name: str) -> Listing | None:
        """As the directory said at most `remember` seconds ago."""
        known = self._listings.get(name)
        if known is None:
            return await self._flights.join(name, lambda: self._look_up(name))
        listing, renewal, until = known
        if renewal <= (now := monotonic()):
            self._listings.put(name, (listing, math.inf, until), until - now)
            self._flights.start(name, lambda: self._look_up(name))
        return listing

    async def _look_up(self, name: str) -> Listing | None:
        until = monotonic() + self.remember
        listing = await self._threads.run(lambda: self._directory.look_up(name))
        self._listings.put(name, (listing, renewal_time(until), until), until - monotonic())
        return listing
