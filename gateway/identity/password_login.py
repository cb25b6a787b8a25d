"""Checks the passwords of accounts, folders and share links, behind the throttle."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from time import monotonic
from typing import NamedTuple

from gateway.config.auth import AuthSettings
from gateway.identity.access_keys import is_secret_of, unlock
from gateway.identity.caching import SingleFlight, TtlCache, keyed_digest
from gateway.identity.credentials import Basic, strip_domain
from gateway.identity.ldap.causes import FINAL, WRONG_PASSWORD
from gateway.identity.ldap.model import Listing
from gateway.identity.model import CheckedLogin, Identity
from gateway.identity.passwords.hashes import Hasher
from gateway.identity.passwords.throttle import Attempt, Throttle
from gateway.identity.sources import Sources
from gateway.identity.users import Users, from_directory
from gateway.paths import fold
from gateway.refusals import Reason, Refusal
from gateway.store.access_keys import AccessKey

REMEMBER_SECONDS = 60
# A change to the password file forgets every login, so these need asking about less often.
FILE_REMEMBER_SECONDS = 300


class AcceptedLogin(NamedTuple):
    """An accepted credential, good without asking again `until` a time on the monotonic clock."""

    identity: Identity
    until: float
    # What the throttle knows a password by. A token cannot be guessed, and has none.
    typed: str = ""


class AccountPasswords:
    def __init__(
        self,
        settings: AuthSettings,
        sources: Sources,
        users: Users,
        hasher: Hasher,
        throttle: Throttle,
    ) -> None:
        self._htpasswd = sources.htpasswd
        self._ldap = sources.ldap
        self._either = settings.share_names("htpasswd", "ldap")
        self._domains = settings.domains
        self._users = users
        self._hasher = hasher
        self._throttle = throttle

    async def log_in(
        self, ip: str | None, credential: Basic, known: AcceptedLogin | None
    ) -> AcceptedLogin:
        """`known` is this very login, remembered, which had to wait its turn among guesses."""
        async with self._throttle.attempt(ip, self._readings(credential)[0].name) as attempt:
            if known and known.until > monotonic():
                return known
            return await self._check(attempt, credential)

    async def renew(self, ip: str | None, credential: Basic) -> AcceptedLogin:
        """A password that was right a moment ago is no guess, and holds up nobody."""
        attempt = await self._throttle.at_once(ip, self._readings(credential)[0].name)
        return await self._check(attempt, credential)

    def _readings(self, credential: Basic) -> list[Basic]:
        """One attempt guesses at one account: a name in the file rules out any other reading."""
        readings = [Basic(self._account(each.name), each.password) for each in credential.readings]
        local = next((each.name for each in readings if self._is_local(each.name)), None)
        return [each for each in dict.fromkeys(readings) if local in (None, each.name)]

    def _account(self, typed: str) -> str:
        """The directory is given the domain too, as it may tell two people apart."""
        bare = strip_domain(typed, self._domains)
        whole = self._is_local(typed) or (self._ldap and not self._is_local(bare))
        return typed if whole else bare

    def _is_local(self, name: str) -> bool:
        return self._htpasswd is not None and name in self._htpasswd.names

    async def _check(self, attempt: Attempt, credential: Basic) -> AcceptedLogin:
        readings = self._readings(credential)
        started, name, password = monotonic(), readings[0].name, readings[0].password
        try:
            claimed, right = await self._verify(attempt, readings)
        except Refusal as refusal:
            # With the directory down, a shared name's guess has still been tried on the file.
            tried = refusal.reason is Reason.IDENTITY_UNAVAILABLE and self._is_local(name)
            if tried or refusal.reason is Reason.BAD_CREDENTIALS:
                await self._throttle.failed(attempt, password)
            raise
        reading = [each.password for each in credential.readings].index(right.password)
        bare = strip_domain(right.name, self._domains)
        same = claimed.source == "ldap" and fold(bare) == fold(claimed.name or "")
        checked = CheckedLogin(bare if same else right.name, reading)
        if self._ldap and self._either:
            self._ldap.forget(claimed.name or "")  # or it would be remembered twice over
        identity = replace(await self._users.admit(claimed), checked_login=checked)
        await self._throttle.succeeded(attempt)
        ldap = self._ldap if claimed.source == "ldap" or self._either else None
        seconds = ldap.remember if ldap else FILE_REMEMBER_SECONDS
        return AcceptedLogin(identity, started + seconds, attempt.typed)

    async def _verify(self, attempt: Attempt, readings: Sequence[Basic]) -> tuple[Identity, Basic]:
        """Also returns the reading that was right."""
        name = readings[0].name
        passwords = _passwords(readings, name)
        if not all(passwords):
            raise _wrong("empty password")
        file, local = self._htpasswd, self._is_local(name)
        stored = file.hashes.get(name) if file else None
        for password in passwords:
            if stored and await self._hasher.verify(password, stored, name):
                return Identity(name, source="htpasswd"), Basic(name, password)
        # A name that no source knows is not logged: it may be a password in the wrong field.
        detail = f"wrong password for {name!r}" if local else "unknown user"
        ldap = self._ldap if self._either or not local else None
        for login in dict.fromkeys(each.name for each in readings):
            if ldap and (person := await ldap.find(login)):
                await self._throttle.rename(attempt, person.name)
                causes = []
                for password in _passwords(readings, login):
                    answer = await ldap.log_in(person, password)
                    if isinstance(answer, Listing):
                        return from_directory(answer), Basic(login, password)
                    causes.append(answer)
                    if answer in FINAL:
                        break
                detail = _refused_by_directory(person.name, causes)
                break
        if file and not stored:
            # Only to take as long as a wrong password does, so that names cannot be probed.
            await _fits(self._hasher, passwords, file.decoy, name)
        raise _wrong(detail)


class FolderPasswords:
    def __init__(self, hasher: Hasher, throttle: Throttle) -> None:
        self._hasher = hasher
        self._throttle = throttle
        self._flights: SingleFlight[bool] = SingleFlight()
        # For a password that is right somewhere: the throttle's name for it, and a hash it fits.
        self._known: TtlCache[tuple[str, str]] = TtlCache()

    async def try_folder_password(
        self, identity: Identity, ip: str | None, near: Sequence[str], everywhere: Sequence[str]
    ) -> frozenset[str]:
        """A client sends one password for every folder, so one that fits elsewhere is not wrong."""
        hasher, passwords = self._hasher, identity.folder_passwords or ("",)
        key = (ip, identity.name, *map(keyed_digest, passwords))
        known = self._known.get(key)
        if not (known and known[1] in everywhere and self._throttle.is_quiet(known[0])):

            async def search() -> bool:
                # No account has a NUL in its name, so none shares this count.
                async with self._throttle.attempt(ip, f"\0{identity.name or ''}") as attempt:
                    for stored in dict.fromkeys((*near, *everywhere)):
                        if await _fits(hasher, passwords, stored):
                            self._known.put(key, (attempt.typed, stored), REMEMBER_SECONDS)
                            await self._throttle.succeeded(attempt)
                            return True
                    await self._throttle.failed(attempt, passwords[0])
                    return False

            if not await self._flights.join(key, search):
                if identity.source == "guest":
                    raise _wrong("wrong folder password")
                return frozenset()
        return frozenset([stored for stored in near if await _fits(hasher, passwords, stored)])


class LinkPasswords:
    def __init__(self, hasher: Hasher, throttle: Throttle) -> None:
        self._hasher = hasher
        self._throttle = throttle

    async def unlock(self, key: AccessKey, secret: str, password: str, ip: str | None) -> str:
        """The secret that works, from the one that was handed out."""
        async with self._throttle.attempt(ip, f"\0\0{key.id}") as attempt:
            working = await self._hasher.derive(partial(unlock, secret, password))
            if is_secret_of(key, working):
                await self._throttle.succeeded(attempt)
                return working
            await self._throttle.failed(attempt, password)
        detail = f"wrong password for link {key.id}"
        raise Refusal(Reason.BAD_CREDENTIALS, "Wrong password.", detail=detail)


def _passwords(readings: Sequence[Basic], name: str) -> list[str]:
    return [each.password for each in readings if each.name == name]


async def _fits(hasher: Hasher, passwords: Sequence[str], stored: str, account: str = "") -> bool:
    for password in passwords:
        if await hasher.verify(password, stored, account):
            return True
    return False


def _refused_by_directory(name: str, causes: Sequence[str]) -> str:
    cause = next((each for each in causes if each != WRONG_PASSWORD), None)
    return f"the directory refuses {name!r}: {cause}" if cause else f"wrong password for {name!r}"


def _wrong(detail: str) -> Refusal:
    return Refusal(Reason.BAD_CREDENTIALS, "Wrong user name or password.", detail=detail)
