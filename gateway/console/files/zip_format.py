"""A ZIP file that is written piece by piece, with names that are safe to unpack. No I/O."""

import re
import stat
import time
import zipfile
from typing import IO, cast

from gateway.paths import Segments

# Windows takes a backslash for a slash, and a colon for a drive or a stream.
_UNSAFE = re.compile(r"[\x00-\x1f\x7f\\:\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_FIRST, _LAST = 315_532_800, 4_354_819_198  # the times that the format has
_DOS_FOLDER = 0x10
_LEVEL = "compress_level" if hasattr(zipfile.ZipInfo, "compress_level") else "_compresslevel"


class _Output:
    """It cannot seek, so `zipfile` puts each entry's sum and size after its content."""

    def __init__(self) -> None:
        self.pieces: list[bytes] = []

    def write(self, data: bytes) -> int:
        self.pieces.append(bytes(data))
        return len(data)

    def flush(self) -> None:
        """`take` does."""


class ZipWriter:
    """Nothing is compressed: most large files already are, and it would hold up other requests."""

    def __init__(self) -> None:
        self._output = _Output()
        self._zip = zipfile.ZipFile(cast(IO[bytes], self._output), "w")
        self._entry: IO[bytes] | None = None
        self._names: dict[Segments, str] = {(): ""}
        self._taken: set[str] = set()

    def take(self) -> bytes:
        """What has been written since the last call."""
        data, self._output.pieces = b"".join(self._output.pieces), []
        return data

    def add_folder(self, path: Segments, modified: float) -> None:
        info = self._info(self._name(path) + "/", modified, stat.S_IFDIR | 0o755)
        info.external_attr |= _DOS_FOLDER
        info.CRC = 0
        self._zip.mkdir(info)

    def begin_file(self, path: Segments, modified: float, size: int | None) -> None:
        info = self._info(self._name(path), modified, stat.S_IFREG | 0o644)
        info.file_size = size or 0
        # A reader that cannot seek, such as Java's, finds an entry's end only in a deflate stream.
        info.compress_type = zipfile.ZIP_DEFLATED
        setattr(info, _LEVEL, 0)
        self._entry = self._zip.open(info, "w", force_zip64=size is None)

    def write(self, block: bytes | memoryview) -> None:
        assert self._entry is not None
        self._entry.write(block)

    def end_file(self) -> None:
        if self._entry is not None:
            self._entry.close()
            self._entry = None

    def close(self) -> None:
        """Only what is taken after this makes the file whole."""
        self.end_file()
        self._zip.close()

    def unused(self, name: str) -> Segments:
        """A path at the top for a file of our own."""
        while (name,) in self._names:
            name = f"_{name}"
        return (name,)

    def _name(self, path: Segments) -> str:
        """Two names that become one are told apart by a number."""
        for length in range(1, len(path) + 1):
            if path[:length] in self._names:
                continue
            parent, safe = self._names[path[: length - 1]], _UNSAFE.sub("_", path[length - 1])
            safe = safe if safe.strip(". ") else f"_{safe}"
            name, number = f"{parent}/{safe}".lstrip("/"), 1
            while name in self._taken:
                name = f"{parent}/({(number := number + 1)}) {safe}".lstrip("/")
            self._taken.add(name)
            self._names[path[:length]] = name
        return self._names[path]

    @staticmethod
    def _info(name: str, modified: float, mode: int) -> zipfile.ZipInfo:
        seconds = int(min(max(modified, _FIRST), _LAST))
        info = zipfile.ZipInfo(name, time.gmtime(seconds)[:6])
        info.external_attr = mode << 16
        if seconds < 2**31:  # Info-ZIP's field for the time in UTC, as the usual one has no zone
            info.extra = b"UT\x05\x00\x01" + seconds.to_bytes(4, "little")
        return info
