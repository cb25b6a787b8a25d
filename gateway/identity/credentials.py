"""Reads what a client sent, without judging it."""

import re
import unicodedata
from base64 import b64decode
from collections.abc import Sequence
from dataclasses import dataclass, field

from gateway.paths import fold
from gateway.refusals import Reason, Refusal

MAX_NAME = 256
# SHA-crypt takes time in proportion to the square of a password's length.
MAX_PASSWORD = 512

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]").search
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*").fullmatch  # RFC 6750 2.1
_SCHEME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII).fullmatch  # RFC 9110 11.1


@dataclass(frozen=True, slots=True)
class Basic:
    name: str
    password: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Bearer:
    token: str = field(repr=False)


def parse_authorization(value: str) -> Basic | Bearer | None:
    """None if the header holds no credentials, as in Office's probes with an empty Bearer."""
    scheme, _, rest = value.strip().partition(" ")
    rest = rest.strip()
    match scheme.lower():
        case "":
            return None
        case "basic":
            return _basic(rest)
        case "bearer" if not rest:
            return None
        case "bearer" if _TOKEN(rest):
            return Bearer(rest)
        case other if other == "bearer" or not _SCHEME(other):
            raise Refusal(Reason.BAD_HEADER, "The Authorization header is malformed.")
    # A challenge lets a client that opened with Negotiate or NTLM try again with Basic.
    raise Refusal(Reason.BAD_CREDENTIALS, "Log in with Basic or Bearer.", detail="unknown scheme")


def _basic(encoded: str) -> Basic | None:
    try:
        data = b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        raise Refusal(Reason.BAD_HEADER, "Basic credentials must be Base64.") from None
    name, colon, password = _decode(data).partition(":")
    if not colon:
        raise Refusal(Reason.BAD_HEADER, "Basic credentials must be NAME:PASSWORD.")
    if name and not is_user_name(name):
        raise Refusal(Reason.BAD_HEADER, "The user name is too long or holds a control character.")
    if not name and not password:
        return None
    return Basic(unicodedata.normalize("NFC", name), checked_password(password))


def checked_password(password: str) -> str:
    if len(password) > MAX_PASSWORD or "\0" in password:
        raise Refusal(Reason.BAD_HEADER, "The password is too long or holds a NUL character.")
    return password


def header_text(value: str) -> str:
    """A header's value, in which aiohttp has left surrogates for bytes that are not UTF-8."""
    return value if value.isascii() else _decode(value.encode("utf-8", "surrogateescape"))


def _decode(data: bytes) -> str:
    """Windows sends its code page, which is Latin-1 but for a few signs such as the euro."""
    for encoding in ("utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def is_user_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME and not _CONTROL(name)


def strip_domain(name: str, domains: Sequence[str]) -> str:
    """The user in `DOMAIN\\user` or `user@domain` if the domain is listed; else `name` as it is."""
    listed = {fold(domain) for domain in domains}
    domain, _, user = name.partition("\\")
    user = user.removeprefix("\\")  # Some devices send two backslashes.
    if user and fold(domain) in listed:
        return user
    user, _, domain = name.rpartition("@")
    return user if user and fold(domain) in listed else name
