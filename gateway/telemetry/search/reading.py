"""A log's bytes as blocks of whole lines. Compression is known by the content, not the name."""

import os
import shutil
import subprocess
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from importlib import import_module
from io import BufferedIOBase, BufferedReader
from tempfile import TemporaryFile
from typing import IO, NamedTuple

_BLOCK = 128 * 1024
# No record is longer than all that a worker may keep waiting.
_LONGEST_LINE = 32 * 1024 * 1024
_TOO_LONG = b"(a line that is too long)\n"


class UnreadableLog(Exception):
    """Why a log, or the rest of it, cannot be read."""


class _Format(NamedTuple):
    magic: bytes
    program: str
    module: str = ""  # of the standard library, which not every build of Python has


_FORMATS = (
    _Format(b"\x1f\x8b", "gzip", "gzip"),
    _Format(b"BZh", "bzip2", "bz2"),
    _Format(b"\xfd7zXZ\0", "xz", "lzma"),
    _Format(b"\x28\xb5\x2f\xfd", "zstd"),
    _Format(b"\x04\x22\x4d\x18", "lz4"),
)


def read_blocks(stream: BufferedReader) -> Generator[bytes, None, None]:
    """Each as soon as it has arrived. All that precedes a fault comes before its UnreadableLog."""
    begun = bytearray()  # a line whose end is still to come
    too_long = False
    try:
        with closing(_chunks(stream)) as chunks:
            for chunk in chunks:
                if too_long:
                    _, ended, chunk = chunk.partition(b"\n")
                    too_long = not ended
                elif not begun:
                    # A file that is truncated under a writer who does not append has a hole.
                    chunk = chunk.lstrip(b"\0")
                if end := chunk.rfind(b"\n") + 1:
                    yield b"".join((begun, memoryview(chunk)[:end]))
                    begun.clear()
                begun += chunk[end:]
                if len(begun) > _LONGEST_LINE:
                    yield _TOO_LONG
                    begun.clear()
                    too_long = True
    except OSError as error:
        raise UnreadableLog(error.strerror or str(error)) from None
    if begun:
        yield bytes(begun) + b"\n"


def _chunks(stream: BufferedReader) -> Generator[bytes, None, None]:
    start = stream.peek(8)
    form = next((each for each in _FORMATS if start.startswith(each.magic)), None)
    if form is None:
        yield from _read(stream)
    elif form.module and (opened := _library(form)):
        yield from _decompress(stream, *opened)
    else:
        yield from _run(form.program, stream)


def _read(stream: BufferedIOBase) -> Iterator[bytes]:
    # Unlike `read`, it neither waits for a whole block nor drops what it has when a fault follows.
    return iter(lambda: stream.read1(_BLOCK), b"")


_Opener = Callable[[IO[bytes]], BufferedIOBase]


def _library(form: _Format) -> tuple[_Opener, type[Exception]] | None:
    try:
        module = import_module(form.module)
    except ImportError:
        return None
    return (module.open, getattr(module, "LZMAError", zlib.error))


def _decompress(stream: BufferedReader, opener: _Opener, fault: type[Exception]) -> Iterator[bytes]:
    try:
        with opener(stream) as plain:
            yield from _read(plain)
    except EOFError:
        raise UnreadableLog("it is cut short") from None
    except fault as error:
        raise UnreadableLog(f"it is damaged ({error})") from None


def _run(program: str, stream: BufferedReader) -> Iterator[bytes]:
    if not stream.seekable():
        raise UnreadableLog(f"it is compressed: pipe it through `{program} -dc`")
    if shutil.which(program) is None:
        raise UnreadableLog(f"it is compressed, and `{program}` is not installed")
    os.lseek(stream.fileno(), stream.tell(), os.SEEK_SET)  # back, over what was only peeked at
    with (
        TemporaryFile() as errors,
        subprocess.Popen(
            [program, "-dc"], stdin=stream, stdout=subprocess.PIPE, stderr=errors
        ) as process,
    ):
        assert isinstance(process.stdout, BufferedIOBase)
        yield from _read(process.stdout)
        if process.wait():
            errors.seek(0)
            said = " ".join(errors.read(300).decode(errors="replace").split())
            raise UnreadableLog(f"it is damaged or cut short ({said})")
