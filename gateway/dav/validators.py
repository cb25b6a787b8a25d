"""ETags, dates, and the preconditions that compare them (RFC 9110 section 13)."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import formatdate, mktime_tz, parsedate_tz
from functools import lru_cache
from typing import NamedTuple

WRITE_CONDITIONS = ("If-Match", "If-None-Match", "If-Unmodified-Since")
READ_CONDITIONS = (*WRITE_CONDITIONS, "If-Modified-Since", "If-Range")

_TAG = re.compile(r'(?:W/)?"[^"]*"|[^\s,]+')  # some clients drop the quotes
_SECONDS = re.compile(r"([0-9]{1,11})(?:\.[0-9]*)?").fullmatch
_LAST_DATE = 253402300799
_MINUTES = {f"{n // 60:02}:{n % 60:02}": 60 * n for n in range(24 * 60)}
_LAST_PARTS = {f":{n:02} GMT": n for n in range(60)}
may_be_derived = re.compile(r'"[0-9a-f]{1,10}-[0-9a-f]{1,16}"').search


class SetTime(NamedTuple):
    """The modification time that a client gave to a file.

    It stands while the backend's file has this `size`, if that is known, and a time no later than
    `until`. So a write that goes around the gateway shows, as clients that sync need it to.
    """

    seconds: int
    size: int | None
    until: int

    def stands(self, modified: int | None, size: int | None) -> bool:
        dated = self.until > 0 and (modified or 0) <= self.until
        return dated and (None in (size, self.size) or size == self.size)


class Version(NamedTuple):
    """What is at a path now. Any of `tags` names it; a client may have been shown `set_time`."""

    tags: tuple[str, ...] = ()
    modified: int | None = None
    size: int | None = None
    set_time: int | None = None

    def matches(self, header: str, *, weak: bool) -> bool:
        if header.strip() == "*":
            return True
        sent, own = _TAG.findall(header), self.tags
        if not weak:
            sent, own = [tag for tag in sent if _is_strong(tag)], tuple(filter(_is_strong, own))
        return not set(map(_opaque, sent)).isdisjoint(map(_opaque, own))

    def unchanged_since(self, date: int) -> bool:
        """A time that a client set says nothing of when the file was written, so it must match."""
        return date == self.set_time or (self.modified is not None and self.modified <= date)


def _is_strong(tag: str) -> bool:
    return not tag.startswith("W/")


def _opaque(tag: str) -> str:
    return tag.removeprefix("W/").strip('"')


@lru_cache(maxsize=4096)  # the files of a listing often share their dates
def _seconds(text: str) -> int | None:
    try:
        parts = parsedate_tz(text)
        seconds = None if parts is None else mktime_tz((*parts[:9], parts[9] or 0))
    except (ValueError, OverflowError, IndexError):
        return None
    return seconds if seconds is not None and 0 <= seconds <= _LAST_DATE else None


def parse_date(text: str | None) -> int | None:
    """Seconds since the epoch. None if it is no date, which a precondition must then ignore."""
    return _seconds(text) if text and len(text) <= 80 else None


def parse_time(text: str) -> int | None:
    """A modification time that a client sets: a date, an ISO 8601 time, or seconds."""
    if found := _SECONDS(text.strip()):
        return int(found[1])
    with suppress(ValueError, OverflowError):
        moment = datetime.fromisoformat(text.strip())
        seconds = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
        return seconds if 0 <= seconds <= _LAST_DATE else None
    return parse_date(text)


def write_date(seconds: int) -> str:
    return formatdate(seconds, usegmt=True)


def derived_tag(modified: int, size: int) -> str:
    """For a backend that gives none. It is nginx's own form, so PROPFIND there agrees with GET."""
    return f'"{modified:x}-{size:x}"'


def derived_tags(dates: Sequence[str], lengths: Sequence[str]) -> list[str]:
    """`derived_tag` for the files of a listing. A date or size that cannot be read counts as 0."""
    try:
        times = {  # files often share their dates
            date: hex(_days(date[:17]) + _MINUTES[date[17:22]] + _LAST_PARTS[date[22:]])[2:]
            for date in set(dates)
        }
        halves = zip(dates, map(hex, map(int, lengths)), strict=True)
        return [f'"{times[date]}-{size[2:]}"' for date, size in halves]
    except (KeyError, ValueError):  # not in the one form that RFC 9110 lets servers use
        pairs = zip(map(parse_date, dates), map(parse_size, lengths), strict=True)
        return [derived_tag(date or 0, size or 0) for date, size in pairs]


@lru_cache(maxsize=32768)
def _days(day: str) -> int:
    if (midnight := parse_date(f"{day}00:00:00 GMT")) is None:
        raise ValueError(day)
    return midnight


def parse_size(text: str) -> int | None:
    text = text.strip()
    return int(text) if text.isascii() and text.isdigit() and len(text) < 20 else None


def failed_condition(
    headers: Mapping[str, str], version: Version | None, *, weak: bool = False
) -> str | None:
    """The first of `WRITE_CONDITIONS` that does not hold. `version` is None for a free path."""
    if "If-Match" in headers:
        if version is None or not version.matches(headers["If-Match"], weak=weak):
            return "If-Match"
    elif (date := parse_date(headers.get("If-Unmodified-Since"))) is not None:
        dated = version is not None and version.modified is not None
        if version is not None and dated and not version.unchanged_since(date):
            return "If-Unmodified-Since"
    if version is not None and version.matches(headers.get("If-None-Match", ""), weak=True):
        return "If-None-Match"
    return None


def status_of_read(headers: Mapping[str, str], version: Version) -> int:
    """200, or else 304 or 412, as the conditions of a GET come out."""
    if failed := failed_condition(headers, version):
        return 304 if failed == "If-None-Match" else 412
    since = None if "If-None-Match" in headers else parse_date(headers.get("If-Modified-Since"))
    return 304 if since is not None and version.unchanged_since(since) else 200


def range_applies(if_range: str | None, version: Version) -> bool:
    if if_range is None:
        return True
    if (date := parse_date(if_range)) is not None:
        return date in (version.modified, version.set_time)
    return if_range.strip() != "*" and version.matches(if_range, weak=False)
