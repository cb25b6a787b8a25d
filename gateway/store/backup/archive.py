"""The backup file. No I/O.

JSON Lines: a header, one line for each record, and a last line with a digest of all before it.
Records are named by what they mean and not by where Redis keeps them, so a file outlasts the
schema. Whatever is read is checked as if it had never been in a store.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from hashlib import sha256
from itertools import starmap
from typing import Any, NamedTuple, TypeVar

import orjson

from gateway.dates import LATEST
from gateway.dav.properties import is_markup_of
from gateway.dav.validators import SetTime
from gateway.paths import Segments, is_segment
from gateway.policy.decision import MARKS
from gateway.problems import Mistake
from gateway.store.access_keys import AccessKey
from gateway.store.account_ends import SEPARATOR, AccountEnd
from gateway.store.accounts import Account
from gateway.store.files.entries import FactEntry
from gateway.store.files.names import escape_path, unescape_path
from gateway.store.properties import PropertyRecord
from gateway.store.redis import serialization
from gateway.store.rule_records import DAMAGED, RuleRecord

FORMAT = "davgate-store"
VERSION = 3
# The version that added each kind. A file has the lowest that it can, for older releases' sake.
_ADDED_IN = {"properties": 2, "expiries": 3}

T = TypeVar("T")

_KINDS = {
    "access_keys": "key",
    "disabled": "disabled",
    "rules": "rule",
    "owners": "owner",
    "marks": "mark",
    "accounts": "account",
    "properties": "properties",
    "expiries": "expiry",
}
_COLLECTIONS = {kind: collection for collection, kind in _KINDS.items()}
_OTHER_COPY = "use another copy of the backup"


@dataclass(frozen=True, slots=True)
class ArchiveHeader:
    """`epoch` and `revision` place the backup in the store's history."""

    format: str
    version: int
    created: str
    epoch: str
    revision: int


class ArchiveItem(NamedTuple):
    """A record as Redis holds it: a member of `collection`, with a value if that is a hash."""

    collection: str
    name: bytes
    value: bytes = b""

    @property
    def kind(self) -> str:
        expiry = self.collection == "disabled" and SEPARATOR.encode() in self.name
        return "expiries" if expiry else self.collection


@dataclass(frozen=True, slots=True)
class _Expiry:
    name: str
    at: int


@dataclass(frozen=True, slots=True)
class _Fact:
    path: Segments
    value: str | None
    change: int
    settled: bool
    deep: bool
    after: tuple[int, ...]


@dataclass(frozen=True, slots=True)
class _Properties:
    path: Segments
    payer: str
    values: dict[str, str]
    set_time: tuple[int, int | None, int] | None


@dataclass(frozen=True, slots=True)
class _NamedAccount:
    name: str
    account: Account


class ArchiveWriter:
    """Gives the lines of one file."""

    def __init__(self) -> None:
        self._digest = sha256()

    def header(self, created: str, epoch: str, revision: int, held: Mapping[str, int]) -> bytes:
        """`held` counts the records that will follow, by kind."""
        version = max((added for kind, added in _ADDED_IN.items() if held.get(kind)), default=1)
        header = ArchiveHeader(FORMAT, version, created, epoch, revision)
        return self._line(serialization.dump(header))

    def item(self, item: ArchiveItem) -> bytes:
        """Of a damaged owner, mark, rule or property, what gateways take it for. Raises
        ValueError."""
        collection, name, value = item
        if collection == "properties":
            if (record := PropertyRecord.decode(name)) is None:
                return b""
            time = record.set_time and record.set_time[:]
            value = orjson.dumps(
                _Properties(escape_path(record.path), record.payer, {**record.values}, time)
            )
        elif collection in ("owners", "marks"):
            entry = FactEntry.decode(name, "marks" if collection == "marks" else "owners")
            value = orjson.dumps(_Fact(escape_path(entry.path), *entry[1:6]))
        elif collection == "rules":
            value = RuleRecord.decode(name.decode(errors="replace"), value).sound_text
        elif collection == "disabled":
            end = AccountEnd.decode(name.decode())
            value = orjson.dumps(_Expiry(*end) if end else name.decode())
        elif collection == "accounts":
            value = serialization.dump(
                _NamedAccount(name.decode(), serialization.parse(Account, value))
            )
        else:
            serialization.parse(AccessKey, value)
        return self._line(b'{"%b":%b}' % (_KINDS[item.kind].encode(), value))

    def end(self) -> bytes:
        return orjson.dumps({"sha256": self._digest.hexdigest()}) + b"\n"

    def _line(self, data: bytes) -> bytes:
        self._digest.update(data + b"\n")
        return data + b"\n"


class ArchiveReader:
    """Raises Mistake. Nothing that `items` gave may be used until it has ended without one."""

    def __init__(self, lines: Iterable[bytes]) -> None:
        self._lines = iter(lines)
        first = next(self._lines, b"")
        self.header = _header(first)
        self._digest = sha256(first)

    def items(self) -> Iterator[ArchiveItem]:
        for number, line in enumerate(self._lines, 2):
            try:
                [(kind, content)] = orjson.loads(line).items()
                item = None if kind == "sha256" else self._item(_COLLECTIONS[kind], content)
            except (ValueError, KeyError, AttributeError, TypeError):
                raise Mistake(f"line {number} of the backup is damaged", _OTHER_COPY) from None
            if item is None:
                if content != self._digest.hexdigest() or next(self._lines, None):
                    raise Mistake("the backup was changed after it was written", _OTHER_COPY)
                return
            self._digest.update(line)
            yield item
        raise Mistake("the backup is cut short", _OTHER_COPY)

    def _item(self, collection: str, content: Any) -> ArchiveItem:
        if collection == "access_keys":
            key = _parse(AccessKey, content)
            return ArchiveItem(collection, key.id.encode(), serialization.dump(key))
        if collection == "rules":
            # Gateways check each rule as they take it in, and set aside one that fails.
            name = _parse(str, content["rule"]["id"])
            body = RuleRecord.decode(name, orjson.dumps(content)).rule.body
            if DAMAGED in body and DAMAGED not in content["rule"]["body"]:
                raise ValueError(name)
            return ArchiveItem(collection, name.encode(), orjson.dumps(content))
        if collection == "accounts":
            named = _parse(_NamedAccount, content)
            return ArchiveItem(collection, named.name.encode(), serialization.dump(named.account))
        if collection == "disabled":
            return ArchiveItem(collection, _parse(str, content).encode())
        if collection == "expiries":
            end = AccountEnd(*astuple(_parse(_Expiry, content)))
            if SEPARATOR in end.name or not 0 <= end.at < LATEST:
                raise ValueError(end)
            return ArchiveItem("disabled", end.encode().encode())
        if collection == "properties":
            path, payer, values, time = astuple(_parse(_Properties, content))
            member = PropertyRecord(
                unescape_path(path), payer, values, time and SetTime(*time)
            ).encode()
            if not PropertyRecord.decode(member) or not all(starmap(is_markup_of, values.items())):
                raise ValueError(path)
            return ArchiveItem(collection, member)
        fact = _parse(_Fact, content)
        known = collection == "owners" or fact.value is None or fact.value in MARKS
        path = unescape_path(fact.path)
        sound = all(map(is_segment, path)) and escape_path(path) == fact.path
        if not (known and sound and 0 < fact.change <= self.header.revision):
            raise ValueError(fact)
        entry = FactEntry(path, fact.value, fact.change, fact.settled, fact.deep, fact.after)
        return ArchiveItem(collection, entry.encode())


def _parse(kind: type[T], content: Any) -> T:
    return serialization.parse(kind, orjson.dumps(content))


def _header(line: bytes) -> ArchiveHeader:
    try:
        fields = orjson.loads(line)
        if fields["format"] != FORMAT:
            raise ValueError(line)
        if fields["version"] in range(1, VERSION + 1):
            return _parse(ArchiveHeader, fields)
    except (ValueError, KeyError, TypeError):
        raise Mistake("this is not a backup", "give a file from `davgate store export`") from None
    message = (
        f"the backup has version {fields['version']!r}, and this davgate reads up to {VERSION}"
    )
    raise Mistake(message, "upgrade davgate")
