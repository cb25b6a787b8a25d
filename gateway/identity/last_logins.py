"""What jwt, oidc and the proxy last said of a user, since they cannot be asked in between.

Each source's word is kept apart, for each spelling of the name, so that no login can overwrite what
another has told. One that does not tell the groups changes nothing that was known of them, and does
not make that knowledge last longer: otherwise leaving a claim out would keep old groups for ever.
"""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

from gateway.config.auth import AuthSettings
from gateway.identity.caching import TtlCache
from gateway.identity.model import Identity
from gateway.paths import fold
from gateway.store.accounts import Accounts, LastLogin

_RECALL_SECONDS = 1
_REPEAT_SECONDS = 60


class Testimony(NamedTuple):
    """What earlier logins add to a request."""

    groups: frozenset[str] = frozenset()
    doubtful: frozenset[str] = frozenset()
    unknown: str = ""


def latest(logins: Iterable[LastLogin]) -> LastLogin | None:
    return max(logins, key=attrgetter("last"), default=None)


class LastLogins:
    def __init__(self, settings: AuthSettings, accounts: Accounts) -> None:
        self._lifetime = settings.keys_after_last_login
        self._sources = settings.vouching
        self.with_groups = {name for name, each in self._sources.items() if each.groups_from}
        self._accounts = accounts
        self._noted: TtlCache[object] = TtlCache()
        self._recalled: TtlCache[list[LastLogin]] = TtlCache()
        self._spellings: TtlCache[dict[str, list[str]]] = TtlCache()

    async def note(self, name: str, claimed: Identity, issued: float | None) -> None:
        """Best effort. The store is asked every second, as another replica may have had news."""
        source, doubt, now = claimed.source, claimed.doubt, time.time()
        facts = claimed.groups, doubt.groups, doubt.unknown_groups, issued
        if self._noted.get((name, source)) == facts:
            return
        new = LastLogin(name, source, claimed.groups, now, now, issued or now, doubt.groups)
        if doubt.unknown_groups:
            told = new.groups | new.doubtful
            new = LastLogin(name, source, frozenset(), 0.0, now, 0.0, told, now, new.issued)
        if await self._accounts.remember(new, lambda old: _merged(self._read(old), new)):
            self._noted.put((name, source), facts, _RECALL_SECONDS)
            self._recalled.forget(name)

    def _read(self, login: LastLogin) -> LastLogin:
        """The records of 0.1.0 do not tell an empty list from a missing one."""
        told = login.issued or login.groups or login.unsure_since
        if told or login.source not in self.with_groups:
            return login
        omits = self._sources[login.source].omits_empty_groups
        return login if omits else replace(login, seen=0.0, unsure_since=login.last)

    def is_fresh(self, login: LastLogin) -> bool:
        return time.time() - login.last <= self._lifetime

    def _is_known(self, login: LastLogin) -> bool:
        """Its groups were told whole, and lately."""
        return login.source in self.with_groups and time.time() - login.seen <= self._lifetime

    def _is_sure(self, login: LastLogin, since: float = math.inf) -> bool:
        """A key that is older than a doubt keeps the groups that were known."""
        return self._is_known(login) and (login.unsure_since is None or since < login.unsure_since)

    def surest(self, logins: Sequence[LastLogin]) -> LastLogin | None:
        return latest(filter(self._is_sure, logins)) or latest(logins)

    def beside(self, logins: Sequence[LastLogin], source: str) -> Testimony:
        """For a login by `source`: the choice of a way in must not shed another way's groups."""
        others = [login for login in self._counted(logins) if login.source != source]
        sure = list(filter(self._is_sure, others))
        # Another spelling may be another person, so it settles only what came before it.
        unsettled = latest(
            login
            for login in others
            if login.unsure_since is not None
            and not any(each.name == login.name or each.last > login.last for each in sure)
        )
        blind = source != "ldap" and source not in self.with_groups
        return Testimony(doubtful=_all_groups(others), unknown=_untold(unsettled) if blind else "")

    def for_key(self, logins: Sequence[LastLogin], name: str, made: float, by: str) -> Testimony:
        """The grants of the newest whole word on this very spelling, and the denies of all."""
        counted = self._counted(logins)
        own = [login for login in counted if login.name == name]
        sure = [login for login in own if self._is_sure(login, made)]
        for login in own:
            if login.source == by and login.unsure_since is not None and login not in sure:
                return Testimony(doubtful=_all_groups(counted), unknown=_untold(login))
        if not sure:
            return self.beside(logins, by if by == "ldap" else "")
        newest = max(filter(self._is_known, own), key=lambda login: login.issued or login.seen)
        return Testimony(newest.groups, _all_groups(counted))

    def _counted(self, logins: Sequence[LastLogin]) -> list[LastLogin]:
        """Old groups are dropped only when newer ones have been told whole."""
        telling = [login for login in logins if login.source in self.with_groups]
        return (
            list(filter(self.is_fresh, telling)) if any(map(self._is_known, telling)) else telling
        )

    async def recall(self, name: str, *, often: bool = False) -> list[LastLogin]:
        """In every letter case. A first login is found at once, unless this is asked `often`."""
        logins = self._recalled.get(name)
        if logins is None or not (often or any(login.name == name for login in logins)):
            stored = await self._accounts.recall(name)
            logins = [self._read(login) for login in stored if login.source in self._sources]
            self._recalled.put(name, logins, _RECALL_SECONDS)
        return logins

    async def last(self, name: str) -> LastLogin | None:
        """Under this very spelling."""
        return latest(login for login in await self.recall(name) if login.name == name)

    async def spellings(self, typed: str) -> list[str]:
        """The names that have logged in and differ from `typed` in letter case at most."""
        index = self._spellings.get(None)
        if index is None:
            index = {}
            for name in await self._accounts.names():
                index.setdefault(fold(name), []).append(name)
            self._spellings.put(None, index, _RECALL_SECONDS)
        return [name for name in index.get(fold(typed), []) if await self.last(name)]


def _merged(old: LastLogin, new: LastLogin) -> LastLogin:
    """Only groups that are told whole, by a token that is no older, replace what is known."""
    if new.unsure_since is not None:
        merged = replace(
            old,
            last=new.last,
            doubtful=old.doubtful | new.doubtful,
            unsure_since=old.unsure_since or new.unsure_since,
            doubted=max(old.doubted, new.doubted),
        )
    elif new.issued < old.issued and new.groups != old.groups:
        merged = replace(old, last=new.last)
    else:
        merged = replace(new, issued=max(old.issued, new.issued))
        if new.issued < max(old.issued, old.doubted):
            merged = replace(merged, doubtful=old.doubtful | new.doubtful, doubted=old.doubted)
    # A proxy logs its user in with every request, and each would be a write.
    timeless = replace(merged, seen=old.seen, last=old.last)
    if new.last in (new.issued, new.doubted):
        timeless = replace(timeless, issued=old.issued, doubted=old.doubted)
    return old if timeless == old and new.last - old.last < _REPEAT_SECONDS else merged


def _all_groups(logins: Iterable[LastLogin]) -> frozenset[str]:
    return frozenset[str]().union(*(login.groups | login.doubtful for login in logins))


def _untold(login: LastLogin | None) -> str:
    return f"the last {login.source} login did not include them" if login else ""
