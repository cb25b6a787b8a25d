"""What a gateway keeps in `state_dir`, to outlast both an outage of Redis and its own restart.

Workers and commands share these files. Each is replaced whole, under a lock, and only by a
later one.
"""

import fcntl
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import orjson

from gateway.problems import InvalidFile, Mistake, Problem
from gateway.store.redis import serialization
from gateway.store.rule_records import RuleTable

_WITNESS = re.compile(rb'\{"witness":(\{[^}]*\})').match


@dataclass(frozen=True, slots=True)
class Witness:
    """How far the store's history is known to have come.

    An epoch begins with the first durable write, or when an operator resets or imports; only
    then is `declared` set, to the time in milliseconds. `revision` counts durable writes.
    """

    epoch: str = ""
    revision: int = 0
    declared: int = 0
    version: Literal[1] = 1

    def follows(self, other: "Witness") -> bool:
        if self.epoch == other.epoch:
            return self.revision > other.revision
        return not other.epoch or self.declared > other.declared


@dataclass(frozen=True, slots=True)
class Snapshot:
    """The state that every request consults, and that is therefore held in memory."""

    witness: Witness = Witness()
    generation: str = ""
    rules: RuleTable = RuleTable()  # noqa: RUF009 - it is frozen
    disabled: frozenset[str] = frozenset()
    files_in_use: bool = False

    def follows(self, other: "Snapshot") -> bool:
        return self.witness.follows(other.witness)


@dataclass(frozen=True, slots=True)
class _SavedSnapshot:
    witness: Witness = Witness()
    generation: str = ""
    rules: tuple[dict[str, Any], ...] = ()
    disabled: frozenset[str] = frozenset()
    files_in_use: bool = False
    version: Literal[1] = 1


def _parse_snapshot(data: bytes) -> Snapshot:
    saved = serialization.parse(_SavedSnapshot, data)
    try:
        texts = {str(each["rule"]["id"]): orjson.dumps(each) for each in saved.rules}
    except (KeyError, TypeError):
        raise ValueError("a rule has no id") from None
    rules = RuleTable().changed(saved.generation, texts, whole=True)
    return Snapshot(saved.witness, saved.generation, rules, saved.disabled, saved.files_in_use)


def _dump_snapshot(of: Snapshot) -> bytes:
    """The rules are spliced in as they are, since to encode them all would stop every thread."""
    rest = _SavedSnapshot(of.witness, of.generation, (), of.disabled, of.files_in_use)
    rules = b",".join([record.sound_text for record in of.rules.records.values()])
    return serialization.dump(rest).replace(b'"rules":[]', b'"rules":[%b]' % rules, 1)


Kept = TypeVar("Kept", Witness, Snapshot)


def store_path(state_dir: Path) -> Path:
    return state_dir.absolute() / "store"


def store_folder(state_dir: Path) -> Path:
    """If root creates it, it goes to the owner of `state_dir`, the service."""
    folder = store_path(state_dir)
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
            if os.geteuid() == 0 and (parent := state_dir.stat()).st_uid != 0:
                os.chown(folder, parent.st_uid, parent.st_gid, follow_symlinks=False)
    except OSError as error:
        hint = "set `state_dir` to a folder that this user may write to"
        raise Mistake(f"cannot create {folder}: {error.strerror}", hint) from None
    return folder


def open_private(path: Path, flags: int) -> int:
    """Open or create a file. One that root creates goes to the folder's owner, the service."""
    descriptor = os.open(path, flags | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    if os.geteuid() == 0 and (folder := path.parent.stat()).st_uid != 0:
        os.fchown(descriptor, folder.st_uid, folder.st_gid)
    return descriptor


@contextmanager
def lock_file(path: Path) -> Iterator[int]:
    """A descriptor for flock. Closing it frees the lock, unless a child has inherited it."""
    descriptor = open_private(path, os.O_RDWR)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class StateFile(Generic[Kept]):
    """Its methods block, so call them in a thread."""

    def __init__(
        self, path: Path, parse: Callable[[bytes], Kept], dump: Callable[[Kept], bytes]
    ) -> None:
        self._path = path
        self._parse: Callable[[bytes], Kept] = parse
        self._dump: Callable[[Kept], bytes] = dump
        self._seen: tuple[tuple[int, int, int], Kept] | None = None

    def read(self) -> Kept | None:
        try:
            status = self._path.stat()
            stamp = status.st_ino, status.st_mtime_ns, status.st_size
            if self._seen is None or self._seen[0] != stamp:
                self._seen = stamp, self._parse(self._path.read_bytes())
        except FileNotFoundError:
            return None
        except OSError as error:
            raise self._unusable(f"cannot be read: {error.strerror}", "") from None
        except ValueError:
            hint = "delete it, once you are sure that Redis has all that it should"
            raise self._unusable("is damaged, or from a newer davgate", hint) from None
        return self._seen[1]

    def merge(self, ours: Kept) -> None:
        """Write `ours` if it is the later one."""
        if self._is_behind(ours):
            with lock_file(self._path.with_suffix(".lock")) as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                self._seen = None
                if self._is_behind(ours):
                    self._write(self._dump(ours))

    def _is_behind(self, ours: Kept) -> bool:
        """A snapshot may be large, and begins with its witness."""
        if isinstance(ours, Snapshot):
            with suppress(OSError, ValueError), self._path.open("rb") as file:
                if head := _WITNESS(file.read(256)):
                    return ours.witness.follows(serialization.parse(Witness, head[1]))
        theirs = self.read()
        return theirs is None or ours.follows(theirs)

    def _write(self, data: bytes) -> None:
        draft = self._path.with_suffix(".new")
        with os.fdopen(open_private(draft, os.O_WRONLY | os.O_TRUNC), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._path)
        folder = os.open(self._path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def _unusable(self, message: str, hint: str) -> InvalidFile:
        return InvalidFile([Problem(str(self._path), 0, message, hint)])


def witness_file(folder: Path) -> StateFile[Witness]:
    return StateFile(
        folder / "witness.json", partial(serialization.parse, Witness), serialization.dump
    )


def snapshot_file(folder: Path) -> StateFile[Snapshot]:
    return StateFile(folder / "snapshot.json", _parse_snapshot, _dump_snapshot)
