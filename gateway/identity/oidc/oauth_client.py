"""The gateway as the provider's client, proving who it is (OpenID Connect Core 9).

A provider lists the methods that it has, and not the one that this client was registered with. So
those that fit the credential are tried in turn, and the one that worked comes first from then on.
"""

import secrets
import time
from base64 import b64encode, urlsafe_b64encode
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import jwt
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from gateway.config.auth import OidcSettings
from gateway.config.text import read_text
from gateway.identity.oidc.provider import Provider
from gateway.identity.oidc.transport import Answer, misconfigured
from gateway.problems import Mistake

# RFC 6749 2.3.1 has the secret URL-encoded in the header, and some providers do not undo that.
_UNENCODED = "client_secret_basic without URL-encoding"
_REFUSED = ("invalid_client", "unauthorized_client")
_ASSERTION = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
_ASSERTION_SECONDS = 60
_CURVES = {"secp256r1": "ES256", "secp384r1": "ES384", "secp521r1": "ES512"}


class _SigningKey(NamedTuple):
    key: Any
    algorithms: tuple[str, ...]
    header: dict[str, str]


class _Method(NamedTuple):
    name: str
    algorithm: str = ""

    def __str__(self) -> str:
        return f"{self.name} {self.algorithm}".strip()


class OAuthClient:
    def __init__(self, settings: OidcSettings, secret: str, provider: Provider) -> None:
        self._settings = settings
        self._secret = secret
        self._provider = provider
        file = settings.client_key_file
        self._key = _read_key(file, settings.client_key_id) if file else None
        self.method: _Method | None = None  # the last that the provider accepted

    async def redeem(self, code: str, callback: str, verifier: str) -> Answer:
        """The token endpoint's first answer that is not a refusal of the client."""
        url = await self._provider.endpoint("token_endpoint")
        grant = {
            "grant_type": "authorization_code",
            "code": code,
            "redirect_uri": callback,
            "code_verifier": verifier,
        }
        refusals = []
        for method in sorted(await self._methods(), key=lambda method: method != self.method):
            headers, form = self._proof(method, url)
            answer = await self._provider.transport.call(url, headers, grant | form)
            fields = answer.fields() or {}
            # A provider that looks only in the form finds a request with no client at all.
            unseen = headers and fields.get("error") == "invalid_request"
            if not (answer.status == 401 or fields.get("error") in _REFUSED or unseen):
                self.method = method
                return answer
            refusals.append(f"{method}: {self._complaint(answer, fields)}")
        raise misconfigured(
            f"{url} refuses the client {self._settings.client_id!r} ({'; '.join(refusals)}); "
            "check client_id, its secret or key, and client_auth"
        )

    async def _methods(self) -> list[_Method]:
        if self._key:
            return [_Method("private_key_jwt", each) for each in self._key.algorithms]
        if not self._secret:
            return [_Method("none")]
        chosen = self._settings.client_auth
        usual = ["client_secret_basic", "client_secret_post"]
        names = usual if chosen == "auto" else [str(chosen)]
        listed = (await self._provider.metadata()).get("token_endpoint_auth_methods_supported")
        if chosen == "auto" and isinstance(listed, list):
            names += ["client_secret_jwt"] if "client_secret_jwt" in listed else []
            names.sort(key=lambda name: name not in listed)
        if "client_secret_basic" in names and self._basic(quoted=True) != self._basic(quoted=False):
            names.append(_UNENCODED)
        return list(map(_Method, names))

    def _proof(self, method: _Method, url: str) -> tuple[dict[str, str], dict[str, str]]:
        """Headers, and fields of the form."""
        form = {"client_id": self._settings.client_id}
        if method.name.startswith("client_secret_basic"):
            return {"Authorization": self._basic(quoted=method.name != _UNENCODED)}, {}
        if method.name == "client_secret_post":
            form["client_secret"] = self._secret
        elif method.name != "none":
            form["client_assertion_type"] = _ASSERTION
            form["client_assertion"] = self._assertion(method, url)
        return {}, form

    def _basic(self, quoted: bool) -> str:
        parts = (self._settings.client_id, self._secret)
        login = ":".join(quote(part, safe="") if quoted else part for part in parts)
        return f"Basic {b64encode(login.encode()).decode()}"

    def _assertion(self, method: _Method, url: str) -> str:
        client, now = self._settings.client_id, int(time.time())
        claims = {"iss": client, "sub": client, "aud": url, "jti": secrets.token_urlsafe(16)}
        times = {"iat": now, "nbf": now, "exp": now + _ASSERTION_SECONDS}
        if self._key:
            return jwt.encode(claims | times, self._key.key, method.algorithm, self._key.header)
        return jwt.encode(claims | times, self._secret, "HS256")

    def _complaint(self, answer: Answer, fields: dict[str, Any]) -> str:
        said = " ".join(str(fields[key]) for key in ("error", "error_description") if key in fields)
        # It may repeat what it was sent.
        sent = (
            self._secret,
            quote(self._secret, safe=""),
            *(self._basic(q)[6:] for q in (True, False)),
        )
        for secret in sent if self._secret else ():
            said = said.replace(secret, "...")
        return f"{answer.status} {said[:160]}".strip()


def _read_key(file: Path, key_id: str | None) -> _SigningKey:
    pem, header = read_text(file).encode(), {"kid": key_id} if key_id else {}
    hint = "it must be a PEM file with an RSA, EC or Ed25519 key that has no passphrase"
    try:
        key = serialization.load_pem_private_key(pem, None)
        if b"BEGIN CERTIFICATE" in pem:  # Entra ID knows a key by its certificate.
            certificate = x509.load_pem_x509_certificate(pem)
            for name, digest in (("x5t", hashes.SHA1()), ("x5t#S256", hashes.SHA256())):
                header[name] = (
                    urlsafe_b64encode(certificate.fingerprint(digest)).decode().rstrip("=")
                )
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise Mistake(f"{file} contains no private key that can be read", hint) from None
    if isinstance(key, rsa.RSAPrivateKey):
        return _SigningKey(key, ("RS256", "PS256"), header)
    if isinstance(key, ec.EllipticCurvePrivateKey) and key.curve.name in _CURVES:
        return _SigningKey(key, (_CURVES[key.curve.name],), header)
    if isinstance(key, ed25519.Ed25519PrivateKey):
        return _SigningKey(key, ("EdDSA",), header)
    raise Mistake(f"{file} contains a key of an unusual kind", hint)
