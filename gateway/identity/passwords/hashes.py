"""Checks passwords against htpasswd-style hashes."""

import os
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from hashlib import pbkdf2_hmac

import bcrypt
from passlib import hash as schemes

from gateway.identity.caching import SingleFlight, TtlCache, keyed_digest
from gateway.identity.thread_pool import ThreadPool

BCRYPT_COST = 10
BCRYPT_BYTES = 72

_BCRYPT = re.compile(
    r"\$2[aby]\$(0[4-9]|[12]\d|3[01])\$[./A-Za-z0-9]{21}[.Oeu][./A-Za-z0-9]{31}"
).fullmatch
_SHA1 = re.compile(r"\{SHA\}[+/A-Za-z0-9]{27}=").fullmatch
_SCHEMES = (
    schemes.apr_md5_crypt,
    schemes.md5_crypt,
    schemes.sha256_crypt,
    schemes.sha512_crypt,
    schemes.ldap_sha1,
    schemes.ldap_salted_sha1,
)
_IDLE_SECONDS = 3600


def is_hash(stored: str) -> bool:
    """Whether `stored` is a whole hash of a kind that `verify` knows."""
    if stored.startswith("{SHA}"):  # passlib takes anything after this.
        return _SHA1(stored) is not None
    for scheme in _SCHEMES:
        if scheme.identify(stored):
            try:
                return bool(scheme.from_string(stored).checksum)
            except (ValueError, TypeError):
                return False
    return _BCRYPT(stored) is not None


def hash_password(password: str) -> str:
    """In the `$2y$` spelling, so that Apache and nginx can read the same file."""
    data = unicodedata.normalize("NFC", password).encode()
    return "$2y$" + bcrypt.hashpw(data, bcrypt.gensalt(BCRYPT_COST)).decode()[4:]


def verify(password: str, stored: str) -> bool:
    """The hash was made from whichever bytes its author's terminal sent, so each is tried."""
    composed = unicodedata.normalize("NFC", password)
    spellings = [password.encode(), composed.encode()]
    with suppress(UnicodeEncodeError):
        spellings.append(composed.encode("cp1252"))
    return any(_verify(data, stored) for data in dict.fromkeys(spellings))


def _verify(data: bytes, stored: str) -> bool:
    if _BCRYPT(stored):
        # `htpasswd` hashed only this much of a longer password.
        return bcrypt.checkpw(data[:BCRYPT_BYTES], stored.encode())
    return any(scheme.identify(stored) and scheme.verify(data, stored) for scheme in _SCHEMES)


class Hasher:
    """Hashes in a few threads, and only once for as long as the same question keeps coming.

    That a password fits a hash is arithmetic and cannot go stale, so, unlike a login, it stays
    known while it is in use. A changed password has another hash and is another question.
    """

    def __init__(self) -> None:
        self._threads = ThreadPool("password", min(4, os.cpu_count() or 1))
        self._flights: SingleFlight[bool] = SingleFlight()
        # Apart, so that a flood of guesses cannot push out the right answers.
        self._answers: dict[bool, TtlCache[bool]] = {True: TtlCache(), False: TtlCache(10_000)}

    async def verify(self, password: str, stored: str, account: str = "") -> bool:
        """`account` keeps apart the unknown users, who are all checked against one hash."""
        key = (account, stored, keyed_digest(password))
        fits = self._answers[True].get(key) or self._answers[False].get(key)
        if fits is None:
            fits = await self._flights.join(
                key, lambda: self._threads.run(lambda: verify(password, stored))
            )
        self._answers[fits].put(key, fits, _IDLE_SECONDS)
        return fits

    async def mark(self, password: str, salt: str) -> str:
        """The same in every process, yet too slow and too short to give the password away."""
        digest = await self._threads.run(
            lambda: pbkdf2_hmac("sha256", password.encode(), salt.encode(), 20_000, 4)
        )
        return digest.hex()

    async def derive(self, work: Callable[[], str]) -> str:
        """For another slow function of a password."""
        return await self._threads.run(work)

    async def close(self) -> None:
        await self._flights.cancel()
        self._threads.close()
