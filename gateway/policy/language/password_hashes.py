"""The hashes of folder passwords."""

from functools import cache
from typing import Any

from gateway.problems import Mistake

_BCRYPT_BYTES = 72


@cache
def _schemes() -> Any:
    from passlib.context import CryptContext  # slow to import, and few policies need it

    return CryptContext(["bcrypt", "apr_md5_crypt", "sha256_crypt", "sha512_crypt", "ldap_sha1"])


def check_hash(text: str) -> str:
    """Raises Mistake, which never repeats `text`: it may be the password itself."""
    try:
        complete = _schemes().identify(text, resolve=True, required=True).from_string(text).checksum
    except (ValueError, TypeError):
        complete = False
    if not complete:
        hint = "make one with `htpasswd -nB x`, and give what follows the colon"
        raise Mistake("`password` must be a bcrypt, apr1, SHA-crypt or {SHA} hash", hint)
    return text


def matches(password: str, hashed: str) -> bool:
    """Slow by design."""
    secret = password.encode("utf-8", "surrogateescape")
    try:
        return bool(
            _schemes().verify(secret[:_BCRYPT_BYTES] if hashed[1] == "2" else secret, hashed)
        )
    except ValueError:
        return False
