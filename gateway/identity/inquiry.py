"""Whom an operator means by a name, and what a request of theirs would be made as.

Every command and page that takes a user's name asks here, so that all agree with the request path.
"""

import asyncio
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal
from unicodedata import normalize

from gateway.identity.credentials import is_user_name, strip_domain
from gateway.identity.last_logins import latest
from gateway.identity.ldap.model import Listing
from gateway.identity.model import Identity
from gateway.identity.users import Users, check_enabled, from_directory
from gateway.policy import Caller
from gateway.refusals import Reason, Refusal
from gateway.store.accounts import LastLogin

# Of the directory's threads, so that a review leaves most of them to logins.
_AT_ONCE = 3

State = Literal["active", "disabled", "expired", "refused", "unknown", "unavailable"]
_BARS = {
    "disabled": Reason.ACCOUNT_DISABLED,
    "expired": Reason.ACCOUNT_EXPIRED,
    "refused": Reason.BAD_CREDENTIALS,
}


@dataclass(frozen=True, slots=True)
class Finding:
    """`identity` is as much as is known. With the state `unavailable`, its groups are not."""

    identity: Identity
    state: State = "active"
    why: str = ""
    source: str | None = None
    listing: Listing | None = None
    logins: tuple[LastLogin, ...] = ()  # in any letter case
    expires: int | None = None

    @property
    def barred(self) -> Reason | None:
        """Why every request of theirs is refused, whatever the rules say."""
        return _BARS.get(self.state)


async def inquire(users: Users, typed: str, at: float | None = None) -> Finding:
    """Never raises Refusal. `at` is the time that an expiry is held against, if not now."""
    typed = normalize("NFC", typed)
    found = Finding(Identity(strip_domain(typed, users.settings.domains)))
    try:
        found = await _sourced(users, *await _meant(users, typed))
        try:
            found = await _as_admitted(users, found)
        finally:
            check_enabled(users.store, found.identity, at)
    except Refusal as refusal:
        found = replace(found, state=_state(refusal), why=refusal.detail or str(refusal))
    found = replace(found, expires=users.store.accounts.end_of(*found.identity.folded_names))
    if found.state == "unavailable":
        doubt = found.identity.doubt._replace(unknown_groups=found.why)
        return replace(found, identity=replace(found.identity, doubt=doubt))
    return found


async def inquire_all(
    users: Users, names: Iterable[str], at: float | None = None
) -> dict[str, Finding]:
    turn = asyncio.Semaphore(_AT_ONCE)

    async def one(name: str) -> Finding:
        async with turn:
            return await inquire(users, name, at)

    names = sorted(names)
    return dict(zip(names, await asyncio.gather(*map(one, names)), strict=True))


def reviewed(findings: Mapping[str, Finding]) -> dict[str, Caller | None]:
    """For an access review, which must not understate: an outage takes nothing from anyone."""
    return {
        name: None
        if found.barred
        else Caller(name)
        if found.state == "unavailable"
        else found.identity.caller
        for name, found in findings.items()
    }


def _state(refusal: Refusal) -> State:
    states: dict[Reason, State] = {
        Reason.BAD_CREDENTIALS: "unknown",
        Reason.ACCOUNT_DISABLED: "disabled",
        Reason.ACCOUNT_EXPIRED: "expired",
    }
    return states.get(refusal.reason, "refused" if refusal.status == 401 else "unavailable")


async def _as_admitted(users: Users, found: Finding) -> Finding:
    person = found.listing and found.listing.person
    if person and person.unreadable and found.source == "ldap" and not person.excluded:
        why = f"keys and tokens get 503, as the bind account may not read {person.unreadable}"
        return replace(found, identity=await users.admit(found.identity), why=why)
    name = found.identity.name or ""
    try:
        return replace(found, identity=await users.look_up(name))
    except Refusal as refusal:
        if refusal.reason is not Reason.BAD_CREDENTIALS:
            raise
        identity = await users.presume(name)
        if identity is None and person:
            raise Refusal(
                Reason.NOT_IN_DIRECTORY, detail="user_base or user_filter excludes this entry"
            ) from None
        identity = identity or found.identity
        return replace(found, identity=identity, state="unknown", why=refusal.detail or "")


async def _sourced(users: Users, name: str, listing: Listing | None) -> Finding:
    settings, local = users.settings, users.htpasswd and name in users.htpasswd.names
    source = "htpasswd" if local else "ldap" if listing and not listing.person.excluded else None
    logins = []
    if any(source is None or settings.share_names(source, each) for each in settings.vouching):
        logins = await users.last_logins.recall(name)
    last = latest(login for login in logins if login.name == name)
    source = source or (last.source if last else "ldap" if listing else None)
    listing = listing if source and settings.share_names(source, "ldap") else None
    return Finding(
        from_directory(listing) if listing and not local else Identity(name),
        source=source,
        listing=listing,
        logins=tuple(
            each for each in logins if source and settings.share_names(source, each.source)
        ),
    )


async def _meant(users: Users, typed: str) -> tuple[str, Listing | None]:
    """A name as it is, then in the order in which a login tries them, then in any letter case."""
    settings, file, ldap, history = users.settings, users.htpasswd, users.ldap, users.last_logins
    bare = strip_domain(typed, settings.domains)
    if not is_user_name(typed):
        raise Refusal(Reason.BAD_CREDENTIALS, detail="that cannot be a user name")
    if any(map(users.keeps_domain, settings.vouching)):
        for name in (typed, *await history.spellings(typed)) if typed != bare else ():
            last = await history.last(name)
            apart = last and not (ldap and settings.share_names(last.source, "ldap"))
            if last and apart and users.keeps_domain(last.source):
                return name, None
    for name in (typed, bare):
        if file and name in file.names:
            shared = ldap and settings.share_names("htpasswd", "ldap")
            return name, await ldap.look_up(name, excluded=True) if ldap and shared else None
    excluded = not settings.vouching or any(
        settings.share_names(s, "ldap") for s in settings.vouching
    )
    listing = await ldap.look_up(typed, claimed=True, excluded=excluded) if ldap else None
    if listing and not listing.person.excluded:
        return listing.person.name, listing
    vouched = [name for each in settings.vouching for name in (users.own_name(typed, each), typed)]
    for name in vouched:
        # The principal name of someone who may not log in may hold the name of one who may.
        if await history.last(name) and not (listing and await users.enrolled(name)):
            return name, listing
    if listing:
        return listing.person.name, listing
    alike = set(file.spellings(bare) if file else ())
    for name in vouched:
        alike.update(await history.spellings(name))
    return alike.pop() if len(alike) == 1 else (*vouched, bare)[0], None
