"""Several backends under one name space."""

import asyncio
import logging
import ssl
from base64 import b64encode
from collections.abc import Iterator, Sequence

from gateway.config.mounts import MountSettings
from gateway.listings.prefixes import Prefixes
from gateway.paths import Segments, encode, show
from gateway.refusals import Reason, Refusal
from gateway.upstream import profile
from gateway.upstream.pool import Pool, Reply

log = logging.getLogger(__name__)

_PROBE_SECONDS = 5
_PROBE = "User-Agent: davgate\r\n"


class Mount:
    def __init__(self, settings: MountSettings) -> None:
        url = settings.backend
        self.settings = settings
        self.path = settings.path
        self.label = show(settings.path)
        self.prefixes = Prefixes(settings.path, url.prefix)
        self.profile = profile.undetected(settings)
        self.headers = f"Host: {url.authority}\r\n"
        if settings.login is not None:
            login = f"{settings.login.user}:{settings.login.password()}"
            self.headers += f"Authorization: Basic {b64encode(login.encode()).decode()}\r\n"
        tls = ssl.create_default_context(cafile=settings.ca_file) if url.scheme == "https" else None
        self.pool = Pool(url, settings.timeouts, tls)
        self._detection: asyncio.Task[Refusal | None] | None = None

    def target(self, path: Segments, slash: bool) -> str:
        """The backend's request target for a public path."""
        return encode(self.prefixes.to_backend(path), slash)

    def url(self, path: Segments, slash: bool) -> str:
        return self.settings.backend.origin + self.target(path, slash)

    def shares_backend(self, other: "Mount") -> bool:
        return (self.settings.backend.origin, self.headers) == (
            other.settings.backend.origin,
            other.headers,
        )

    async def detect(self) -> Refusal | None:
        """Ask the backend what it is, read-only. Returns what went wrong, if anything did."""
        if self._detection is None or self._detection.done():
            self._detection = asyncio.create_task(self._detect())
        return await asyncio.shield(self._detection)

    async def _detect(self) -> Refusal | None:
        try:
            async with asyncio.timeout(_PROBE_SECONDS):
                options = await self._probe("OPTIONS")
                classes = tuple(options.headers.getall("DAV", ()))
                dav = bool(classes) or (await self._probe("PROPFIND", "Depth: 0\r\n")).status == 207
        except TimeoutError:
            return Refusal(Reason.BACKEND_TIMEOUT, detail="the backend did not answer OPTIONS")
        except Refusal as refusal:
            return refusal
        server, allow = options.headers.get("Server", ""), options.headers.get("Allow", "")
        self.profile = profile.detected(self.settings, server, allow, classes, dav)
        return None

    async def _probe(self, method: str, headers: str = "") -> Reply:
        target = self.target(self.path, slash=True)
        with await self.pool.send(method, target, self.headers + _PROBE + headers) as reply:
            if reply.status == 401:
                raise backend_login_refused()
            if reply.status >= 500 and reply.status != 501:
                detail = f"the backend answered {method} with {reply.status}"
                raise Refusal(Reason.BACKEND_BROKEN, detail=detail)
            return reply


def backend_login_refused() -> Refusal:
    """Passed on as 401, it would make the client ask its user for a password that cannot help."""
    message = "The file server refused the gateway's own login."
    return Refusal(Reason.BACKEND_LOGIN, message, detail="check the mount's `login`")


class Mounts:
    """Needs a running event loop."""

    def __init__(self, settings: Sequence[MountSettings]) -> None:
        self._deepest_first = sorted(map(Mount, settings), key=lambda mount: -len(mount.path))
        self._below: dict[Segments, list[Mount]] = {}
        for mount in self._deepest_first:
            for length in range(len(mount.path)):
                self._below.setdefault(mount.path[:length], []).append(mount)

    def __iter__(self) -> Iterator[Mount]:
        return iter(self._deepest_first)

    def find(self, path: Segments) -> Mount | None:
        for mount in self._deepest_first:
            if path[: len(mount.path)] == mount.path:
                return mount
        return None

    def below(self, path: Segments) -> Sequence[Mount]:
        """The mounts that lie strictly inside `path`."""
        return self._below.get(path, ())

    def children(self, path: Segments) -> list[str]:
        """The folders in `path` that exist because a mount lies at or below them."""
        return sorted({mount.path[len(path)] for mount in self.below(path)})

    async def start(self) -> None:
        for mount, fault in zip(self, await self._detect_all(), strict=True):
            if fault is not None:
                log.warning("mount %s is not ready: %s", mount.label, fault.detail or fault)
            elif mount.profile.dav and not mount.profile.locks:
                log.warning("mount %s has no locks: Office and Finder will not save", mount.label)

    async def health(self) -> dict[str, bool]:
        faults = await self._detect_all()
        return {mount.label: fault is None for mount, fault in zip(self, faults, strict=True)}

    async def _detect_all(self) -> list[Refusal | None]:
        return await asyncio.gather(*(mount.detect() for mount in self))

    async def close(self) -> None:
        for mount in self:
            mount.pool.close()
