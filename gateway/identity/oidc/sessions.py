"""The cookie that a browser login ends in. Only a logout is stored, until the cookie expires."""

import math
import secrets
import time

from gateway.identity.caching import TtlCache
from gateway.identity.model import Identity
from gateway.identity.oidc.code_flow import CodeFlow
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store

# Browsers drop a cookie of more than 4096 bytes without a word, and the login would loop.
_MAX_COOKIE = 4000
_RECHECK_SECONDS = 1


class Sessions:
    def __init__(self, store: Store) -> None:
        self._counters = store.counters
        self._ended: TtlCache[bool] = TtlCache()

    def begin(self, oidc: CodeFlow, identity: Identity) -> str:
        session = {"id": secrets.token_hex(12), "name": identity.name, "groups": [*identity.groups]}
        cookie = oidc.session_seal.close(session, oidc.settings.session_lifetime)
        if len(cookie) > _MAX_COOKIE:
            raise Refusal(
                Reason.BAD_TOKEN,
                "You are in more groups than a login can hold. Tell your administrator.",
                detail=f"{len(identity.groups)} groups do not fit a cookie; have fewer sent",
            )
        return cookie

    async def resume(self, oidc: CodeFlow, cookie: str) -> Identity | None:
        """None once it has expired or ended: the browser is then simply not logged in."""
        session = oidc.session_seal.open(cookie)
        if session is None:
            return None
        ended = self._ended.get(session["id"])
        if ended is None:
            [(logouts, left)] = await self._counters.read([f"logout:{session['id']}"])
            ended = logouts > 0
            self._ended.put(session["id"], ended, left if ended else _RECHECK_SECONDS)
        if ended:
            return None
        return Identity(session["name"], frozenset(session["groups"]), "oidc", cookie=True)

    async def end(self, oidc: CodeFlow, cookie: str) -> str | None:
        """Makes every copy of the cookie worthless. Returns whose it was."""
        session = oidc.session_seal.open(cookie)
        if session is None:
            return None
        left = math.ceil(session["expires"] - time.time()) + 1
        await self._counters.add(f"logout:{session['id']}", left)
        self._ended.put(session["id"], True, left)
        return str(session["name"])
