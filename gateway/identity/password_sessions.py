"""The session that the login form begins.

A session stands for the Basic login that was typed. So it is worth what that login is worth at each
request: a new password or a disabled account ends it, and `pass_login` works.

Invariant: the cookie holds the login sealed, and the store the random key. Neither tells anything
without the other, and removing the key ends every copy of the cookie.
"""

import re
import secrets
import time
from typing import NamedTuple

from gateway.identity.cookies import Seal
from gateway.store.connect import Store

_COOKIE = re.compile(r"([0-9a-f]{32})\.([\w-]+)", re.ASCII).fullmatch
_PURPOSE = "password session"


class PasswordSession(NamedTuple):
    authorization: str  # as the header would have it
    began: float

    def __repr__(self) -> str:
        return f"PasswordSession(began={self.began})"


class PasswordSessions:
    """Nothing is remembered here, so a logout holds on every replica at once. Each method raises
    Refusal while the store is down."""

    def __init__(self, store: Store, lifetime: float) -> None:
        self._keys = store.sessions
        self.lifetime = lifetime

    async def begin(self, authorization: str) -> str:
        """Returns the cookie."""
        session_id, key = secrets.token_hex(16), secrets.token_urlsafe(32)
        await self._keys.put(session_id, key, self.lifetime)
        session = {"authorization": authorization, "began": time.time()}
        return f"{session_id}.{Seal(key, _PURPOSE).close(session, self.lifetime)}"

    async def resume(self, cookie: str) -> PasswordSession | None:
        """None once it has expired or ended."""
        if not (parts := _COOKIE(cookie)) or not (key := await self._keys.get(parts[1])):
            return None
        session = Seal(key, _PURPOSE).open(parts[2])
        return PasswordSession(session["authorization"], session["began"]) if session else None

    async def end(self, cookie: str) -> PasswordSession | None:
        """Returns what it was."""
        if session := await self.resume(cookie):
            await self._keys.remove(cookie.partition(".")[0])
        return session
