"""Logging in to a backend, by the scheme that it asks for.

Invariant: an upload is sent once. Whatever can go stale is renewed before its first byte leaves.
"""

import secrets
from base64 import b64encode
from itertools import count

from gateway.refusals import Reason, Refusal
from gateway.upstream.digest import Challenge, Credentials, best_digest, parse_challenges
from gateway.upstream.pool import Pool, Reply, Stream

_ATTEMPTS = 4


class _Nonce:
    def __init__(self, challenge: Challenge) -> None:
        self._challenge = challenge
        self._uses = count(1)

    def answer(self, login: Credentials, method: str, target: str) -> str:
        return self._challenge.answer(
            login, method, target, next(self._uses), secrets.token_hex(16)
        )


class BackendLogins:
    """Sends requests to one backend with a login, and remembers its last challenge."""

    def __init__(self, pool: Pool, host: str, digest_only: bool) -> None:
        self.offered: tuple[str, ...] = ()  # the schemes of its last challenge
        self._pool = pool
        self._host = host
        self._digest_only = digest_only
        self._nonce: _Nonce | None = None  # None: Basic
        self._asked = False
        self._met_digest = False
        self._took_basic_upload = False

    @property
    def scheme(self) -> str:
        return "Basic" if self._nonce is None and not self._digest_only else "Digest"

    async def send(
        self,
        login: Credentials,
        method: str,
        target: str,
        headers: str,
        body: bytes | Stream | None,
        last: bool,
    ) -> Reply:
        upload = isinstance(body, Stream)
        nonce, fresh = self._nonce, False
        if not self._asked:
            fresh = await self._ask(target)  # one that wants Digest must not get the password
            nonce, self._asked = self._nonce, True
        elif upload and self._met_digest:
            shared, fresh = nonce, await self._ask(target)
            nonce = self._nonce
            if shared and nonce:  # it may be good only once, so no other request gets it
                self._nonce = shared
        # A challenge must come before the body goes.
        expect = upload and not fresh and not self._takes_basic_uploads()
        attempt = 0
        while True:
            attempt += 1
            lines = headers
            if nonce is not None or not self._digest_only:
                lines += f"Authorization: {_answer(nonce, login, method, target)}\r\n"
            reply = await self._pool.send(method, target, lines, body, last, expect)
            repeatable = (not upload or not reply.body_sent) and attempt < _ATTEMPTS
            if reply.status == 417 and expect and repeatable:
                expect = False
            elif reply.status != 401 or not (self._renew(reply, nonce, attempt) and repeatable):
                self._took_basic_upload |= upload and nonce is None and reply.status < 300
                return reply
            reply.close()
            nonce = self._nonce

    def _takes_basic_uploads(self) -> bool:
        """One that has asked for no login yet may still do so in another folder."""
        settled = "basic" in self.offered or self._pool.ignored_expect
        return settled and self._took_basic_upload and not self._met_digest

    async def _ask(self, target: str) -> bool:
        """Ask without a login. Returns whether the backend challenged."""
        with await self._pool.send("PROPFIND", target, f"{self._host}Depth: 0\r\n") as reply:
            if reply.status == 401:
                self.note(reply)
            return reply.status == 401

    def note(self, reply: Reply) -> Challenge | None:
        """Take in a 401. Where both schemes are offered, Basic saves a round trip."""
        challenges = parse_challenges(reply.headers.getall("WWW-Authenticate", ()))
        self.offered = tuple(dict.fromkeys(scheme for scheme, _ in challenges))
        basic = "basic" in self.offered and not self._digest_only
        digest = None if basic else best_digest(challenges)
        if digest is not None:
            self._nonce, self._met_digest = _Nonce(digest), True
        elif basic:
            self._nonce = None
        return digest

    def _renew(self, reply: Reply, used: _Nonce | None, attempt: int) -> bool:
        """Whether another try could succeed. Not every server calls a used nonce stale."""
        digest = self.note(reply)
        if digest is None:
            return used is not None and self._nonce is None
        return attempt == 1 or digest.stale

    def refused(self, configured: bool) -> Refusal:
        """Passed on as 401, it would make the client ask for a password that cannot help."""
        asks = " or ".join(scheme.capitalize() for scheme in self.offered[:4]) or "a login"
        remedy = "check" if configured else "set"
        if self.offered and {"basic", "digest"}.isdisjoint(self.offered):
            detail = f"the backend asks for {asks}; the gateway speaks Basic and Digest"
        elif self._digest_only and self.offered and "digest" not in self.offered:
            detail = f"the backend asks for {asks}, but the mount has `digest_only`"
        else:
            detail = f"the backend asks for {asks}: {remedy} the mount's `login`"
        message = "The file server refused the gateway's own login."
        return Refusal(Reason.BACKEND_LOGIN, message, detail=detail)


def _answer(nonce: _Nonce | None, login: Credentials, method: str, target: str) -> str:
    if nonce is not None:
        return nonce.answer(login, method, target)
    return "Basic " + b64encode(f"{login.user}:{login.password}".encode()).decode()
