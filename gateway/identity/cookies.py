"""What a browser carries for us."""

import hmac
import json
import math
import re
import secrets
import time
import zlib
from base64 import urlsafe_b64encode
from typing import Any, NamedTuple

from cryptography.fernet import Fernet, InvalidToken
from multidict import CIMultiDictProxy

from gateway.forwarding import Client
from gateway.identity.model import Identity
from gateway.paths import encode
from gateway.refusals import Reason, Refusal

SESSION = "davgate_session"
PASSWORD_SESSION = "davgate_user"
BROWSER = "davgate_login"
LINKS = "davgate_links"

MAX_LINKS = 8
_VERSION = 1
_CONFINED = "own-"
_VISITOR = re.compile(r"visitor-[0-9a-f]{32}").fullmatch
_VALUE = re.compile(r"[\w.-]+", re.ASCII).fullmatch


def read(headers: CIMultiDictProxy[str], name: str, client: Client) -> str:
    """The cookie's value, or "" if there is none that we could have set."""
    wanted = _prefixed(name, client)
    for header in headers.getall("Cookie", ()):
        for pair in header.split(";") if wanted in header else ():
            key, _, value = pair.strip().partition("=")
            if key == wanted and _VALUE(value):
                return value
    return ""


def write(name: str, value: str, client: Client, seconds: float | None) -> str:
    """For Set-Cookie. With no `seconds` it lasts until the browser is closed."""
    # Not Strict: a link in a mail, and the way back from the provider, start on another site.
    cookie = (
        f"{_prefixed(name, client)}={value}; Path={encode(client.base)}; HttpOnly; SameSite=Lax"
    )
    if seconds is not None:
        cookie += f"; Max-Age={math.ceil(seconds)}"
    return f"{cookie}; Secure" if client.protocol == "https" else cookie


def _prefixed(name: str, client: Client) -> str:
    """A browser lets no HTTP page set such a cookie, nor with __Host- a sibling domain. That one
    needs the path /, which would hand the cookie to the other applications on a shared host."""
    if client.protocol != "https":
        return name
    return f"__Secure-{name}" if client.base else f"__Host-{name}"


def require_origin(identity: Identity, headers: CIMultiDictProxy[str]) -> None:
    """For a write whose Origin, if it has one, is known to be ours."""
    if identity.cookie and "Origin" not in headers:
        raise Refusal(Reason.FOREIGN_ORIGIN, "A write by cookie needs an Origin header.")


class HeldLink(NamedTuple):
    """A `confined` link counts only under its own address, and so hides no file of the user's."""

    secret: str
    confined: bool = False


def links(cookie: str) -> list[HeldLink]:
    """The share links that a browser has opened, the latest first."""
    parts = [part for part in cookie.split(".") if part and not _VISITOR(part)][:MAX_LINKS]
    return [HeldLink(part.removeprefix(_CONFINED), part.startswith(_CONFINED)) for part in parts]


def visitor(cookie: str) -> str:
    """What tells this browser from the others that have opened the same link; or ""."""
    return last if _VISITOR(last := cookie.rpartition(".")[2]) else ""


def add_link(cookie: str, link: HeldLink) -> str:
    return _holding(cookie, [link, *(each for each in links(cookie) if each.secret != link.secret)])


def confine_links(cookie: str) -> str:
    return _holding(cookie, [each._replace(confined=True) for each in links(cookie)])


def _holding(cookie: str, held: list[HeldLink]) -> str:
    parts = [_CONFINED * confined + secret for secret, confined in held[:MAX_LINKS]]
    return ".".join([*parts, visitor(cookie) or f"visitor-{secrets.token_hex(16)}"])


class Seal:
    """Encrypts and signs. A value sealed for one purpose is worthless for another."""

    def __init__(self, secret: str, *purpose: str | None) -> None:
        label = json.dumps(["davgate", _VERSION, *purpose]).encode()
        self._fernet = Fernet(urlsafe_b64encode(hmac.digest(secret.encode(), label, "sha256")))

    def close(self, value: dict[str, Any], seconds: float) -> str:
        data = json.dumps(value | {"expires": time.time() + seconds}, separators=(",", ":"))
        return self._fernet.encrypt(zlib.compress(data.encode())).decode().rstrip("=")

    def open(self, sealed: str) -> dict[str, Any] | None:
        """None if it is not ours, or has expired."""
        try:
            data = self._fernet.decrypt(sealed + "=" * (-len(sealed) % 4))
        except (InvalidToken, ValueError):
            return None
        value: dict[str, Any] = json.loads(zlib.decompress(data))
        return value if value["expires"] > time.time() else None
