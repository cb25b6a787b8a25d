"""Waiting for a log's new lines."""

import os
import time
from collections.abc import Generator, Iterator
from contextlib import suppress
from io import BufferedReader
from pathlib import Path

_POLL = 0.1
_TAIL = 256 * 1024


def follow(path: Path) -> Generator[bytes, None, None]:
    """A block with the last lines of `path`, then each new line, through rotations, for ever."""
    file = path.open("rb")
    try:
        if file.seek(max(0, path.stat().st_size - _TAIL)):
            file.readline()
        yield b"".join(_whole_lines(file))
        while True:
            time.sleep(_POLL)
            successor = _successor(file, path)
            yield from _whole_lines(file)
            if successor:
                file.close()
                file = successor
    finally:
        file.close()


def _whole_lines(file: BufferedReader) -> Iterator[bytes]:
    while (line := file.readline()).endswith(b"\n"):
        yield line
    file.seek(-len(line), os.SEEK_CUR)


def _successor(file: BufferedReader, path: Path) -> BufferedReader | None:
    with suppress(FileNotFoundError):
        now = path.stat()
        if not os.path.samestat(now, os.fstat(file.fileno())):
            # Once the gateway has written to the new file, it is done with the old one.
            return path.open("rb") if now.st_size else None
        if now.st_size < file.tell():
            file.seek(0)
    return None
