"""Which source a name belongs to, and what is known of a user who is not logging in.

A name is one person to the policy, so unless `same_users` says otherwise it has one source:
the htpasswd file if it is there, else the source whose `name_prefix` it has, else the directory
if it is there. The order is fixed, so nobody can take a name by logging in first.
"""

import time
from dataclasses import replace

from gateway.config.auth import AuthSettings
from gateway.identity.caching import TtlCache
from gateway.identity.model import Identity
from gateway.identity.sources import Sources
from gateway.paths import fold
from gateway.refusals import Reason, Refusal
from gateway.store.accounts import Account
from gateway.store.connect import Store

_RECALL_SECONDS = 1


def listable_users(settings: AuthSettings, sources: Sources) -> frozenset[str] | None:
    if settings.ldap or settings.prefixes:
        return None
    return sources.htpasswd.names if sources.htpasswd else frozenset()


async def disable_user(store: Store, name: str) -> None:
    """In every letter case, since directories and providers differ in how they spell a name."""
    await store.accounts.disable(fold(name))


async def enable_user(store: Store, name: str) -> bool:
    """False if the account was not disabled."""
    return await store.accounts.enable(fold(name))


def is_disabled(store: Store, name: str) -> bool:
    return store.accounts.is_disabled(fold(name))


def account_disabled(name: str, where: str) -> Refusal:
    detail = f"{name!r} is disabled in the {where}"
    return Refusal(Reason.ACCOUNT_DISABLED, "This account is disabled.", detail=detail)


class Users:
    def __init__(self, settings: AuthSettings, sources: Sources, store: Store) -> None:
        self._settings = settings
        self._prefixes = {source: fold(prefix) for source, prefix in settings.prefixes.items()}
        self._htpasswd = sources.htpasswd
        self._ldap = sources.ldap
        self._accounts = store.accounts
        self._recalled: TtlCache[Account] = TtlCache()

    async def admit(self, claimed: Identity) -> Identity:
        """Refuse a name that is another source's; add what the directory knows of a shared one."""
        name, source = claimed.name or "", claimed.source
        self._check_name(name, source)
        shared = self._settings.share_names(source, "ldap")
        exempt = source == "htpasswd" or self._prefixes.get(source)
        if self._ldap is None or source == "ldap" or (exempt and not shared):
            return claimed
        listing = await self._ldap.look_up(name)
        if listing is None:
            return claimed
        person, groups = listing
        if not shared:
            raise _conflict(name, source, "ldap")
        if person.disabled:
            raise account_disabled(name, "directory")
        self._check_name(person.name, source)
        return replace(claimed, name=person.name, groups=claimed.groups | groups)

    async def admit_login(self, claimed: Identity) -> Identity:
        """`admit`, for a source that cannot be asked later: the user's keys get these groups."""
        identity = await self.admit(claimed)
        await self._accounts.remember(identity.name or "", claimed.source, claimed.groups)
        return identity

    async def look_up(self, name: str) -> Identity | None:
        """The user as they would be if they logged in now, as far as any source can tell."""
        try:
            listed = await self._listed(name)
            return await self._with_last_login(name, listed)
        except Refusal as refusal:
            if refusal.reason in (Reason.NAME_CONFLICT, Reason.ACCOUNT_DISABLED):
                return None
            raise

    async def spelling(self, typed: str) -> str | None:
        """The name of the account that logs in as `typed`, whether or not it is active."""
        if self._htpasswd and self._htpasswd.holds(typed):
            return typed
        if self._ldap and (person := await self._ldap.find(typed)):
            return person.name
        return typed if self._prefixes and await self._recall(typed) else None

    def _check_name(self, name: str, source: str) -> None:
        if source == "htpasswd":
            return
        folded, own = fold(name), self._prefixes.get(source, "")
        rivals = [
            other
            for other, prefix in self._prefixes.items()
            if len(prefix) > len(own) and folded.startswith(prefix)
        ]
        if self._htpasswd and self._htpasswd.holds(name):
            rivals.append("htpasswd")
        for rival in rivals:
            if not self._settings.share_names(source, rival):
                raise _conflict(name, source, rival)

    async def _listed(self, name: str) -> Identity | None:
        if self._htpasswd and name in self._htpasswd.names:
            if name not in self._htpasswd.hashes:
                raise account_disabled(name, "htpasswd file")
            return await self.admit(Identity(name, source="htpasswd"))
        listing = await self._ldap.look_up(name) if self._ldap else None
        if listing is None:
            return None
        person, groups = listing
        if person.disabled:
            raise account_disabled(name, "directory")
        return await self.admit(Identity(person.name, groups, "ldap"))

    async def _with_last_login(self, name: str, listed: Identity | None) -> Identity | None:
        sources = [
            source
            for source in self._prefixes
            if listed is None or self._settings.share_names(source, listed.source)
        ]
        last = await self._recall((listed and listed.name) or name) if sources else None
        if last is None or last.source not in sources or (listed and not last.groups):
            return listed
        if time.time() - last.seen > self._settings.keys_after_last_login:
            return None  # Those groups can be neither trusted for a grant nor dropped for a deny.
        if listed:
            return replace(listed, groups=listed.groups | last.groups)
        return await self.admit(Identity(name, frozenset(last.groups), last.source))

    async def _recall(self, name: str) -> Account | None:
        if known := self._recalled.get(name):
            return known
        account = await self._accounts.recall(name)
        if account:  # Someone who has just logged in for the first time must be found at once.
            self._recalled.put(name, account, _RECALL_SECONDS)
        return account


def _conflict(name: str, source: str, holder: str) -> Refusal:
    return Refusal(
        Reason.NAME_CONFLICT,
        "This user name belongs to another kind of login.",
        detail=f"{source} gave the name {name!r}, which belongs to {holder}; see same_users",
    )
