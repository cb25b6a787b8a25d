"""Access keys: app passwords, narrowed tokens and share links are all this one thing.

- A key names its user, and is worth what that user is worth at the moment it is used.
- A key made with another key is no wider, lasts no longer, and is revoked with it.
- The secret is returned once. It is random, so a fast digest is enough to store.
- A link with a password has two secrets. The one that is handed out opens nothing; the one that
  works is derived from it and the password. So no release and no route can skip the password.
"""

import asyncio
import hmac
import re
import secrets
import time
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from hashlib import scrypt, sha256
from typing import Any, Literal, Self

from gateway.dates import parse_expiry, write_instant
from gateway.identity.credentials import MAX_PASSWORD, has_no_controls
from gateway.identity.model import Identity
from gateway.paths import RESERVED, Segments, composed, fold, parse_path, show, within
from gateway.policy import permissions
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.store.access_keys import AccessKey
from gateway.store.connect import Store
from gateway.urls import UrlMap

DEFAULT_EXPIRY = "90d"
MAX_KEYS = 500
MAX_PATHS = 32
MAX_LABEL = 100
MAX_LIFETIME = 100 * 365 * 86400

# The fixed start lets secret scanners find a leaked key. The id of a key's key starts with its own.
_SECRET = re.compile(r"dgk_([0-9a-f]{12}(?:-[0-9a-f]{12})?)_[0-9a-f]{48}")


@dataclass(frozen=True, slots=True)
class KeyRequest:
    """`expires` is in seconds since the epoch; None is never."""

    paths: tuple[Segments, ...]
    permissions: int
    expires: float | None
    label: str = ""
    kind: Literal["key", "link"] = "key"
    password: str | None = field(default=None, repr=False)

    @classmethod
    def parse(
        cls,
        paths: Iterable[str] = (),
        allow: Iterable[str] = (),
        expires: str | None = None,
        label: str = "",
        *,
        link: bool = False,
        password: str | None = None,
    ) -> Self:
        """From what a person typed. Raises Mistake."""
        try:
            parsed = tuple(map(parse_path, paths))
        except ValueError as error:
            raise Mistake(str(error), "write it like /projects/plans") from None
        if link and not parsed:
            raise Mistake("a link needs a path", "name the file or folder to share")
        words = [word for item in allow for word in item.split(",")]
        mask = permissions.parse(words or (["read"] if link else ["read", "write"]))
        ends = parse_expiry(DEFAULT_EXPIRY if expires is None else expires, time.time())
        return cls(parsed or ((),), mask, ends, label, "link" if link else "key", password)


@dataclass(frozen=True, slots=True)
class NewKey:
    key: AccessKey
    secret: str = field(repr=False)

    def link(self, origin: str, urls: UrlMap) -> str:
        """A browser sends the fragment to no server, so it reaches no log and no Referer."""
        return origin + urls.own(f"link#{self.secret}")


class PasswordNeeded(Refusal):
    def __init__(self, key: AccessKey) -> None:
        message = "This link has a password. Open it in a browser."
        super().__init__(Reason.BAD_KEY, message, detail=f"link {key.id} needs its password")
        self.key = key


def is_secret(text: str) -> bool:
    return _SECRET.fullmatch(text) is not None


def find_secret(text: str) -> str:
    """The secret in a link, around which a mail program may have left other signs; or ""."""
    found = _SECRET.search(text)
    return found[0] if found else ""


def find_id(text: str) -> str:
    """A key's id, from itself, its secret or its link."""
    found = _SECRET.search(text)
    return found[1] if found else text.strip().lower()


def covers(key: AccessKey, path: Segments) -> bool:
    """Whether `path` is within the key's paths, in either Unicode form."""
    return any(within(composed(path), composed(root)) for root in key.paths)


async def create_key(store: Store, user: Identity, request: KeyRequest) -> NewKey:
    """`user` is the caller, with the key that they came with, or a user who was looked up."""
    by = user.key
    if user.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED, "Log in to make a key.")
    now = time.time()
    paths = tuple(dict.fromkeys(request.paths))
    _validate(request, paths, now)
    key_id = (f"{by.id}-" if by else "") + secrets.token_hex(6)
    secret = f"dgk_{key_id}_{secrets.token_hex(24)}"
    digests = [_digest(secret)]
    if request.password is not None:
        digests.insert(0, _digest(await asyncio.to_thread(unlock, secret, request.password)))
    key = AccessKey(
        id=key_id,
        user=user.name,
        source=by.source if by else user.source,  # A key has the doubts of its source.
        digest=" ".join(digests),
        paths=paths,
        permissions=request.permissions,
        expires=request.expires,
        created=now,
        label=request.label,
        kind=request.kind,
    )
    if by:
        _check_narrower(key, by)
    if await _sweep(store, user.name) >= MAX_KEYS:
        raise Mistake(f"a user can have at most {MAX_KEYS} keys", "revoke some first")
    await store.keys.add(key)
    return NewKey(key, secret)


async def _sweep(store: Store, user: str) -> int:
    """Remove the user's expired keys, which would otherwise pile up, and count the rest."""
    live = 0
    for key in await store.keys.list(user):
        if key.expired:
            await store.keys.remove(key.id)
        else:
            live += 1
    return live


def _validate(request: KeyRequest, paths: tuple[Segments, ...], now: float) -> None:
    if not request.permissions:
        raise Mistake("a key must allow something")
    if not 0 < len(paths) <= MAX_PATHS:
        raise Mistake(f"a key has from 1 to {MAX_PATHS} paths", "name a folder above them")
    if request.expires is not None and request.expires > now + MAX_LIFETIME:
        raise Mistake("a key must expire in the next 100 years, or never")
    if len(request.label) > MAX_LABEL or not request.label.isprintable():
        raise Mistake(f"a label must be one line of at most {MAX_LABEL} characters")
    if any(path and fold(path[0]) == RESERVED for path in paths):
        raise Mistake(f"/{RESERVED} holds the gateway's own pages, not files")
    if request.kind == "link" and request.permissions & permissions.MANAGE:
        raise Mistake("a link cannot allow manage", "allow read, write or parts of them")
    if (password := request.password) is not None:
        if request.kind != "link":
            raise Mistake("only a link can have a password", "a key is used as a password itself")
        if not (0 < len(password) <= MAX_PASSWORD and has_no_controls(password)):
            raise Mistake(f"a link's password must be one line of 1 to {MAX_PASSWORD} characters")


def _check_narrower(key: AccessKey, parent: AccessKey) -> None:
    if parent.kind == "link" or _parent_id(parent) or key.user != parent.user:
        fault = "This key cannot make keys."
    elif key.permissions & ~parent.permissions:
        fault = "A key cannot make one with permissions that it lacks."
    elif not all(covers(parent, path) for path in key.paths):
        fault = "A key cannot make one for paths outside its own."
    elif parent.expires is not None and (key.expires is None or key.expires > parent.expires):
        fault = "A key cannot make one that outlasts it."
    else:
        return
    raise Refusal(Reason.KEY_SCOPE, fault)


async def list_keys(store: Store, user: str | None, by: AccessKey | None = None) -> list[AccessKey]:
    """The unexpired keys of `user` (None: of everyone), oldest first. `by` sees those it made."""
    keys = (key for key in await store.keys.list(user) if not key.expired)
    return sorted(
        (key for key in keys if by is None or _parent_id(key) == by.id), key=lambda k: k.created
    )


async def revoke_key(
    store: Store, key_id: str, user: str | None, by: AccessKey | None = None
) -> AccessKey | None:
    """Revoke one of the keys that `list_keys` gives for `user` and `by`. None if it is not one."""
    keys = await list_keys(store, user, by)
    revoked = next((key for key in keys if key.id == key_id), None)
    if revoked:
        await store.keys.remove(key_id)
        for key in keys:
            if _parent_id(key) == key_id:
                await store.keys.remove(key.id)
    return revoked


async def verify_key(store: Store, secret: str) -> AccessKey:
    """The live key with this secret. Whether its user still exists is the caller's question."""
    found = _SECRET.fullmatch(secret)
    key = await store.keys.get(found[1]) if found else None
    working, _, handed_out = key.digest.partition(" ") if key else ("", "", "")
    locked = hmac.compare_digest(handed_out, sent := _digest(secret))
    if key is None or not (locked or hmac.compare_digest(working, sent)):
        raise bad_key("no such key")
    if why := await _why_ended(store, key):
        raise bad_key(f"key {key.id} {why}")
    if locked:
        raise PasswordNeeded(key)
    return key


async def still_holds(store: Store, key: AccessKey | None) -> bool:
    """For one that `verify_key` gave. False if it has to be verified again."""
    if key is None or await store.keys.get(key.id) is not key:
        return False
    return await _why_ended(store, key) is None


async def _why_ended(store: Store, key: AccessKey) -> str | None:
    if key.expired:
        return "has expired"
    # `revoke_key` removes these too, but may be cut short or race with their making.
    if (parent := _parent_id(key)) and await store.keys.get(parent) is None:
        return "was made with a revoked key"
    return None


def unlock(secret: str, password: str) -> str:
    """The secret that works, if the password is right. Slow on purpose."""
    typed = unicodedata.normalize("NFC", password).encode(errors="replace")
    derived = scrypt(typed, salt=secret.encode(), n=2**14, r=8, p=1, dklen=24)
    return f"dgk_{find_id(secret)}_{derived.hex()}"


def is_secret_of(key: AccessKey, secret: str) -> bool:
    return hmac.compare_digest(key.digest.partition(" ")[0], _digest(secret))


def describe(key: AccessKey) -> dict[str, Any]:
    """What may be shown of a key, as JSON."""
    return {
        "id": key.id,
        "user": key.user,
        "kind": key.kind,
        "label": key.label,
        "paths": [show(path) for path in key.paths],
        "allow": list(permissions.names(key.permissions)),
        "created": write_instant(key.created),
        "expires": None if key.expires is None else write_instant(key.expires),
        "has_password": " " in key.digest,
    }


def bad_key(detail: str) -> Refusal:
    return Refusal(Reason.BAD_KEY, "This key or link is wrong, expired or revoked.", detail=detail)


def _digest(secret: str) -> str:
    return "sha256:" + sha256(secret.encode()).hexdigest()


def _parent_id(key: AccessKey) -> str:
    return key.id.rpartition("-")[0]
