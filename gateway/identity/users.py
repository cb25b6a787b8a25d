"""Which source a name belongs to, and what is known of a user who is not logging in.

A name is one person to the policy, so unless `same_users` says otherwise it has one source:
the htpasswd file if it is there, else the source whose `name_prefix` it has, else the directory
if it is there. The order is fixed, so nobody can take a name by logging in first.

Whatever else is known or feared of that person, by any of their sources, goes into their `Doubt`.
"""

import math
import time
from collections.abc import Iterable
from dataclasses import replace

from gateway.config.auth import AuthSettings, TokenSettings
from gateway.dates import write_instant
from gateway.identity.credentials import strip_domain, with_domains
from gateway.identity.last_logins import LastLogins, Testimony
from gateway.identity.ldap.model import Listing, unavailable
from gateway.identity.model import Identity
from gateway.identity.sources import Sources
from gateway.paths import fold
from gateway.policy import Doubt
from gateway.refusals import Reason, Refusal
from gateway.store.accounts import LastLogin
from gateway.store.connect import Store


def listable_users(settings: AuthSettings, sources: Sources) -> frozenset[str] | None:
    if settings.ldap or settings.prefixes:
        return None
    return sources.htpasswd.names if sources.htpasswd else frozenset()


async def disable_user(store: Store, name: str) -> bool:
    """In every letter case, since directories and providers differ in how they spell a name.

    False if it already was.
    """
    return await store.accounts.disable(fold(name))


async def enable_user(store: Store, name: str) -> bool:
    """False if the account was not disabled."""
    return await store.accounts.enable(fold(name))


async def expire_user(store: Store, name: str, at: float | None) -> None:
    """In every letter case, too. None lifts it."""
    await store.accounts.set_end(fold(name), at)


class AccountEnded(Refusal):
    """The login itself was good, so the log can say whose it was."""

    def __init__(self, identity: Identity, cause: Refusal) -> None:
        super().__init__(cause.reason, cause.message, detail=cause.detail)
        self.identity = identity


def check_enabled(store: Store, identity: Identity, now: float | None = None) -> None:
    """Every request asks, whatever was remembered of its login, so an expiry needs no timer."""
    if store.accounts.is_disabled(*identity.folded_names):
        raise AccountEnded(identity, _disabled(f"{identity.name!r} is disabled in the gateway"))
    end = store.accounts.end_of(*identity.folded_names)
    if end is not None and end <= (time.time() if now is None else now):
        detail = f"the account {identity.name!r} expired at {write_instant(end)}"
        expired = Refusal(Reason.ACCOUNT_EXPIRED, "This account has expired.", detail=detail)
        raise AccountEnded(identity, expired)


def from_directory(listing: Listing) -> Identity:
    doubt = Doubt(listing.person.aliases, listing.doubtful, listing.unknown_groups)
    return Identity(listing.person.name, listing.sure, "ldap", doubt=doubt)


class Users:
    def __init__(self, settings: AuthSettings, sources: Sources, store: Store) -> None:
        self.settings = settings
        self.htpasswd = sources.htpasswd
        self.ldap = sources.ldap
        self.store = store
        self.last_logins = LastLogins(settings, store.accounts)
        self._vouching = settings.vouching
        self._prefixes = {source: fold(prefix) for source, prefix in settings.prefixes.items()}
        # For each source, those that know the same people.
        self._shared = {
            source: {
                o for o in ("htpasswd", "ldap", *self._vouching) if settings.share_names(source, o)
            }
            for source in ("htpasswd", "ldap", *self._vouching)
        }

    async def admit(self, claimed: Identity) -> Identity:
        """Refuse a name that is another source's, and add what the user's other sources know."""
        identity, source = await self._named(claimed), claimed.source
        if self.last_logins.with_groups.isdisjoint(self._shared[source] - {source}):
            return identity
        try:
            logins = await self.last_logins.recall(identity.name or "", often=True)
        except Refusal:
            return _doubting(
                identity, unknown="the groups of the last login cannot be read from Redis"
            )
        return _adding(identity, self.last_logins.beside(self._of(source, logins), source))

    async def admit_login(self, claimed: Identity, issued: float | None = None) -> Identity:
        """`admit`, for a source that cannot be asked later: the user's keys get these groups."""
        identity = await self.admit(claimed)
        await self.last_logins.note(identity.name or "", claimed, issued)
        return identity

    async def look_up(self, name: str, made: float = math.inf, by: str = "") -> Identity:
        """The user as of their last login, or for a key that was `made` then, `by` that source.

        Raises Refusal: with status 401 if they could not log in, and 503 if a source cannot tell.
        """
        user, history = await self._listed(name), self.last_logins
        if user and self._shared[user.source].isdisjoint(self._vouching):
            return user
        name = (user and user.name) or name
        logins = await history.recall(name)
        last = history.surest([login for login in logins if login.name == name])
        source = user.source if user else last.source if last else None
        if source is None:
            raise Refusal(Reason.BAD_CREDENTIALS, detail=f"no source knows {name!r}")
        logins = self._of(source, logins)
        own, told = [e for e in logins if e.name == name], history.for_key(logins, name, made, by)
        if user is None:
            user = await self._named(Identity(name, source=source))
            if user.name != name and await history.last(user.name or ""):
                # They have logged in under a new name, which others of another domain may share.
                earlier = told.doubtful if any(map(history.is_fresh, own)) else frozenset()
                return _doubting(await self.look_up(user.name or "", made, by), earlier)
            if not any(map(history.is_fresh, own)):
                detail = f"{name!r} has not logged in within keys_after_last_login"
                raise Refusal(Reason.BAD_CREDENTIALS, detail=detail)
        return self._with_bare_groups(_adding(user, told))

    def depends_on_files_alone(self, user: Identity) -> bool:
        """Whether `look_up` gives the same until they are loaded again."""
        alone = user.source == "htpasswd" and self.ldap is None
        return alone and self._shared[user.source].isdisjoint(self._vouching)

    async def presume(self, name: str) -> Identity | None:
        """What a first login under `name` would be. Raises Refusal if every source's would be."""
        refusal = None
        for source, prefix in self._prefixes.items():
            try:
                if fold(name).startswith(prefix):
                    return await self._named(Identity(name, source=source))
            except Refusal as refused:
                refusal = refused
        if refusal:
            raise refusal
        return None

    def _of(self, source: str, logins: Iterable[LastLogin]) -> list[LastLogin]:
        return [login for login in logins if login.source in self._shared[source]]

    def own_name(self, given: str, source: str) -> str:
        """The name for what a source has `given`, if the directory has none."""
        if source not in self._vouching or self.keeps_domain(source):
            return given
        prefix = self._vouching[source].name_prefix or ""
        return prefix + strip_domain(given.removeprefix(prefix), self.settings.domains)

    def keeps_domain(self, source: str) -> bool:
        settings = self._vouching.get(source)
        return isinstance(settings, TokenSettings) and settings.keep_domain

    async def _named(self, claimed: Identity) -> Identity:
        given, source = claimed.name or "", claimed.source
        listing = None if source == "ldap" else await self._in_directory(given, source)
        if listing is None:
            name, identity = self.own_name(given, source), claimed
            aliases = claimed.doubt.aliases if source == "ldap" else self._respellings(name, source)
        else:
            known = from_directory(listing)
            name, aliases = listing.person.name, known.doubt.aliases
            identity = _doubting(claimed, known.doubt.groups, known.doubt.unknown_groups)
            identity = replace(identity, groups=claimed.groups | known.groups)
        self._check_name(name, source)
        file = self.htpasswd
        if file and source != "htpasswd" and "htpasswd" in self._shared[source]:
            spellings = [name] if name in file.names else file.spellings(name)
            if any(each not in file.hashes for each in spellings):
                raise _disabled(f"{name!r} is disabled in the htpasswd file")
        aliases = frozenset(
            each for each in aliases | {given} if each != name and not (file and each in file.names)
        )
        exact = bool(file and name in file.names and len(file.spellings(name)) > 1)
        doubt = identity.doubt._replace(aliases=aliases, exact_name=exact)
        return self._with_bare_groups(replace(identity, name=name, doubt=doubt))

    def _with_bare_groups(self, identity: Identity) -> Identity:
        """Some providers call a group `CORP\\staff`."""
        domains = self.settings.domains
        told = identity.groups | identity.doubt.groups if domains else ()
        bare = {strip_domain(group, domains) for group in told if "@" in group or "\\" in group}
        return _doubting(identity, frozenset(bare)) if bare else identity

    def _respellings(self, name: str, source: str) -> frozenset[str]:
        vouching, domains = self._vouching.get(source), self.settings.domains
        prefix = (vouching.name_prefix or "") if vouching else ""
        bare = strip_domain(name.removeprefix(prefix).strip(), domains)
        own = {bare} if vouching else set()
        return frozenset(prefix + each for each in own | with_domains(bare, domains))

    async def _in_directory(self, given: str, source: str) -> Listing | None:
        """The entry of someone whom another source has logged in."""
        shared, name = "ldap" in self._shared[source], self.own_name(given, source)
        if self.ldap is None or (not shared and (source == "htpasswd" or self._prefixes[source])):
            return None
        kept = not shared and self.keeps_domain(source)
        claimed = source != "htpasswd" and not kept
        listing = await self.ldap.look_up(given, claimed=claimed, excluded=shared)
        if not shared:
            # The principal name of someone who may not log in may hold the name of one who may.
            if listing or (name != given and await self.enrolled(name)):
                raise _conflict(name, source, "ldap")
            return None
        usable = listing and _usable(listing)
        local = self.htpasswd and self.htpasswd.holds(listing.person.name if listing else name)
        outsider = listing is None or listing.person.excluded
        if outsider and not local and source not in self.settings.beyond_directory:
            fault = "user_base or user_filter excludes" if listing else "the directory lacks"
            raise Refusal(
                Reason.NOT_IN_DIRECTORY,
                "This account is not in the directory.",
                detail=f"{source} gave the name {given!r}, which {fault}; see beyond_directory",
            )
        return usable

    async def enrolled(self, name: str) -> Listing | None:
        """The entry of that name among the directory's users."""
        return await self.ldap.look_up(name) if self.ldap else None

    def _check_name(self, name: str, source: str) -> None:
        if source == "htpasswd":
            return
        folded, own = fold(name), self._prefixes.get(source, "")
        rivals = [
            other
            for other, prefix in self._prefixes.items()
            if len(prefix) > len(own) and folded.startswith(prefix)
        ]
        if self.htpasswd and self.htpasswd.holds(name):
            rivals.append("htpasswd")
        for rival in rivals:
            if rival not in self._shared[source]:
                raise _conflict(name, source, rival)

    async def _listed(self, name: str) -> Identity | None:
        if self.htpasswd and name in self.htpasswd.names:
            if name not in self.htpasswd.hashes:
                raise _disabled(f"{name!r} is disabled in the htpasswd file")
            return await self._named(Identity(name, source="htpasswd"))
        listing = await self.enrolled(name)
        return await self._named(from_directory(_usable(listing))) if listing else None


def _usable(listing: Listing) -> Listing:
    """For someone who has not proved it by a bind."""
    person = listing.person
    if person.barred:
        raise _disabled(f"in the directory, {person.name!r} {person.barred}")
    if person.unreadable:
        raise unavailable(
            f"the bind account lacks the right to read {person.unreadable} of {person.dn!r}, "
            "so the account may be disabled; see assume_enabled"
        )
    return listing


def _doubting(
    identity: Identity, groups: frozenset[str] = frozenset(), unknown: str = ""
) -> Identity:
    doubt = identity.doubt
    more = doubt._replace(
        groups=doubt.groups | groups, unknown_groups=doubt.unknown_groups or unknown
    )
    return identity if more == doubt else replace(identity, doubt=more)


def _adding(identity: Identity, told: Testimony) -> Identity:
    groups = identity.groups | told.groups
    identity = identity if groups == identity.groups else replace(identity, groups=groups)
    return _doubting(identity, told.doubtful - groups, told.unknown)


def _disabled(detail: str) -> Refusal:
    return Refusal(Reason.ACCOUNT_DISABLED, "This account is disabled.", detail=detail)


def _conflict(name: str, source: str, holder: str) -> Refusal:
    return Refusal(
        Reason.NAME_CONFLICT,
        "This user name belongs to another kind of login.",
        detail=f"{source} gave the name {name!r}, which belongs to {holder}; see same_users",
    )
