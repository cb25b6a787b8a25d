"""Uploads received whole before the backend sees them, so that a cut one destroys nothing."""

import asyncio
import errno
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import IO

from gateway.refusals import Reason, Refusal
from gateway.upstream.pool import Stream

_BLOCK = 256 * 1024


class Spool:
    """Its files have no name, so not even kill -9 leaves one behind."""

    def __init__(self, folder: Path, capacity: int) -> None:
        self._folder = folder
        self._capacity = capacity
        self._used = 0

    @asynccontextmanager
    async def receive(self, body: Stream) -> AsyncIterator[Stream]:
        # Space is counted as it fills: reserving it would let a mere promise exhaust it.
        self._check_room(body.length or 0)
        file: IO[bytes] | None = None
        pending, written = bytearray(), 0
        try:
            async for block in body.blocks:
                pending += block
                if len(pending) >= _BLOCK:
                    self._check_room(len(pending))
                    self._used += len(pending)
                    written += len(pending)
                    file = await self._append(file, pending)
                    pending.clear()
            if file is not None:
                self._check_room(len(pending))  # so that the limit is the same however it was cut
            yield Stream(_replay(file, bytes(pending)), written + len(pending))
        finally:
            self._used -= written
            if file is not None:
                await asyncio.to_thread(file.close)

    def _check_room(self, size: int) -> None:
        if self._used + size > self._capacity:
            raise _full(f"limits.spool leaves this worker {self._capacity - self._used:,} bytes")

    async def _append(self, file: IO[bytes] | None, data: bytearray) -> IO[bytes]:
        try:
            return await asyncio.to_thread(self._write, file, data)
        except OSError as error:
            code = errno.errorcode.get(error.errno or 0, error)
            raise _full(f"cannot write to {self._folder}: {code}") from None

    def _write(self, file: IO[bytes] | None, data: bytearray) -> IO[bytes]:
        if file is None:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
            file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 - `receive` closes it
        file.write(data)
        file.flush()
        return file


async def _replay(file: IO[bytes] | None, tail: bytes) -> AsyncIterator[bytes]:
    if file is not None:
        file.seek(0)
        while block := await asyncio.to_thread(file.read, _BLOCK):
            yield block
    if tail:
        yield tail


def _full(detail: str) -> Refusal:
    return Refusal(Reason.SPOOL_FULL, "The gateway has no room for this upload.", detail=detail)
