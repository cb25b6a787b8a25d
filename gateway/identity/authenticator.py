"""Picks the credential that a request is made with, and hands it to its source.

In order: a live share link that the browser has opened, within its paths; a trusted proxy's header;
Authorization; a browser session. Whichever is used, a disabled or expired account is refused.
"""

import asyncio
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from multidict import CIMultiDictProxy, istr

from gateway.config.auth import AuthSettings
from gateway.forwarding import Client
from gateway.identity import access_keys, cookies, inquiry
from gateway.identity.caching import SingleFlight, keyed_digest
from gateway.identity.credentials import (
    Basic,
    Bearer,
    header_passwords,
    parse_authorization,
    strip_domain,
    write_basic,
)
from gateway.identity.htpasswd import editor
from gateway.identity.login_cache import LoginCache
from gateway.identity.model import ANONYMOUS, LOGGED_OUT, Identity
from gateway.identity.oidc.code_flow import CodeFlow
from gateway.identity.oidc.sessions import Sessions
from gateway.identity.password_login import AccountPasswords, FolderPasswords, LinkPasswords
from gateway.identity.password_sessions import PasswordSessions
from gateway.identity.passwords.hashes import Hasher
from gateway.identity.passwords.throttle import Throttle
from gateway.identity.proxy_header import read_proxy_user
from gateway.identity.sources import SourceLoader, Sources
from gateway.identity.users import Users, check_enabled, listable_users
from gateway.memo import Memo
from gateway.paths import RESERVED, Segments, fold
from gateway.problems import InvalidFile, Mistake
from gateway.refusals import Reason, Refusal
from gateway.store.access_keys import AccessKey
from gateway.store.connect import Store
from gateway.urls import SHARED

_AUTHORIZATION = istr("Authorization")
_COOKIE = istr("Cookie")
_FOLDER_PASSWORD = istr("X-Folder-Password")
# Seconds in which a session's new password may not have reached every replica.
_SPREADING = 5
_CLOCK_TICK = 0.02  # by which a file's time may lag


@dataclass(frozen=True, slots=True)
class _Loaded:
    """All that depends on the files. A reload replaces it whole, and so forgets every login."""

    sources: Sources
    users: Users
    logins: LoginCache
    time: float  # before they were read
    key_logins: Memo[bytes, Identity] = field(default_factory=lambda: Memo(10_000))

    def keep_key_login(self, header: str, identity: Identity) -> Identity:
        if self.users.depends_on_files_alone(identity):
            self.key_logins.keep(keyed_digest(header), identity)
        return identity


class Authenticator:
    def __init__(self, settings: AuthSettings, store: Store) -> None:
        """Raises InvalidFile if a file that `settings` names is wrong."""
        self._settings = settings
        self._store = store
        self._loader = SourceLoader(settings)
        self._hasher = Hasher()
        self._throttle = Throttle(settings.throttle, store, self._hasher)
        self._folders = FolderPasswords(self._hasher, self._throttle)
        self._links = LinkPasswords(self._hasher, self._throttle)
        self._flights: SingleFlight[Identity] = SingleFlight()
        self.sessions = Sessions(store)
        self.password_sessions = PasswordSessions(store, settings.session_lifetime)
        self.files = self._loader.files
        self.challenge = f'Basic realm="{settings.realm}", charset="UTF-8"'
        proxy = (settings.proxy.user_header, settings.proxy.groups_header) if settings.proxy else ()
        self.private_headers = frozenset(
            name.lower() for name in (_AUTHORIZATION, _COOKIE, _FOLDER_PASSWORD, *proxy) if name
        )
        self.reload()

    async def start(self) -> None:
        self._loader.start()

    async def close(self) -> None:
        await self._flights.cancel()
        await self._loader.close()
        await self._hasher.close()

    def reload(self) -> None:
        """Safe in a thread. Raises InvalidFile, and then changes nothing."""
        began, sources = time.time(), self._loader.load()
        users = Users(self._settings, sources, self._store)
        passwords = AccountPasswords(self._settings, sources, users, self._hasher, self._throttle)
        logins = LoginCache(passwords, sources.jwt, users, self._throttle, self._flights)
        self._state = _Loaded(sources, users, logins, began)

    @property
    def oidc(self) -> CodeFlow | None:
        return self._state.sources.oidc

    def known_users(self) -> frozenset[str] | None:
        return listable_users(self._settings, self._state.sources)

    async def inquire(self, typed: str, at: float | None = None) -> inquiry.Finding:
        return await inquiry.inquire(self._state.users, typed, at)

    async def inquire_all(self, names: Iterable[str]) -> dict[str, inquiry.Finding]:
        return await inquiry.inquire_all(self._state.users, names)

    async def key_names(self, user: Identity) -> list[str]:
        """The names that a user's keys have: a key keeps the one under which it was made."""
        users, names = self._state.users, [user.name or ""]
        for alias in sorted(user.doubt.aliases) if self._settings.vouching else ():
            with suppress(Refusal):
                if await users.last_logins.last(alias):
                    names += [alias] if (await users.look_up(alias)).name == user.name else []
        return names

    async def identify(
        self, headers: CIMultiDictProxy[str], client: Client, path: Segments | None = None
    ) -> Identity:
        """`path` is the request's. Without one, no share link counts."""
        identity = None
        if _COOKIE in headers and path is not None:
            identity = await self._from_link(headers, client, path)
        if identity is None and client.proxied and self._settings.proxy:
            claimed = read_proxy_user(self._settings, headers, client)
            identity = claimed and await self._state.users.admit_login(claimed)
        if identity is None and (values := headers.getall(_AUTHORIZATION, None)):
            if len(values) > 1:
                raise Refusal(Reason.BAD_HEADER, "The Authorization header is repeated.")
            identity = self._state.logins.recall(values[0], client.ip)
            if identity is None:
                identity = await self._recall_key(values[0])
            if identity is None:
                identity = await self._from_authorization(values[0], client)
        if identity is None:
            identity = await self._from_password_session(headers, client)
        if identity is None:
            identity = await self._from_session(headers, client)
        if identity is None:
            names = (cookies.PASSWORD_SESSION, cookies.SESSION) if _COOKIE in headers else ()
            ended = any(cookies.read(headers, name, client) for name in names)
            identity = LOGGED_OUT if ended else ANONYMOUS
        check_enabled(self._store, identity)
        if (password := headers.get(_FOLDER_PASSWORD)) and not identity.folder_passwords:
            return replace(identity, folder_passwords=header_passwords(password))
        return identity

    async def try_folder_password(
        self, identity: Identity, client: Client, near: Sequence[str], everywhere: Sequence[str]
    ) -> frozenset[str]:
        """The hashes of `near` that the caller's folder password fits."""
        return await self._folders.try_folder_password(identity, client.ip, near, everywhere)

    async def admit_login(self, claimed: Identity) -> Identity:
        """Take in someone whom the provider has just logged in."""
        identity = await self._state.users.admit_login(claimed)
        check_enabled(self._store, identity)
        return identity

    async def log_in(self, name: str, password: str, client: Client) -> Identity:
        """For a form. A key is for one app, and must not become a session."""
        value = write_basic(name, password)
        identity = await self._from_authorization(value, client)
        if identity is None or identity.key or not password:
            detail = "a key was typed into the form" if identity and identity.key else "empty"
            raise Refusal(Reason.BAD_CREDENTIALS, "Wrong user name or password.", detail=detail)
        check_enabled(self._store, identity)
        return replace(identity, session_login=value)

    def may_change_password(self, user: Identity) -> bool:
        file, own = self._settings.htpasswd, user.source == "htpasswd" and user.key is None
        return bool(own and self._settings.password_change and file and editor.is_writable(file))

    async def change_password(self, name: str, old: str, new: str, client: Client) -> Identity:
        """Returns the login with the new one. Raises Mistake if that is not fit to be one."""
        path, file = self._settings.htpasswd, self._state.sources.htpasswd
        editor.check_password(new)
        if access_keys.is_secret(new):
            raise Mistake("a password may not look like an access key")
        user = await self.log_in(name, old, client)
        if not (path and file and self.may_change_password(user)):
            raise Refusal(Reason.NOT_PERMITTED, "This password cannot be changed here.")
        try:
            await asyncio.to_thread(editor.set_password, path, name, new, file.hashes.get(name, ""))
        except (Mistake, InvalidFile) as error:
            message = "Your password could not be saved, and is as it was."
            raise Refusal(Reason.IDENTITY_UNAVAILABLE, message, detail=str(error)) from None
        with suppress(InvalidFile):  # another source's file, of which the watcher tells
            await asyncio.to_thread(self.reload)
        return replace(user, session_login=write_basic(name, new))

    async def unlock_link(self, key: AccessKey, secret: str, password: str, client: Client) -> str:
        return await self._links.unlock(key, secret, password, client.ip)

    async def open_link(self, secret: str) -> tuple[Identity, AccessKey]:
        """Only a link may become a cookie: an app password is not meant to be passed around."""
        maker = await self.use_key(secret)
        if (key := maker.key) is None or key.kind != "link":
            raise access_keys.bad_key("this key is not a link")
        return maker, key

    async def use_key(self, secret: str) -> Identity:
        key = await access_keys.verify_key(self._store, secret)
        gone = f"{key.source} no longer confirms the user of key {key.id}"
        try:
            user = await self._state.users.look_up(key.user, key.created, key.source)
        except Refusal as refusal:
            if refusal.status != 401:
                raise
            raise access_keys.bad_key(f"{gone}: {refusal.detail}") from None
        # A namesake from another source does not inherit the keys of a user who has gone.
        if not (
            user.source == key.source
            or (
                key.source in self._settings.prefixes
                and self._settings.share_names(key.source, user.source)
            )
        ):
            raise access_keys.bad_key(gone)
        check_enabled(self._store, user)
        return replace(user, key=key)

    async def _from_link(
        self, headers: CIMultiDictProxy[str], client: Client, path: Segments
    ) -> Identity | None:
        """A dead link's cookie lingers in the browser, and must not stand in the way of a login."""
        by_id = path[:2] == SHARED
        if path[:1] == (RESERVED,) and not by_id:
            return None
        cookie = cookies.read(headers, cookies.LINKS, client)
        for secret, confined in cookies.links(cookie):
            if path[2:3] != (access_keys.find_id(secret),) if by_id else confined:
                continue
            try:
                identity = await self.use_key(secret)
                key = identity.key
                if key and key.kind == "link" and (by_id or access_keys.covers(key, path)):
                    return replace(identity, cookie=True, visitor=cookies.visitor(cookie))
            except Refusal as refusal:
                if refusal.status != 401:
                    raise
                if by_id:  # not 401, for which a browser would ask for a password that cannot help
                    refusal.status, refusal.message = 403, "This link has ended."
                    raise
        return None

    async def _from_password_session(
        self, headers: CIMultiDictProxy[str], client: Client
    ) -> Identity | None:
        """One whose password no longer fits is ended, before it locks a directory account."""
        cookie = cookies.read(headers, cookies.PASSWORD_SESSION, client)
        session = await self.password_sessions.resume(cookie) if cookie else None
        if session is None:
            return None
        value = session.authorization
        try:
            identity = self._state.logins.recall(value, client.ip)
            if identity is None and session.began > self._state.time:
                await self._catch_up()
            identity = identity or await self._from_authorization(value, client)
        except Refusal as refusal:
            if refusal.status != 401:
                raise
            if time.time() > session.began + _SPREADING:
                await self.password_sessions.end(cookie)
            return None
        return identity and replace(identity, cookie=True, session_login=value)

    async def _catch_up(self) -> None:
        """Another worker may have changed a password, which the watcher has yet to see."""
        file = self._settings.htpasswd
        with suppress(OSError, InvalidFile):
            if file and self._state.time - _CLOCK_TICK < file.stat().st_mtime < time.time():
                await asyncio.to_thread(self.reload)

    async def _from_session(
        self, headers: CIMultiDictProxy[str], client: Client
    ) -> Identity | None:
        if self.oidc is None:
            return None
        cookie = cookies.read(headers, cookies.SESSION, client)
        claimed = await self.sessions.resume(self.oidc, cookie) if cookie else None
        return claimed and await self._state.users.admit(claimed)

    async def _from_authorization(self, value: str, client: Client) -> Identity | None:
        credential = parse_authorization(value)
        match credential:
            case None:
                return None
            case Bearer(token) if access_keys.is_secret(token):
                state, identity = self._state, await self.use_key(token)
                return state.keep_key_login(value, identity)
            case Basic(name, password) if access_keys.is_secret(password):
                state, identity = self._state, await self._use_key_as(name, password)
                return state.keep_key_login(value, identity)
            case Basic(name) if self._is_guest(name):
                typed = (each.password for each in credential.readings if each.password)
                return Identity(None, source="guest", folder_passwords=tuple(dict.fromkeys(typed)))
        return await self._state.logins.log_in(value, client.ip, credential)

    async def _recall_key(self, header: str) -> Identity | None:
        """The key itself is looked up each time, so a revocation takes no longer."""
        known = self._state.key_logins.get(keyed_digest(header))
        return known if known and await access_keys.still_holds(self._store, known.key) else None

    async def _use_key_as(self, name: str, secret: str) -> Identity:
        """Someone who types one name must not end up acting as another."""
        identity = await self.use_key(secret)
        own = {"", *identity.folded_names, identity.key and identity.key.id}
        if own.isdisjoint({fold(name), fold(strip_domain(name, self._settings.domains))}):
            raise access_keys.bad_key("the user name is neither the key's user nor its id")
        return identity

    def _is_guest(self, name: str) -> bool:
        file = self._state.sources.htpasswd
        if file and name in file.names:
            return False
        return fold(strip_domain(name, self._settings.domains)) == fold(self._settings.guest)
