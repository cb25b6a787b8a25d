"""How every command reads a typed date, time or length of time. `gateway.dates` has the forms.

Each reader returns seconds since the epoch, or raises Mistake. A command shows the instant that it
understood: in its result if that has a place for it, and otherwise by `echo_understood`.
"""

import time
from datetime import tzinfo

import click

from gateway import dates
from gateway.problems import printable

AGO_HELP = "Like 15m, 2d, 2026-03-01 or 2026-03-01T09:00+01:00."
EXPIRY_HELP = "Like 12h, 30d, 2030-01-31, 2030-01-31T18:00+01:00 or never."


def ago(text: str, zone: tzinfo | None = None, *, bare_seconds: bool = False) -> float:
    """For a search. `bare_seconds` is for `logs`, where a number alone is an age in seconds."""
    if bare_seconds and text.strip().replace(".", "", 1).isdecimal():
        text = f"{text}s"
    return dates.parse_moment(text, time.time(), "ago", zone)


def ahead(text: str, zone: tzinfo | None = None) -> float:
    """For a question about what will happen."""
    return dates.parse_moment(text, time.time(), "ahead", zone)


def end(text: str) -> float | None:
    """For the end of something that exists, which may be over already. None is never."""
    return dates.parse_end(text, time.time())


def expiry(text: str) -> float | None:
    """For the end of something new, which must lie ahead. None is never."""
    return dates.parse_expiry(text, time.time())


def echo_understood(option: str, text: str, moment: float) -> None:
    """On standard error, so that the result stays fit for a pipe."""
    click.echo(printable(f"{option} {text} is {dates.write_instant(moment)}."), err=True)
