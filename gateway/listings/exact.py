"""The sizes and dates that an index states exactly. Whatever is rounded counts as not stated."""

import re
from datetime import UTC, datetime
from email.utils import format_datetime

from gateway.listings.model import Child

# Without `autoindex_exact_size`, a rounded size has a unit. The date has no zone and no seconds.
_NGINX = re.compile(r"</a> *(\d\d-[A-Z][a-z]{2}-\d{4} \d\d:\d\d) +(?:(\d{1,19})\s)?", re.ASCII)
_RCLONE = re.compile(
    r"</a></span>\s*</td>\s*<td[^<>]*>(?:<size>(\d{1,19})</size>|[^<]*)</td>\s*<td[^<>]*>"
    r'<time datetime="([\d-]{10} [\d:]{8})[.\d]* (&#43;|[+-])(\d{4})',
    re.ASCII,
)


def http_date(iso_date: str) -> str:
    """Empty unless it is an ISO 8601 time with a zone."""
    try:
        moment = datetime.fromisoformat(iso_date)
        return format_datetime(moment.astimezone(UTC), usegmt=True) if moment.tzinfo else ""
    except (ValueError, OverflowError):
        return ""


def from_row(layout: str, row: str, child: Child) -> Child:
    """`child`, with what its row in an HTML page of a known `layout` states."""
    if layout == "nginx" and (found := _NGINX.search(row)):
        return child._replace(date=found[1].replace("-", " "), length=_length(found[2], child))
    if layout == "rclone" and (found := _RCLONE.search(row)):
        modified = http_date(f"{found[2]}{'-' if found[3] == '-' else '+'}{found[4]}")
        return child._replace(length=_length(found[1], child), modified=modified)
    return child


def _length(digits: str | None, child: Child) -> int | None:
    return None if digits is None or child.is_folder else int(digits)
