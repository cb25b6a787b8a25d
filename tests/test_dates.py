import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.cli import dates as typed
from gateway.dates import parse_end, parse_expiry, parse_moment, write_instant
from gateway.policy.language.times import parse_instant
from gateway.problems import Mistake

NOW = datetime.fromisoformat("2030-01-10T12:00Z").timestamp()


@pytest.mark.parametrize(
    ("text", "direction", "instant"),
    [
        ("2030-01-31", "ahead", "2030-01-31T00:00:00Z"),
        ("2030-01-31", "ago", "2030-01-31T00:00:00Z"),
        ("20300131", "ahead", "2030-01-31T00:00:00Z"),
        (" 2030-01-31 18:00 ", "ahead", "2030-01-31T18:00:00Z"),
        ("2030-01-31t18:00z", "ahead", "2030-01-31T18:00:00Z"),
        ("2030-01-31T18:00-05:00", "ago", "2030-01-31T23:00:00Z"),
        ("2030-01-31+09:00", "ahead", "2030-01-30T15:00:00Z"),
        ("2030-01-31 -0500", "ahead", "2030-01-31T05:00:00Z"),
        ("2030-01-31Z", "ago", "2030-01-31T00:00:00Z"),
        ("2d", "ahead", "2030-01-12T12:00:00Z"),
        ("1.5 H", "ago", "2030-01-10T10:30:00Z"),
        ("Now", "ago", "2030-01-10T12:00:00Z"),
    ],
)
def test_forms(text, direction, instant):
    assert write_instant(parse_moment(text, NOW, direction)) == instant


def test_a_policy_without_a_zone_takes_a_date_in_utc():
    assert write_instant(parse_instant("2030-01-31", None)) == "2030-01-31T00:00:00Z"


def test_a_zone_is_for_what_has_no_offset():
    paris = ZoneInfo("Europe/Paris")
    assert write_instant(parse_moment("2030-07-01", NOW, "ago", paris)) == "2030-06-30T22:00:00Z"
    assert parse_moment("2030-01-10T12:00Z", 0, "ago", paris) == NOW


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("30", "has no unit"),
        ("", "is not an ISO 8601 time"),
        ("31/01/2030", "is not an ISO 8601 time"),
        ("2030-02-30", "is not an ISO 8601 time"),
        ("-1d", "is not an ISO 8601 time"),
        ("99999999999d", "too long"),
        ("9999-12-31", "1970 to 9998"),
        ("0s", "future"),
        ("2030-01-10", "future, and 2030-01-10T00:00:00Z does not"),
    ],
)
def test_what_is_no_expiry(text, fault):
    with pytest.raises(Mistake, match=fault):
        parse_expiry(text, NOW)


def test_an_end_may_be_past_or_never():
    assert parse_end("1970-01-02", NOW) == 86400
    assert parse_end(" Never", NOW) is None
    assert parse_expiry("never", NOW) is None


def test_only_the_log_takes_a_bare_number_as_seconds(monkeypatch):
    monkeypatch.setattr(time, "time", lambda: NOW)
    assert typed.ago("90", bare_seconds=True) == NOW - 90
    assert typed.ago("20300101", bare_seconds=True) == NOW - 20300101
    assert typed.ago("2m", bare_seconds=True) == NOW - 120
    with pytest.raises(Mistake, match="has no unit"):
        typed.ago("90")


@given(st.text("0123456789-+:.TZWdms ", max_size=24) | st.datetimes().map(str))
def test_whatever_is_accepted_as_an_end_can_be_echoed_and_typed_again(text):
    try:
        end = parse_end(text, NOW)
    except Mistake:
        return
    assert parse_end(write_instant(end), NOW) == int(end)
