"""Dates, times and lengths of time, as people type them and as the gateway writes them.

- A date alone is the first instant of that day, whether something starts or ends then.
- What has no offset is in the zone that the caller gives, and never in that of the machine: a
  command must mean the same on every host.
- No I/O. The present is handed in.
"""

import re
import time
from datetime import UTC, datetime, tzinfo
from typing import Literal

from gateway.problems import Mistake

EARLIEST = datetime(1, 1, 2, tzinfo=UTC).timestamp()
LATEST = datetime(9999, 1, 1, tzinfo=UTC).timestamp()

Direction = Literal["ago", "ahead"]

_LENGTH = re.compile(r"(\d{1,15}(?:\.\d+)?)\s*(ms|[smhdw]|)").fullmatch
_DATE_AND_OFFSET = re.compile(r"(\d{4}-?(?:\d\d-?\d\d|W\d\d-?\d)) ?(Z|[+-][\d:]+)").fullmatch
_SECONDS = {"": 1, "ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 604800}
_EXAMPLES = {
    "ago": "15m, 2d, 2026-03-01 or 2026-03-01T09:00+01:00",
    "ahead": "12h, 30d, 2030-01-31 or 2030-01-31T18:00+01:00",
}


def parse_duration(value: object) -> float:
    """Seconds, which is also the unit of a bare number."""
    found = _LENGTH(str(value).strip().lower())
    if found is None:
        hint = "write it like 500ms, 30s, 5m, 12h or 30d"
        raise Mistake(f"{value!r} is not a length of time", hint)
    return float(found[1]) * _SECONDS[found[2]]


def parse_date(text: str) -> datetime:
    """An ISO 8601 date or time, which has a zone only if the text has an offset."""
    written = text.strip().upper()
    # Python takes any sign after a date for the T, and so an offset for a time of day.
    if dated := _DATE_AND_OFFSET(written):
        written = f"{dated[1]}T00:00{dated[2]}"
    try:
        return datetime.fromisoformat(written)
    except ValueError:
        hint = "write it as 2030-02-28 or 2030-02-28T23:59+01:00"
        raise Mistake(f"{text!r} is not an ISO 8601 time", hint) from None


def parse_moment(text: str, now: float, direction: Direction, zone: tzinfo | None = None) -> float:
    """A date, a time, `now`, or a length of time that is counted from now in `direction`."""
    word, hint = text.strip().lower(), f"write it like {_EXAMPLES[direction]}"
    if word == "now":
        return now
    length = _LENGTH(word)
    if length and length[2]:
        moment = now + parse_duration(word) * (-1 if direction == "ago" else 1)
        if not EARLIEST <= moment < LATEST:
            raise Mistake(f"{text!r} is too long a time", hint)
        return moment
    try:
        date = parse_date(text)
    except Mistake:
        # A bare 30 would be seconds, and was surely meant as days.
        fault = "has no unit" if length else "is not an ISO 8601 time or a length of time"
        raise Mistake(f"{text!r} {fault}", hint) from None
    return date.replace(tzinfo=date.tzinfo or zone or UTC).timestamp()


def parse_end(text: str, now: float) -> float | None:
    """When something ends, which may be in the past. None is never."""
    if text.strip().lower() == "never":
        return None
    try:
        end = parse_moment(text, now, "ahead")
    except Mistake as mistake:
        raise Mistake(mistake.message, f"{mistake.hint}, or never") from None
    if not 0 <= end < LATEST:
        raise Mistake(f"{text!r} is not in the years 1970 to 9998", "for no end, write never")
    return end


def parse_expiry(text: str, now: float) -> float | None:
    """The end of something that is being made, and would be of no use if it were over."""
    end = parse_end(text, now)
    return None if end is None else check_expiry(end, now)


def check_expiry(expires: float, now: float) -> float:
    if not expires < LATEST:  # nor is NaN
        raise Mistake("the expiry must lie before the year 9999", "for no end, write never")
    if not now < expires:
        message = (
            f"the expiry must lie in the future, and {write_instant(max(expires, 0))} does not"
        )
        raise Mistake(message, "a date alone is the start of that day, in UTC")
    return expires


def write_instant(seconds: float) -> str:
    """In UTC, to the second."""
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))
