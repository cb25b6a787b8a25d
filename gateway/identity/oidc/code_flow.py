"""Browser login by the OpenID Connect code flow, with PKCE, state and nonce.

No process keeps anything between the two halves of a login. `state` carries it, sealed, and is
tied to a random cookie, so any replica can finish a login and only the browser that began it can.
"""

import hmac
import secrets
from base64 import b64encode, urlsafe_b64encode
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any
from urllib.parse import quote

from yarl import URL

from gateway.config.auth import PUBLIC_KEY_ALGORITHMS, OidcSettings
from gateway.config.fields import read_secret
from gateway.identity.cookies import Seal
from gateway.identity.model import Identity
from gateway.identity.oidc.provider import Provider, unavailable
from gateway.identity.oidc.tokens import bad_token, claim, identity_from, verify
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal

LOGIN_SECONDS = 900
_MIN_SECRET = 32


class CodeFlow:
    def __init__(self, settings: OidcSettings, provider: Provider) -> None:
        self.settings = settings
        self._provider = provider
        self._client_secret = _optional(settings.client_secret_file, settings.client_secret_env)
        secret = _optional(settings.cookie_secret_file, settings.cookie_secret_env)
        secret = secret or self._client_secret
        if len(secret) < _MIN_SECRET:
            raise Mistake(
                f"the secret that signs cookies is shorter than {_MIN_SECRET} characters",
                "set cookie_secret_file to a file made by `openssl rand -hex 32`",
            )
        # A change in what names or groups mean ends the sessions that hold the old ones.
        meaning = (settings.name_claim, settings.groups_claim, settings.name_prefix)
        self.session_seal = Seal(secret, "session", settings.issuer, settings.client_id, *meaning)
        self._state_seal = Seal(secret, "state", settings.issuer, settings.client_id)

    async def begin(self, browser: str, callback: str, next_url: str) -> str:
        """The provider's URL to send the browser to."""
        verifier, nonce = secrets.token_urlsafe(32), secrets.token_urlsafe(16)
        state = {"browser": _s256(browser), "verifier": verifier, "nonce": nonce, "next": next_url}
        query = {
            "response_type": "code",
            "client_id": self.settings.client_id,
            "redirect_uri": callback,
            "scope": " ".join(dict.fromkeys(("openid", *self.settings.scopes))),
            "state": self._state_seal.close(state, LOGIN_SECONDS),
            "nonce": nonce,
            "code_challenge": _s256(verifier),
            "code_challenge_method": "S256",
        }
        return str(URL(await self._provider.endpoint("authorization_endpoint")).update_query(query))

    async def finish(
        self, browser: str, callback: str, answer: Mapping[str, str]
    ) -> tuple[Identity, str]:
        """Who logged in, and the `next_url` that the login began with."""
        settings = self.settings
        state = self._state_seal.open(answer.get("state", ""))
        if state is None or not hmac.compare_digest(state["browser"], _s256(browser)):
            raise _failed("The login took too long, or was begun in another browser.", "bad state")
        if answer.get("iss", settings.issuer) != settings.issuer:  # RFC 9207
            raise _failed("The answer came from another provider.", "bad iss")
        if not answer.get("code"):
            raise _failed("The provider did not log you in.", _error(answer))
        tokens = await self._redeem(answer["code"], callback, state["verifier"])
        claims = await verify(
            tokens["id_token"],
            self._provider,
            PUBLIC_KEY_ALGORITHMS,
            settings.issuer,
            [settings.client_id],
        )
        if claims.get("nonce") != state["nonce"]:
            raise bad_token("belongs to another login")
        if claims.get("azp", settings.client_id) != settings.client_id or "sub" not in claims:
            raise bad_token("was not issued for a login here")
        claims = await self._complete(claims, tokens.get("access_token"))
        return identity_from(claims, settings, "oidc"), state["next"]

    async def logout_url(self) -> str | None:
        """Where the user can end their session at the provider too, if it has such a page."""
        try:
            endpoint = await self._provider.endpoint("end_session_endpoint")
        except Refusal:
            return None
        return str(URL(endpoint).update_query(client_id=self.settings.client_id))

    async def _redeem(self, code: str, callback: str, verifier: str) -> dict[str, Any]:
        client_id, secret = self.settings.client_id, self._client_secret
        form = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": callback,
            "code_verifier": verifier,
        }
        headers = {}
        methods = (await self._provider.metadata()).get("token_endpoint_auth_methods_supported")
        if not secret:
            form["client_id"] = client_id
        elif isinstance(methods, list) and "client_secret_basic" not in methods:
            form |= {"client_id": client_id, "client_secret": secret}
        else:
            login = f"{quote(client_id, safe='')}:{quote(secret, safe='')}"  # RFC 6749 2.3.1
            headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        url = await self._provider.endpoint("token_endpoint")
        status, tokens = await self._provider.call(url, headers, form)
        if tokens.get("error") == "invalid_grant":
            raise _failed("The login has expired or was already used.", _error(tokens))
        if status != 200 or not isinstance(tokens.get("id_token"), str):
            raise unavailable(f"{url} answered {status} without an ID token: {_error(tokens)}")
        return tokens

    async def _complete(self, claims: dict[str, Any], access_token: Any) -> dict[str, Any]:
        """Some providers keep all but `sub` out of the ID token, and tell it when asked."""
        wanted = filter(None, (self.settings.name_claim, self.settings.groups_claim))
        offered = "userinfo_endpoint" in await self._provider.metadata()
        if not offered or all(claim(claims, name) is not None for name in wanted):
            return claims
        url = await self._provider.endpoint("userinfo_endpoint")
        more = await self._provider.get(url, {"Authorization": f"Bearer {access_token}"})
        if more.get("sub") != claims["sub"]:  # OpenID Connect Core 5.3.2
            raise bad_token("names another user than the provider does")
        return more | claims


def _optional(file: Path | None, env: str | None) -> str:
    return read_secret(file, env) if file or env else ""


def _s256(text: str) -> str:
    digest = sha256(text.encode("utf-8", "surrogateescape")).digest()
    return urlsafe_b64encode(digest).decode().rstrip("=")


def _error(answer: Mapping[str, Any]) -> str:
    return f"the provider's error is {answer.get('error')!r:.60}"


def _failed(message: str, detail: str) -> Refusal:
    return Refusal(Reason.BAD_TOKEN, message, detail=detail)
