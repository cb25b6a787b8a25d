"""Changes an htpasswd file in one step, keeping its comments, mode and owner."""

import fcntl
import os
import stat
import tempfile
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gateway.config.text import read_text
from gateway.identity.credentials import is_user_name
from gateway.identity.htpasswd.source import HtpasswdEntry, parse
from gateway.identity.passwords.hashes import BCRYPT_BYTES, hash_password
from gateway.paths import fold, is_name
from gateway.problems import Mistake, resembling


def add_user(path: Path, name: str, password: str) -> None:
    """Creates the file, readable by its owner alone, if there is none."""
    name = unicodedata.normalize("NFC", name)
    plain = is_user_name(name) and is_name(name) and name == name.strip()
    if not plain or ":" in name or name.startswith(("#", "\ufeff")):
        hint = "leave out :, /, \\, control characters, a leading # and spaces at the ends"
        raise Mistake(f"{name!r} cannot be a user name", hint)
    stored = _hash(password)
    with _editing(path, create=True) as (lines, entries):
        for taken in entries:
            if fold(taken) == fold(name):
                hint = "change a password with `davgate user passwd`"
                raise Mistake(f"{path} already has the user {taken!r}", hint)
        lines.append(f"{name}:{stored}")


def set_password(path: Path, name: str, password: str, instead_of: str | None = None) -> None:
    """With `instead_of`, only if that is still the hash: a lock or a reset must not be undone."""
    stored = _hash(password)
    with _editing(path) as (lines, entries):
        entry = _entry(path, entries, name)
        if instead_of not in (None, entry.hash):
            raise Mistake(f"the password of {name!r} has just been changed in {path}")
        user, _, rest = lines[entry.line - 1].partition(":")
        lines[entry.line - 1] = f"{user}:{rest.replace(entry.hash, stored, 1)}"


def remove_user(path: Path, name: str) -> None:
    with _editing(path) as (lines, entries):
        del lines[_entry(path, entries, name).line - 1]


def require_user(path: Path, name: str) -> HtpasswdEntry:
    """So that nobody is asked for the password of a mistyped name."""
    return _entry(path, parse(read_text(path), str(path)), name)


def _entry(path: Path, entries: dict[str, HtpasswdEntry], name: str) -> HtpasswdEntry:
    entry = entries.get(unicodedata.normalize("NFC", name))
    if entry is None:
        hint = resembling(name, entries) or "see `davgate user list`"
        raise Mistake(f"{path} has no user {name!r}", hint)
    return entry


def is_writable(path: Path) -> bool:
    """Whether this process could replace it. One that is marked read-only is left alone by root."""
    target = Path(os.path.realpath(path))
    try:
        found = target.stat()
    except OSError:
        return False
    keeps_owner = os.geteuid() == 0 or (
        os.geteuid() == found.st_uid and found.st_gid in (os.getegid(), *os.getgroups())
    )
    allowed = all(os.access(each, os.W_OK) for each in (target, target.parent))
    return keeps_owner and allowed and bool(found.st_mode & stat.S_IWUSR)


def _hash(password: str) -> str:
    check_password(password)
    return hash_password(password)


def check_password(password: str) -> None:
    if not password:
        raise Mistake("the password is empty")
    if any(unicodedata.category(character) in ("Cc", "Cs") for character in password):
        raise Mistake("the password contains a control character, or is not UTF-8")
    if len(unicodedata.normalize("NFC", password).encode()) > BCRYPT_BYTES:
        raise Mistake(f"the password is longer than the {BCRYPT_BYTES} bytes that bcrypt reads")


@contextmanager
def _editing(
    path: Path, *, create: bool = False
) -> Iterator[tuple[list[str], dict[str, HtpasswdEntry]]]:
    target = Path(os.path.realpath(path))  # Replace the file, not a link to it.
    try:
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            # The file itself is about to be replaced, so two commands take turns on its folder.
            fcntl.flock(folder, fcntl.LOCK_EX)
            text = "" if create and not target.exists() else read_text(path)
            lines = text.removesuffix("\n").split("\n") if text else []
            yield lines, parse(text, str(path))
            _replace(target, "".join(f"{line}\n" for line in lines))
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        hint = "run this as the file's owner, who must be able to write to its folder"
        raise Mistake(f"{path} cannot be written: {error.strerror}", hint) from None


def _replace(target: Path, text: str) -> None:
    descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
    draft = Path(name)
    try:
        with os.fdopen(descriptor, "wb") as file:
            if target.exists():
                old = target.stat()
                os.fchown(descriptor, old.st_uid, old.st_gid)
                os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
            file.write(text.encode())
            file.flush()
            os.fsync(descriptor)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
