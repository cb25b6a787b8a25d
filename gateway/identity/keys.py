"""Access keys: app passwords, narrowed tokens and share links are all this one thing.

- A key names its user, and is worth what that user is worth at the moment it is used.
- A key made with another key is no wider, lasts no longer, and is revoked with it.
- The secret is returned once. It is random, so a fast digest is enough to store.
"""

import hmac
import re
import secrets
import time
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, Literal

from gateway.identity.model import Identity
from gateway.paths import RESERVED, Segments, fold, show, within
from gateway.policy import permissions
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.store.keys import AccessKey

MAX_KEYS = 500
MAX_PATHS = 32
MAX_LABEL = 100
MAX_LIFETIME = 100 * 365 * 86400

# The fixed start lets secret scanners find a leaked key. The id of a key's key starts with its own.
_SECRET = re.compile(r"dgk_([0-9a-f]{12}(?:-[0-9a-f]{12})?)_[0-9a-f]{48}").fullmatch


@dataclass(frozen=True, slots=True)
class KeyRequest:
    """`lifetime` is in seconds; None is for ever."""

    paths: tuple[Segments, ...]
    permissions: int
    lifetime: float | None
    label: str = ""
    kind: Literal["key", "link"] = "key"


@dataclass(frozen=True, slots=True)
class NewKey:
    key: AccessKey
    secret: str = field(repr=False)

    def link(self, origin: str) -> str:
        """A browser sends the fragment to no server, so it reaches no log and no Referer."""
        return f"{origin.rstrip('/')}/{RESERVED}/link#{self.secret}"


def is_secret(text: str) -> bool:
    return _SECRET(text) is not None


def opens_in_browser(paths: tuple[Segments, ...]) -> bool:
    """A link's cookie is limited to its paths. At the root it would cover our own pages too."""
    return all(path and fold(path[0]) != RESERVED for path in paths)


async def create_key(
    store: Store, user: Identity, request: KeyRequest, by: AccessKey | None = None
) -> NewKey:
    """`user` comes from `Authenticator.lookup`; `by` is the key that the caller came with."""
    if user.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED, "Log in to make a key.")
    now = time.time()
    paths = tuple(dict.fromkeys(request.paths)) or ((),)
    _validate(request, paths)
    key_id = (f"{by.id}-" if by else "") + secrets.token_hex(6)
    secret = f"dgk_{key_id}_{secrets.token_hex(24)}"
    key = AccessKey(
        id=key_id,
        user=user.name,
        source=user.source,
        digest=_digest(secret),
        paths=paths,
        permissions=request.permissions,
        expires=None if request.lifetime is None else now + request.lifetime,
        created=now,
        label=request.label,
        kind=request.kind,
    )
    if by:
        _check_narrower(key, by)
    if len(await list_keys(store, user.name)) >= MAX_KEYS:
        raise Mistake(f"a user can have at most {MAX_KEYS} keys", "revoke some first")
    await store.keys.add(key)
    return NewKey(key, secret)


def _validate(request: KeyRequest, paths: tuple[Segments, ...]) -> None:
    if not request.permissions:
        raise Mistake("a key must allow something")
    if len(paths) > MAX_PATHS:
        raise Mistake(f"a key can have at most {MAX_PATHS} paths", "name a folder above them")
    if request.lifetime is not None and not 0 < request.lifetime <= MAX_LIFETIME:
        raise Mistake("a key must expire in the next 100 years, or never")
    if len(request.label) > MAX_LABEL or not request.label.isprintable():
        raise Mistake(f"a label must be one line of at most {MAX_LABEL} characters")
    if request.kind == "link" and not opens_in_browser(paths):
        raise Mistake("a link needs a path below the root", "name the file or folder to share")


def _check_narrower(key: AccessKey, parent: AccessKey) -> None:
    if parent.kind == "link" or _parent_id(parent) or key.user != parent.user:
        fault = "This key cannot make keys."
    elif key.permissions & ~parent.permissions:
        fault = "A key cannot make one with permissions that it lacks."
    elif not all(any(within(path, held) for held in parent.paths) for path in key.paths):
        fault = "A key cannot make one for paths outside its own."
    elif parent.expires is not None and (key.expires is None or key.expires > parent.expires):
        fault = "A key cannot make one that outlasts it."
    else:
        return
    raise Refusal(Reason.KEY_SCOPE, fault)


async def list_keys(store: Store, user: str | None, by: AccessKey | None = None) -> list[AccessKey]:
    """The unexpired keys of `user` (None: of everyone), oldest first. `by` sees those it made."""
    keys = (key for key in await store.keys.list(user) if not _expired(key))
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
    found = _SECRET(secret)
    key = await store.keys.get(found[1]) if found else None
    if key is None or not hmac.compare_digest(key.digest, _digest(secret)):
        raise bad_key("no such key")
    if _expired(key):
        raise bad_key(f"key {key.id} has expired")
    # `revoke_key` removes these too, but may be cut short or race with their making.
    if (parent := _parent_id(key)) and await store.keys.get(parent) is None:
        raise bad_key(f"key {key.id} was made with a revoked key")
    return key


def describe(key: AccessKey) -> dict[str, Any]:
    """What may be shown of a key, as JSON."""
    return {
        "id": key.id,
        "user": key.user,
        "kind": key.kind,
        "label": key.label,
        "paths": [show(path) for path in key.paths],
        "allow": list(permissions.names(key.permissions)),
        "created": _iso(key.created),
        "expires": None if key.expires is None else _iso(key.expires),
    }


def bad_key(detail: str) -> Refusal:
    return Refusal(Reason.BAD_KEY, "This key or link is wrong, expired or revoked.", detail=detail)


def _digest(secret: str) -> str:
    return "sha256:" + sha256(secret.encode()).hexdigest()


def _expired(key: AccessKey) -> bool:
    return key.expires is not None and key.expires <= time.time()


def _parent_id(key: AccessKey) -> str:
    return key.id.rpartition("-")[0]


def _iso(moment: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(moment))
