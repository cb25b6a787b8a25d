"""The backend that `davgate init` is given. No message repeats the URL: it may hold a password."""

import asyncio
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from gateway.config.mounts import BackendUrl, parse_backend
from gateway.config.settings import load_settings
from gateway.dav.dialects import UNKNOWN
from gateway.paths import encode
from gateway.problems import Mistake, printable
from gateway.refusals import Reason, Refusal
from gateway.upstream.doctor.examination import root_refusal
from gateway.upstream.mount import Mount
from gateway.upstream.session import BackendSession
from gateway.upstream.survey import check_health


@dataclass(frozen=True, slots=True)
class Backend:
    url: BackendUrl
    user: str = ""
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        return self.url.origin + encode(self.url.prefix, slash=True)


def split_login(text: str) -> Backend:
    """Take `user:password@` out of a URL."""
    scheme, _, rest = text.strip().partition("://")
    login, _, place = rest.rpartition("@")
    if set(login) & set("/?#"):
        # Either a password or a path holds the @, and a wrong guess would print the password.
        hint = "in a login, write / as %2F, ? as %3F and # as %23; in the path, write @ as %40"
        raise Mistake("it is not clear where the login in the backend's URL ends", hint)
    url = parse_backend(f"{scheme}://{place}")
    try:
        user, password = (unquote(part, errors="strict") for part in login.partition(":")[::2])
    except UnicodeDecodeError:
        raise Mistake("the backend's login is not UTF-8", "write a literal % as %25") from None
    if login and (not user or ":" in user or not user.isprintable()):
        hint = "write it like https://NAME:PASSWORD@files.internal/dav/"
        raise Mistake("the backend's login has no usable name", hint)
    if not password.isprintable():
        raise Mistake(
            "the backend's password contains a control character", "write a literal % as %25"
        )
    return Backend(url, user, password)


def probe(config: Path) -> tuple[bool, str]:
    """Whether the configured backend can be used, and what it is or what to mend. Read-only."""
    return asyncio.run(_probe(config))


async def _probe(config: Path) -> tuple[bool, str]:
    mount = Mount(load_settings(config).mounts[0])
    status = None
    try:
        fault = await check_health(mount)
        if fault is None and mount.profile.observed.sample is None:
            with suppress(Refusal):
                status = await root_refusal(BackendSession(mount))
    finally:
        mount.pool.close()
    if status:
        hint = f"unless the server has no listings at all, fix `backend` in {config}"
        return False, f"its root gives {status}; {hint}"
    if fault is None:
        profile = mount.profile
        speaks = "WebDAV" if profile.dav else "plain HTTP, without WebDAV"
        # Our own name for it: a backend's text must not drive the terminal.
        kind = "an unknown server" if profile.dialect.name == UNKNOWN.name else profile.dialect.name
        return True, f"{kind}, speaking {speaks}"
    if fault.reason is not Reason.BACKEND_LOGIN:
        return False, printable(fault.detail or str(fault))
    if mount.settings.login:
        return False, f"it refuses the login; fix `login` in {config}, or its password file"
    return False, f"it asks for a login; set `login` in {config}"
