"""HTTP Digest (RFC 7616), as a client. No I/O."""

import hashlib
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from urllib.parse import quote

# Strongest first.
_HASHES = {"SHA-512-256": "sha512_256", "SHA-256": "sha256", "MD5": "md5"}
_TOKEN = r"[\w!#$%&'*+.^`|~-]++"
_PART = re.compile(
    rf'[\s,]*+({_TOKEN})(?:\s*+=\s*+(?:"((?:[^"\\]|\\.)*+)"|([^\s,]*+)))?', re.ASCII
).match
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f]").search


@dataclass(frozen=True, slots=True)
class Credentials:
    user: str
    password: str = field(repr=False)


@dataclass(frozen=True, slots=True)
class Challenge:
    realm: str
    nonce: str
    opaque: str | None
    algorithm: str  # as the server spells it
    counted: bool  # qop=auth; without it, the answer has the form of RFC 2069
    stale: bool

    def answer(self, login: Credentials, method: str, target: str, count: int, cnonce: str) -> str:
        """The value of Authorization, for the `count`th request under this nonce."""
        kind = self.algorithm.upper()

        def digest(*parts: str) -> str:
            text = ":".join(parts).encode(errors="surrogateescape")
            return hashlib.new(_HASHES[kind.removesuffix("-SESS")], text).hexdigest()

        secret = digest(login.user, self.realm, login.password)
        if kind.endswith("-SESS"):
            secret = digest(secret, self.nonce, cnonce)
        counter = (f"{count:08x}", cnonce, "auth") if self.counted else ()
        quoted = {
            "username": login.user,
            "realm": self.realm,
            "nonce": self.nonce,
            "uri": target,
            "response": digest(secret, self.nonce, *counter, digest(method, target)),
            "opaque": self.opaque,
            "cnonce": cnonce if self.counted else None,
        }
        fields = [f'{key}="{_escape(text)}"' for key, text in quoted.items() if text is not None]
        fields.append(f"algorithm={self.algorithm}")
        fields += [f"nc={count:08x}", "qop=auth"] if self.counted else []
        return "Digest " + ", ".join(fields)


def parse_challenges(headers: Iterable[str]) -> list[tuple[str, dict[str, str]]]:
    """Each scheme of WWW-Authenticate with its parameters, both in lower case (RFC 9110 11.6.1)."""
    challenges: list[tuple[str, dict[str, str]]] = []
    for header in headers:
        position = 0
        while part := _PART(header, position):
            position, (name, quoted, bare) = part.end(), part.groups()
            if quoted is None and bare is None:
                challenges.append((name.lower(), {}))
            elif challenges:
                value = bare if quoted is None else re.sub(r"\\(.)", r"\1", quoted)
                challenges[-1][1][name.lower()] = value
    return challenges


def best_digest(challenges: Iterable[tuple[str, dict[str, str]]]) -> Challenge | None:
    """None if there is none that can be answered without reading the body twice."""
    usable: dict[str, Challenge] = {}
    for scheme, fields in challenges:
        algorithm = fields.get("algorithm", "MD5")
        qualities = [each.strip() for each in fields.get("qop", "auth").lower().split(",")]
        sound = "nonce" in fields and not any(map(_UNPRINTABLE, fields.values()))
        if scheme == "digest" and sound and "auth" in qualities:
            usable[algorithm.upper().removesuffix("-SESS")] = Challenge(
                fields.get("realm", ""),
                fields["nonce"],
                fields.get("opaque"),
                algorithm,
                counted="qop" in fields,
                stale=fields.get("stale", "").lower() == "true",
            )
    return next((usable[name] for name in _HASHES if name in usable), None)


def _escape(text: str) -> str:
    return quote(text) if _UNPRINTABLE(text) else re.sub(r'["\\]', r"\\\g<0>", text)
