"""Accounts in an LDAP directory or Active Directory."""

import math
import shlex
import sys
from collections.abc import Sequence
from time import monotonic

from gateway.config.auth import LdapSettings
from gateway.identity.caching import SingleFlight, TtlCache, renewal_time
from gateway.identity.ldap.model import Listing, Person
from gateway.identity.thread_pool import ThreadPool
from gateway.problems import Mistake

_Question = tuple[str, bool, bool]


class LdapSource:
    def __init__(self, settings: LdapSettings, domains: Sequence[str], threads: ThreadPool) -> None:
        try:
            from gateway.identity.ldap.client import LdapClient
        except ModuleNotFoundError:
            pip = f"{shlex.quote(sys.executable)} -m pip"  # the one for davgate's own environment
            raise Mistake(
                "LDAP needs davgate's extra `ldap`",
                f"in a checkout, run `{pip} install '.[ldap]'`; "
                f"elsewhere, `{pip} install 'ldap3>=2.9.1,<3' 'pyasn1>=0.4.6,<0.7'`",
            ) from None
        self.remember = settings.remember
        self.client = LdapClient(settings, domains)
        self._threads = threads
        self._flights: SingleFlight[Listing | None] = SingleFlight()
        # Each with the time from which its next use renews it, and the time when it ends.
        self._listings: TtlCache[tuple[Listing | None, float, float]] = TtlCache()

    async def find(self, login: str) -> Person | None:
        return await self._threads.run(lambda: self.client.find(login))

    async def log_in(self, person: Person, password: str) -> Listing | str:
        """Or why the directory refuses."""
        if person.barred:
            return f"the account {person.barred}"
        return await self._threads.run(lambda: self.client.log_in(person, password))

    async def look_up(
        self, name: str, *, claimed: bool = False, excluded: bool = False
    ) -> Listing | None:
        """As the directory said at most `remember` seconds ago.

        A name that another source has `claimed` may be any that its person can log in by. Entries
        that the settings leave out are found only if the `excluded` are asked for.
        """
        question = name, claimed, excluded
        known = self._listings.get(question)
        if known is None:
            return await self._flights.join(question, lambda: self._look_up(question))
        listing, renewal, until = known
        if renewal <= (now := monotonic()):
            self._listings.put(question, (listing, math.inf, until), until - now)
            self._flights.start(question, lambda: self._look_up(question))
        return listing

    def forget(self, name: str) -> None:
        for excluded in (False, True):
            self._listings.forget((name, False, excluded))

    async def _look_up(self, question: _Question) -> Listing | None:
        until = monotonic() + self.remember
        listing = await self._threads.run(lambda: self.client.look_up(*question))
        self._listings.put(question, (listing, renewal_time(until), until), until - monotonic())
        return listing
