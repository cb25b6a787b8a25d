"""Text files as editors really save them. An encoding is read from its mark, never guessed."""

import codecs
from pathlib import Path

from gateway.problems import InvalidFile, Problem

MAX_SIZE = 16 * 1024 * 1024

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, limit: int = MAX_SIZE, *, if_missing: str = "") -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        hint = "check the path, and that this user may read it"
        if if_missing and isinstance(error, FileNotFoundError):
            hint = if_missing
        problem = Problem(str(path), 0, f"cannot be read: {error.strerror}", hint)
        raise InvalidFile([problem]) from None
    if len(data) > limit:
        message = f"is larger than the limit of {limit:,} bytes"
        raise InvalidFile([Problem(str(path), 0, message, "check the path, or split the file")])
    return decode_text(data, str(path))


def decode_text(data: bytes, file: str) -> str:
    """The text of `data`, with no byte-order mark and with `\\n` between lines."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    encoding = encoding or _unmarked(data)
    hint = "save the file as UTF-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        message = f"the byte 0x{data[error.start]:02X} is not {encoding.upper()} text"
        raise InvalidFile([Problem(file, line, f"{message}: unknown encoding", hint)]) from None
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InvalidFile([Problem(file, line, "contains a NUL byte: unknown encoding", hint)])
    # DOS editors end a file with Ctrl-Z.
    return text.removesuffix("\x1a")


def _unmarked(data: bytes) -> str:
    """UTF-8 text holds no NUL, so one beside a first ASCII character can only be UTF-16."""
    if len(data) >= 2 and (data[0] == 0) != (data[1] == 0):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8"
