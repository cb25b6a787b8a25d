"""Instants, periods and weekly hours."""

import re
from datetime import UTC, datetime, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

from gateway.dates import parse_date
from gateway.problems import Mistake, suggest

DAY = 24 * 60
WEEK = 7 * DAY

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_CLOCK = re.compile(r"([01]?[0-9]|2[0-3]):([0-5][0-9])").fullmatch
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}").fullmatch
_ZONE_HINT = "add `timezone: Europe/Paris`, or your own, at the top of the policy"


def parse_zone(text: str) -> ZoneInfo:
    try:
        return ZoneInfo(text)
    except (KeyError, ValueError, OSError):
        known = {name.lower(): name for name in available_timezones()}
    if text.lower() not in known:
        raise Mistake(f"unknown timezone {text!r}", "use an IANA name such as Europe/Paris or UTC")
    return ZoneInfo(known[text.lower()])


def parse_instant(text: str, zone: tzinfo | None) -> float:
    """A policy is read again and again, so it has no `now` and no lengths of time."""
    moment = parse_date(text)
    if moment.tzinfo is None and zone is None and not _DATE(text.strip()):
        raise Mistake(
            f"the time {text!r} has no offset", f"end it with Z or +01:00, or {_ZONE_HINT}"
        )
    return moment.replace(tzinfo=moment.tzinfo or zone or UTC).timestamp()


def parse_period(text: str, zone: tzinfo | None) -> tuple[float, float]:
    if text.count("/") != 1:
        hint = "write it as 2030-01-01T00:00Z/2030-07-01T00:00Z"
        raise Mistake(f"the period {text!r} is not START/END", hint)
    start, end = (parse_instant(part, zone) for part in text.split("/"))
    if start >= end:
        raise Mistake(f"the period {text!r} does not end after it starts", "put the start first")
    return start, end


def parse_hours(text: str, zone: tzinfo | None) -> list[range]:
    """The minutes of the week, counted from Monday 00:00, that `DAYS/FROM/TO` names."""
    if text.count("/") != 2:
        hint = "write it as Monday-Friday/09:00/18:30, in quotes if the days contain a comma"
        raise Mistake(f"the hours {text!r} are not DAYS/FROM/TO", hint)
    days, first, last = text.split("/")
    start, end = _parse_clock(first), _parse_clock(last)
    length = (end - start) % DAY + 1
    starts = [day * DAY + start for span in days.split(",") for day in _parse_days(span)]
    if zone is None:
        raise Mistake("`hours` needs a timezone", _ZONE_HINT)
    # Sunday night runs on into Monday.
    spill = [range(at + length - WEEK) for at in starts if at + length > WEEK]
    return [range(at, min(at + length, WEEK)) for at in starts] + spill


def _parse_clock(text: str) -> int:
    clock = _CLOCK(text.strip())
    if clock is None:
        raise Mistake(f"{text!r} is not a time of day", "write HH:MM, from 00:00 to 23:59")
    return int(clock[1]) * 60 + int(clock[2])


def _parse_days(span: str) -> list[int]:
    first, dash, last = span.partition("-")
    start, end = _parse_day(first), _parse_day(last if dash else first)
    return [(start + step) % 7 for step in range((end - start) % 7 + 1)]


def _parse_day(text: str) -> int:
    word = text.strip().lower()
    for day, name in enumerate(_DAYS):
        if len(word) >= 3 and name.startswith(word):
            return day
    raise Mistake(f"{text!r} is not a day of the week", suggest(word, _DAYS))


def minute_of_week(time: float | None, zone: tzinfo | None) -> int:
    """-1, which no hours hold, if there is no time."""
    return -1 if time is None else _minute_of_week(int(time // 60), zone)


@lru_cache(maxsize=64)
def _minute_of_week(minute: int, zone: tzinfo | None) -> int:
    try:
        local = datetime.fromtimestamp(minute * 60, zone)
    except (ValueError, OverflowError):  # an offset took it out of the years 1 to 9999
        return _minute_of_week(minute - WEEK if minute > 0 else minute + WEEK, zone)
    return local.weekday() * DAY + local.hour * 60 + local.minute
