"""Values that a browser carries for us, and can neither read nor alter."""

import hmac
import json
import time
import zlib
from base64 import urlsafe_b64encode
from typing import Any

from cryptography.fernet import Fernet, InvalidToken

from gateway.forwarding import Client

SESSION = "davgate_session"
BROWSER = "davgate_login"
LINK = "davgate_link"

_VERSION = 1


def host_only(name: str, client: Client) -> str:
    """With this prefix, a browser lets no sibling domain and no HTTP page set the cookie."""
    return f"__Host-{name}" if client.protocol == "https" else name


def read(header: str, name: str) -> list[str]:
    """Every value of a cookie, that with the longest path first (RFC 6265 5.4)."""
    pairs = (pair.strip().partition("=") for pair in header.split(";"))
    return [value for key, _, value in pairs if key == name and value]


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
