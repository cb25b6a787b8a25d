"""The work of `davgate user` and `davgate key`, whether or not a gateway is running."""

import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal
from unicodedata import normalize

from gateway.config.auth import AuthSettings
from gateway.config.policy import load_site_policy
from gateway.config.settings import Settings
from gateway.dates import write_instant
from gateway.identity import access_keys
from gateway.identity.credentials import is_user_name, strip_domain
from gateway.identity.htpasswd import editor
from gateway.identity.htpasswd.source import Htpasswd
from gateway.identity.inquiry import Finding, inquire
from gateway.identity.management.suggestions import resembling_user
from gateway.identity.model import Identity
from gateway.identity.sources import SourceLoader
from gateway.identity.users import Users, disable_user, enable_user, expire_user
from gateway.paths import Segments, fold, show
from gateway.problems import InvalidFile, Mistake
from gateway.refusals import Refusal
from gateway.store.access_keys import AccessKey
from gateway.store.account_ends import ends_in
from gateway.store.connect import Store, open_store
from gateway.store.redis.state_dir import Snapshot, snapshot_file, store_path
from gateway.urls import UrlMap

_SEE_LIST = "see `davgate user list`"


def password_file(auth: AuthSettings) -> Path:
    if auth.htpasswd is None:
        hint = "add `htpasswd: users.htpasswd` under `auth`"
        raise Mistake("the configuration names no password file", hint)
    return auth.htpasswd


def check_new_name(auth: AuthSettings, name: str) -> None:
    if fold(name) == fold(auth.guest):
        hint = "choose another name, or change `auth.guest`"
        raise Mistake(f"{auth.guest!r} is the name under which folder passwords are given", hint)
    if (bare := strip_domain(name, auth.domains)) != name:
        raise Mistake(f"{name!r} has one of `auth.domains`, which logins drop", f"add {bare!r}")


async def remove(settings: Settings, name: str) -> int:
    """Returns how many keys were revoked: a later user of this name must not inherit them.

    The file comes first, so that a store that is down keeps nobody in.
    """
    name = normalize("NFC", name)
    editor.remove_user(password_file(settings.auth), name)
    if _has_no_store_yet(settings):
        return 0
    try:
        async with _store(settings) as store:
            theirs = [key for key in await store.keys.list(name) if key.source == "htpasswd"]
            for key in theirs:
                await store.keys.remove(key.id)
    except (Refusal, Mistake) as error:
        raise Mistake(
            f"{name!r} is removed, but their keys could not be revoked: {error}",
            "they work again if the name is reused; see `davgate key list --user`",
        ) from None
    return len(theirs)


@dataclass(frozen=True, slots=True)
class AccountState:
    name: str
    state: Literal["active", "locked", "expired", "disabled"]  # locked: in the password file
    expires: int | None


@dataclass(frozen=True, slots=True)
class AccountChange:
    name: str
    changed: bool
    # What holds afterwards, under any of the account's names.
    disabled: bool
    expires: int | None
    warning: str = ""


def inherited_end(settings: Settings, name: str) -> str:
    """A warning, if an earlier account of this name was disabled or given an expiry. It goes by
    the last snapshot, since adding a user must need no store."""
    with suppress(InvalidFile, Mistake, OSError):
        saved = snapshot_file(store_path(settings.state_dir)).read() or Snapshot()
        if fold(name) in saved.disabled:
            return f"{name} is still disabled; see `davgate user enable`"
        if (end := ends_in(saved.disabled).get(fold(name))) is not None:
            return f"{name} still has the expiry {write_instant(end)}; see `davgate user expire`"
    return ""


async def states(settings: Settings) -> list[AccountState]:
    """Of the password file's users, and of whoever else is disabled or has an expiry."""
    disabled, ends, now = set[str](), dict[str, int](), time.time()
    if not _has_no_store_yet(settings):
        async with _store(settings) as store:
            disabled, ends = set(await store.accounts.disabled()), dict(store.accounts.ends)
    names, locked = disabled | ends.keys(), frozenset[str]()
    if settings.auth.htpasswd:
        file = Htpasswd(settings.auth.htpasswd)
        names = {name for name in names if not file.holds(name)} | file.names
        locked = file.names - file.hashes.keys()

    def state(name: str) -> AccountState:
        end = ends.get(fold(name))
        if fold(name) in disabled:
            return AccountState(name, "disabled", end)
        if end is not None and end <= now:
            return AccountState(name, "expired", end)
        return AccountState(name, "locked" if name in locked else "active", end)

    return list(map(state, sorted(names)))


async def disable(settings: Settings, typed: str) -> AccountChange:
    async with _store(settings) as store:
        target = await _target(settings.auth, store, typed)
        target.require()
        changes = [await disable_user(store, name) for name in target.to_bar]
        return target.after(store, any(changes))


async def enable(settings: Settings, typed: str) -> AccountChange:
    async with _store(settings) as store:
        target = await _target(settings.auth, store, typed)
        changes = [await enable_user(store, name) for name in target.known_as]
        return target.after(store, any(changes))


async def expire(settings: Settings, typed: str, at: float | None) -> AccountChange:
    """None lifts the expiry, under all of the account's names."""
    async with _store(settings) as store:
        target = await _target(settings.auth, store, typed)
        before = dict(store.accounts.ends)
        if at is not None:
            target.require()
        for name in target.known_as if at is None else target.to_bar:
            await expire_user(store, name, at)
        return target.after(store, before != store.accounts.ends)


@dataclass(frozen=True, slots=True)
class _Target:
    """The account that an operator means."""

    name: str
    to_bar: tuple[str, ...]  # the names under which it is disabled, or given an expiry
    known_as: tuple[str, ...]  # all under which it may have been
    confirmed: bool  # by a source
    possible: bool  # if not, every source can list its users, and none has this one
    hint: str

    @property
    def warning(self) -> str:
        hint = self.hint or "check it in the audit log"
        return "" if self.confirmed else f"no source confirms the name {self.name!r}; {hint}"

    def require(self) -> None:
        if not self.possible:
            raise Mistake(f"there is no user {self.name!r}", self.hint or _SEE_LIST)

    def after(self, store: Store, changed: bool) -> AccountChange:
        names, accounts = list(map(fold, self.known_as)), store.accounts
        return AccountChange(
            self.name, changed, accounts.is_disabled(*names), accounts.end_of(*names), self.warning
        )


async def _target(auth: AuthSettings, store: Store, typed: str) -> _Target:
    """A source that is broken or down does not stand in the way."""
    bare = name = _name(auth, typed)
    found, hint = await _found(auth, store, typed)
    known_as, confirmed = {typed, bare}, bool(found and found.source)
    if found and confirmed:
        name, known_as = found.identity.name or bare, {typed, *found.identity.folded_names}
    # The whole of it may be the principal name of someone else, or a token's that is kept.
    unasked = auth.ldap and (found is None or found.state == "unavailable")
    kept = any(each and each.keep_domain for each in (auth.jwt, auth.oidc))
    to_bar = (typed, name) if (unasked or kept) and typed != bare else (name,)
    possible = found is None or confirmed or bool(auth.ldap or auth.prefixes)
    return _Target(name, to_bar, tuple(sorted(known_as)), confirmed, possible, hint)


async def create_key(
    settings: Settings, typed: str, request: access_keys.KeyRequest
) -> tuple[access_keys.NewKey, int | None]:
    """Also returns when the user's account expires."""
    _name(settings.auth, typed)
    async with _store(settings) as store, _users(settings.auth, store) as users:
        found = await inquire(users, typed)
        name = found.identity.name or ""
        try:
            user = await users.look_up(name, time.time())
        except Refusal as refusal:
            if refusal.status != 401:
                raise
            hint = await resembling_user(users, found) or _SEE_LIST
            if settings.auth.prefixes:
                hint += " (a user of jwt, oidc or proxy must have logged in lately)"
            raise Mistake(f"there is no active user {name!r}: {refusal.detail}", hint) from None
        if store.accounts.is_disabled(*user.folded_names):
            raise Mistake(f"{user.name!r} is disabled", "run `davgate user enable` first")
        if found.state == "expired":
            raise Mistake(found.why, "set a later date with `davgate user expire` first")
        _check_reachable(settings, user, request.paths)
        return await access_keys.create_key(store, user, request), found.expires


def _check_reachable(settings: Settings, user: Identity, paths: Sequence[Segments]) -> None:
    try:
        root = load_site_policy(settings).root(user.caller)
    except (InvalidFile, Refusal):  # `check` and the key's first use report these
        return
    for path in paths:
        if not UrlMap(root=root).reachable([path]):
            message = f"{show(path)} is outside {show(root)}, the root of {user.name!r}"
            raise Mistake(message, f"write the full path, such as {show(root + path)}")


async def list_keys(settings: Settings, typed: str | None) -> tuple[list[AccessKey], str]:
    """Also returns a warning, if `typed` has no keys and may be misspelt."""
    async with _store(settings) as store:
        target = await _target(settings.auth, store, typed) if typed else None
        keys = await access_keys.list_keys(store, None)
    if target is None:
        return keys, ""
    names = set(map(fold, target.known_as))
    keys = [key for key in keys if fold(key.user) in names]
    return keys, "" if keys else target.warning


async def doubt_about_name(auth: AuthSettings, store: Store, typed: str) -> str:
    """A warning if no source confirms the name, or else nothing."""
    return (await _target(auth, store, typed)).warning if is_user_name(typed) else ""


async def revoke_key(settings: Settings, id_or_secret: str) -> AccessKey:
    async with _store(settings) as store:
        key = await access_keys.revoke_key(store, access_keys.find_id(id_or_secret), None)
    if key is None:  # The argument is not repeated, as it may be a secret.
        raise Mistake("there is no such key, or it has expired", "see `davgate key list`")
    return key


def _name(auth: AuthSettings, typed: str) -> str:
    if not is_user_name(typed):
        raise Mistake(f"{typed!r} cannot be a user name")
    return strip_domain(normalize("NFC", typed), auth.domains)


def _has_no_store_yet(settings: Settings) -> bool:
    """Then none is made, which might belong to root and not to the gateway's user."""
    return settings.redis is None and not settings.state_dir.exists()


def _store(settings: Settings) -> AbstractAsyncContextManager[Store]:
    return open_store(settings.redis, settings.state_dir, standalone=True)


@asynccontextmanager
async def _users(auth: AuthSettings, store: Store) -> AsyncIterator[Users]:
    # The secrets of the other sources may be in the service's environment alone.
    loader = SourceLoader(auth.model_copy(update={"jwt": None, "oidc": None}))
    try:
        yield Users(auth, loader.load(), store)
    finally:
        await loader.close()


async def _found(auth: AuthSettings, store: Store, typed: str) -> tuple[Finding | None, str]:
    """None if a file of the sources is wrong. Also returns a hint, if the name may be misspelt."""
    with suppress(InvalidFile):
        async with _users(auth, store) as users:
            found = await inquire(users, typed)
            return found, await resembling_user(users, found)
    return None, ""


@asynccontextmanager
async def open_users(settings: Settings) -> AsyncIterator[Users]:
    """For a question. A gateway that has never run is given an empty store that is thrown away."""
    async with AsyncExitStack() as stack:
        if _has_no_store_yet(settings):
            scratch = Path(stack.enter_context(TemporaryDirectory(prefix="davgate-")))
            settings = settings.model_copy(update={"state_dir": scratch})
        store = await stack.enter_async_context(_store(settings))
        yield await stack.enter_async_context(_users(settings.auth, store))
