"""The one folder that the experiments write in, and the requests that they make there."""

import asyncio
import secrets
from contextlib import suppress
from itertools import count
from typing import Self

from gateway.paths import Segments, encode
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import list_by_propfind
from gateway.upstream.pool import Reply, Stream
from gateway.upstream.probes import is_missing
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession

SCRATCH = "davgate-doctor-"
CONTENT = b"Written by davgate doctor.\n"

_LIMIT = 1024 * 1024


class Scratch:
    """Use it with `async with`, which removes the folder, and `make` it first."""

    def __init__(self, backend: BackendSession) -> None:
        self.backend = backend
        self.root = (*backend.mount.path, SCRATCH + secrets.token_hex(6))
        self.left_behind: Segments | None = None
        self._making: asyncio.Task[None] | None = None
        self._numbers = count(1)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._making is None:
            return
        with suppress(Refusal):
            await self._making  # an interrupt must not let the DELETE overtake it
        if await is_missing(self.backend, self.root):
            return
        with suppress(Refusal):
            await self.send("DELETE", self.root, slash=True)
        if not self._making.exception() and not await is_missing(self.backend, self.root):
            self.left_behind = self.root

    async def make(self) -> None:
        """Raises Refusal if the backend cannot be written to."""
        self._making = asyncio.create_task(self.must("MKCOL", self.root))
        await asyncio.shield(self._making)

    def free_path(self, suffix: str = "") -> Segments:
        return (*self.root, f"{next(self._numbers)}{suffix}")

    async def new_folder(self) -> Segments:
        await self.must("MKCOL", folder := self.free_path())
        return folder

    async def new_file(self, content: bytes = CONTENT) -> Segments:
        await self.must("PUT", path := self.free_path(".txt"), content)
        return path

    async def names(self, folder: Segments) -> list[str]:
        return [child.name for child in await list_by_propfind(self.backend, folder, _LIMIT)]

    def to(self, path: Segments, slash: bool, overwrite: str) -> str:
        return f"Destination: {self.backend.mount.url(path, slash)}\r\nOverwrite: {overwrite}\r\n"

    async def must(self, method: str, path: Segments, content: bytes = CONTENT) -> None:
        is_folder = method == "MKCOL"
        reply = await self.send(method, path, "", None if is_folder else content, is_folder)
        if reply.status >= 300:
            detail = f"the backend answered {method} of {encode(path)} with {reply.status}"
            raise Refusal(Reason.BACKEND_BROKEN, detail=detail)

    async def send(
        self,
        method: str,
        path: Segments,
        headers: str = "",
        body: bytes | Stream | None = None,
        slash: bool = False,
    ) -> Reply:
        with await self.backend.send(method, path, slash, READABLE + headers, body) as reply:
            return reply

    async def read(
        self,
        method: str,
        path: Segments,
        headers: str = "",
        body: bytes | None = None,
        slash: bool = False,
    ) -> bytes:
        """The body of the answer; empty unless that is a success."""
        with await self.backend.send(method, path, slash, READABLE + headers, body) as reply:
            return await read_whole(reply, _LIMIT) if reply.status < 300 else b""
