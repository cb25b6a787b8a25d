"""The cookie that a browser login ends in.

The store holds only what a cookie cannot: a logout, the ID token that the provider wants back at
one, and groups that are too many. All but the first are sealed like the cookie.
"""

import math
import secrets
import time
from contextlib import suppress
from typing import Any

from gateway.identity.caching import TtlCache
from gateway.identity.model import Identity
from gateway.identity.oidc.code_flow import CodeFlow
from gateway.policy import Doubt
from gateway.refusals import Refusal
from gateway.store.connect import Store

# Browsers drop a cookie of more than 4096 bytes without a word, and the login would loop.
_MAX_COOKIE = 4000
_RECHECK_SECONDS = 1

_Groups = tuple[frozenset[str], frozenset[str]]  # the sure, and the doubtful


def _groups(sealed: dict[str, Any]) -> _Groups:
    return frozenset(sealed["groups"]), frozenset(sealed.get("doubtful", ()))


class Sessions:
    def __init__(self, store: Store) -> None:
        self._counters = store.counters
        self._annexes = store.sessions
        self._ended: TtlCache[bool] = TtlCache()
        self._groups: TtlCache[_Groups] = TtlCache(2000)

    async def begin(self, oidc: CodeFlow, identity: Identity, id_token: str) -> str:
        seal, seconds = oidc.session_seal, oidc.settings.session_lifetime
        session_id, groups = secrets.token_hex(12), {"groups": sorted(identity.groups)}
        groups |= {"doubtful": sorted(identity.doubt.groups)} if identity.doubt.groups else {}
        session = {
            "id": session_id,
            "name": identity.name,
            "unknown": identity.doubt.unknown_groups,
        }
        annex: dict[str, Any] = {"of": session_id, "id_token": id_token}
        cookie = seal.close(session | groups, seconds)
        if len(cookie) > _MAX_COOKIE:
            await self._annexes.put(session_id, seal.close(annex | groups, seconds), seconds)
            return seal.close(session, seconds)
        if await oidc.can_log_out():
            with suppress(Refusal):  # Without the token, the provider asks before it logs out.
                await self._annexes.put(session_id, seal.close(annex, seconds), seconds)
        return cookie

    async def resume(self, oidc: CodeFlow, cookie: str) -> Identity | None:
        """None once it has expired or ended: the browser is then simply not logged in."""
        session = oidc.session_seal.open(cookie)
        if session is None or "id" not in session or await self._has_ended(session["id"]):
            return None
        told = _groups(session) if "groups" in session else await self._stored_groups(oidc, session)
        if told is None:
            return None
        groups, doubtful = told
        # The cookies of 0.1.0 do not tell an empty list from a missing one.
        unclear = oidc.settings.groups_claim and not (groups or oidc.settings.omits_empty_groups)
        unknown = session.get("unknown", "the session does not include them" if unclear else "")
        doubt = Doubt(groups=doubtful, unknown_groups=unknown)
        return Identity(session["name"], groups, "oidc", cookie=True, doubt=doubt)

    async def end(self, oidc: CodeFlow, cookie: str) -> tuple[str | None, str | None]:
        """Makes every copy of the cookie worthless. Returns whose it was, and their ID token."""
        session = oidc.session_seal.open(cookie)
        if session is None or "id" not in session:
            return None, None
        left = math.ceil(session["expires"] - time.time()) + 1
        await self._counters.add(f"logout:{session['id']}", left)
        self._ended.put(session["id"], True, left)
        id_token = None
        with suppress(Refusal):
            id_token = (await self._annex(oidc, session["id"])).get("id_token")
            await self._annexes.remove(session["id"])
        return session["name"], id_token

    async def _has_ended(self, session_id: str) -> bool:
        ended = self._ended.get(session_id)
        if ended is None:
            [(logouts, left)] = await self._counters.read([f"logout:{session_id}"])
            ended = logouts > 0
            self._ended.put(session_id, ended, left if ended else _RECHECK_SECONDS)
        return ended

    async def _stored_groups(self, oidc: CodeFlow, session: dict[str, Any]) -> _Groups | None:
        """None if the store has lost them."""
        groups = self._groups.get(session["id"])
        if groups is None and "groups" in (annex := await self._annex(oidc, session["id"])):
            groups = _groups(annex)
            self._groups.put(session["id"], groups, session["expires"] - time.time())
        return groups

    async def _annex(self, oidc: CodeFlow, session_id: str) -> dict[str, Any]:
        annex = oidc.session_seal.open(await self._annexes.get(session_id))
        return annex if annex and annex.get("of") == session_id else {}
