"""Accounts in an LDAP directory or Active Directory."""

from time import monotonic
from typing import TYPE_CHECKING

from gateway.config.auth import LdapSettings
from gateway.identity.memory import Flights, Memory
from gateway.identity.threads import Threads
from gateway.problems import Mistake

if TYPE_CHECKING:
    from gateway.identity.directory import Person

Listing = tuple["Person", frozenset[str]]


class Ldap:
    def __init__(self, settings: LdapSettings, threads: Threads) -> None:
        try:
            from gateway.identity.directory import Directory
        except ModuleNotFoundError:
            raise Mistake(
                "LDAP needs the ldap3 package", "install davgate's `ldap` extra"
            ) from None
        self.remember = settings.remember
        self._directory = Directory(settings)
        self._threads = threads
        self._flights: Flights[Listing | None] = Flights()
        self._listings: Memory[tuple[Listing | None]] = Memory()

    async def find(self, login: str) -> "Person | None":
        return await self._threads.run(lambda: self._directory.find(login))

    async def log_in(self, person: "Person", password: str) -> frozenset[str] | None:
        if person.disabled:
            return None
        return await self._threads.run(lambda: self._directory.log_in(person, password))

    async def look_up(self, name: str) -> Listing | None:
        """As the directory said at most `remember` seconds ago."""
        if known := self._listings.get(name):
            return known[0]
        return await self._flights.join(name, lambda: self._look_up(name))

    async def _look_up(self, name: str) -> Listing | None:
        until = monotonic() + self.remember
        listing = await self._threads.run(lambda: self._directory.look_up(name))
        self._listings.put(name, (listing,), until - monotonic())
        return listing
