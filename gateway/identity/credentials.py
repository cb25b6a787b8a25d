"""Reads what a client sent, without judging it."""

import re
import unicodedata
from base64 import b64decode, b64encode
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from gateway.paths import fold
from gateway.refusals import Reason, Refusal

MAX_NAME = 256
# SHA-crypt takes time in proportion to the square of a password's length.
MAX_PASSWORD = 512

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]").search
_TOKEN = re.compile(r"[A-Za-z0-9._~+/-]+=*").fullmatch  # RFC 6750 2.1


@dataclass(frozen=True, slots=True)
class Basic:
    name: str
    password: str = field(repr=False)
    # What the same bytes say in Windows' code page, if they are UTF-8 and say something else.
    second_reading: "Basic | None" = field(default=None, repr=False, compare=False)

    @property
    def readings(self) -> tuple["Basic", ...]:
        return (self, self.second_reading) if self.second_reading else (self,)


@dataclass(frozen=True, slots=True)
class Bearer:
    token: str = field(repr=False)


def parse_authorization(value: str) -> Basic | Bearer | None:
    """None if the header holds no credentials, as in Office's probes with an empty Bearer.

    What cannot be read is refused as wrong, with a challenge: a person can then type it again, and
    a client that opened with Negotiate or NTLM can go on with Basic.
    """
    scheme, _, rest = value.strip().partition(" ")
    match scheme.lower(), rest.strip():
        case "" | "basic" | "bearer", "":
            return None
        case "basic", encoded:
            return _basic(encoded)
        case "bearer", token if _TOKEN(token):
            return Bearer(token)
        case "bearer", _:
            raise Refusal(Reason.BAD_TOKEN, "The token is malformed.")
    raise Refusal(Reason.BAD_CREDENTIALS, "Log in with Basic or Bearer.", detail="unknown scheme")


def write_basic(name: str, password: str) -> str:
    """The value of Authorization for what was typed into a form."""
    if ":" in name:
        raise _unreadable("A user name may not contain a colon.")
    return "Basic " + b64encode(f"{name}:{password}".encode(errors="replace")).decode()


def _basic(encoded: str) -> Basic | None:
    try:
        data = b64decode(encoded + "=" * (-len(encoded) % 4), validate=True)
    except ValueError:
        raise _unreadable("Basic credentials must be Base64.") from None
    name, colon, password = _decode(data).partition(":")
    if not colon:
        raise _unreadable("Basic credentials must be NAME:PASSWORD.")
    if name and not is_user_name(name):
        raise _unreadable("The user name is too long or contains a control character.")
    if not name and not password:
        return None
    return Basic(unicodedata.normalize("NFC", name), _checked_password(password), _second(data))


def _second(data: bytes) -> Basic | None:
    name, colon, password = _second_reading(data).partition(":")
    if not colon or (name and not is_user_name(name)) or len(password) > MAX_PASSWORD:
        return None
    return Basic(unicodedata.normalize("NFC", name), password)


def header_passwords(value: str) -> tuple[str, ...]:
    """The readings of a header that holds a password."""
    first = _checked_password(header_text(value))
    second = _second_reading(value.encode("utf-8", "surrogateescape"))
    return (first, second) if 0 < len(second) <= MAX_PASSWORD else (first,)


def _checked_password(password: str) -> str:
    if len(password) > MAX_PASSWORD or "\0" in password:
        raise _unreadable("The password is too long or contains a NUL character.")
    return password


def _unreadable(message: str) -> Refusal:
    return Refusal(Reason.BAD_CREDENTIALS, message)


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


def _second_reading(data: bytes) -> str:
    """Windows' `Ã©` has the bytes of anyone else's `é`. Empty if there is only one reading."""
    try:
        first, second = data.decode(), data.decode("cp1252")
    except UnicodeDecodeError:
        return ""
    return "" if second == first else second


def is_user_name(name: str) -> bool:
    return 0 < len(name) <= MAX_NAME and has_no_controls(name)


def has_no_controls(text: str) -> bool:
    return not _CONTROL(text)


def strip_domain(name: str, domains: Sequence[str]) -> str:
    """The user in `DOMAIN\\user` or `user@domain` if the domain is listed; else `name` as it is."""
    listed = {fold(domain) for domain in domains}
    domain, _, user = name.partition("\\")
    user = user.removeprefix("\\")  # Some devices send two backslashes.
    if user and fold(domain) in listed:
        return user
    user, _, domain = name.rpartition("@")
    return user if user and fold(domain) in listed else name


def with_domains(name: str, domains: Iterable[str]) -> set[str]:
    """The spellings that `strip_domain` takes for `name`."""
    return {each for domain in domains for each in (f"{name}@{domain}", f"{domain}\\{name}")}
