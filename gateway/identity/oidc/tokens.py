"""JSON Web Tokens: as a Bearer credential, and as the proof of a browser login."""

import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jwt

from gateway.config.auth import JwtSettings
from gateway.config.fields import read_secret
from gateway.config.text import read_text
from gateway.identity.model import Identity
from gateway.identity.oidc.claims import bad_token, identity_from
from gateway.identity.oidc.provider import Provider
from gateway.problems import Mistake

# For an issuer whose clock is ahead. `exp` gets none: a token ends when it says.
_LEEWAY_SECONDS = 60
_FAULTS: dict[type[Exception], str] = {
    jwt.ExpiredSignatureError: "has expired",
    jwt.ImmatureSignatureError: "is not valid yet",
    jwt.InvalidAudienceError: "is for another audience",
    jwt.InvalidIssuerError: "is from another issuer",
}


class JwtSource:
    """The `jwt` source."""

    def __init__(self, settings: JwtSettings, provider: Provider | None) -> None:
        self._settings = settings
        self.provider = provider
        self._keys = provider or _read_key(settings)

    async def accept(self, token: str) -> tuple[Identity, float | None, float]:
        """Whom the token names, when it was issued if it says, and when it expires."""
        settings = self._settings
        claims = await verify(
            token, self._keys, settings.algorithms, settings.issuer, settings.audience
        )
        issued = claims.get("iat")
        issued = float(issued) if isinstance(issued, int | float) and issued > 0 else None
        return identity_from(claims, settings, "jwt"), issued, claims["exp"]


def _read_key(settings: JwtSettings) -> str:
    if settings.public_key_file:
        return _read_public_key(settings.public_key_file, settings.algorithms)
    secret = read_secret(settings.secret_file, settings.secret_env)
    place = settings.secret_file or settings.secret_env
    for name in settings.algorithms:
        needed = int(name[2:]) // 8  # RFC 7518 3.2
        if len(secret.encode()) < needed:
            hint = f"one token would let anyone guess it; use `openssl rand -hex {needed}`"
            raise Mistake(f"the secret in {place} is shorter than {name}'s {needed} bytes", hint)
        try:
            jwt.get_algorithm_by_name(name).prepare_key(secret)
        except jwt.PyJWTError:
            raise Mistake(f"{place} contains a key, not a secret", "use public_key_file") from None
    return secret


def _read_public_key(file: Path, algorithms: Sequence[str]) -> str:
    pem = read_text(file)
    hint = "it must be a PEM file that starts with -----BEGIN PUBLIC KEY-----"
    for name in algorithms:
        try:
            if "PRIVATE KEY" in pem:
                raise Mistake(f"{file} contains a private key", hint)
            jwt.get_algorithm_by_name(name).prepare_key(pem)
        except (jwt.PyJWTError, ValueError, TypeError):
            raise Mistake(f"{file} is not a public key for {name}", hint) from None
    return pem


async def verify(
    token: str,
    keys: Provider | str,
    algorithms: Sequence[str],
    issuer: str,
    audience: Sequence[str],
    required: Sequence[str] = ("exp", "iss", "aud"),
) -> dict[str, Any]:
    """The claims of a valid token. Nothing in the token chooses an algorithm or a key's URL."""
    try:
        header = jwt.get_unverified_header(token)
    except jwt.PyJWTError:
        raise bad_token("is malformed") from None
    algorithm, key_id = header.get("alg"), header.get("kid")
    if not isinstance(algorithm, str) or algorithm not in algorithms:
        raise bad_token("is signed with an algorithm that is not accepted")

    def decode(candidates: Sequence[jwt.PyJWK | str]) -> dict[str, Any] | None:
        found = (_decode(token, key, algorithm, issuer, audience, required) for key in candidates)
        return next(filter(None, found), None)

    if isinstance(keys, str):
        claims = decode([keys])
    else:
        known = await keys.keys(key_id, algorithm)
        claims = decode(known)
        if claims is None and not (key_id and known):
            await keys.catch_up()
            claims = decode(await keys.keys(key_id, algorithm))
    if claims is None:
        raise bad_token("is not signed with a known key")
    return claims


def _decode(
    token: str,
    key: jwt.PyJWK | str,
    algorithm: str,
    issuer: str,
    audience: Sequence[str],
    required: Sequence[str],
) -> dict[str, Any] | None:
    """None if `key` did not sign the token."""
    try:
        claims = jwt.decode(
            token,
            key,
            [algorithm],
            options={"require": list(required)},
            issuer=issuer,
            audience=audience,
            leeway=_LEEWAY_SECONDS,
        )
    except (jwt.InvalidSignatureError, jwt.InvalidKeyError):
        return None
    except jwt.MissingRequiredClaimError as error:
        raise bad_token(f"has no {error.claim} claim") from None
    except jwt.PyJWTError as error:
        raise bad_token(_FAULTS.get(type(error), "is malformed")) from None
    if "exp" not in claims:
        return claims
    if not isinstance(claims["exp"], int | float) or claims["exp"] > sys.float_info.max:
        raise bad_token("is malformed")
    if claims["exp"] <= time.time():
        raise bad_token("has expired")
    return claims
