"""WebDAV's request headers, read strictly and written back in one spelling."""

import re
from collections.abc import Callable
from typing import NamedTuple

from gateway.paths import Target, parse_target
from gateway.refusals import Reason, Refusal

MARKS = ("public", "protected", "private", "unset")

_AUTHORITY = re.compile(r"(\[[^\]]*\]|[^:@]*)(?::(\d*))?").fullmatch
_CONDITION = r"""(?:not\s*)?(?:<[^<>\s]*>|\[\s*(?:(?:W/)?"[^"]*"|[^\[\]<>()"\s]+)\s*\])"""
_IF_PART = re.compile(rf"\s*(?:<([^<>]+)>|(\(\s*(?:{_CONDITION}\s*)++\)))", re.IGNORECASE)
_ONE_CONDITION = re.compile(
    r"""(not\s*)?(?:<([^<>\s]*)>|\[\s*((?:W/)?"[^"]*"|[^\[\]<>()"\s]+)\s*\])""", re.IGNORECASE
)
# lftp writes a Content-Range in its Range header, with = after the unit.
_SPAN = re.compile(
    r"bytes[ =]([0-9]{1,18})-([0-9]{1,18})/([0-9]{1,18}|\*)", re.IGNORECASE
).fullmatch


class Span(NamedTuple):
    """The part of a file that a PUT brings. `end` is past its last byte."""

    start: int
    end: int
    total: int | None

    def __str__(self) -> str:
        return f"bytes {self.start}-{self.end - 1}/{'*' if self.total is None else self.total}"


class IfCondition(NamedTuple):
    negated: bool
    is_tag: bool  # or else a state token
    value: str


class IfClause(NamedTuple):
    """One list of an If header (RFC 4918 10.4), and the resource that it is about, if tagged."""

    resource: Target | None
    conditions: str


def parse_depth(value: str | None) -> str:
    """`0`, `1` or `infinity`, which is also what no header means."""
    # Windows adds `,noroot`, which most servers refuse; it copes with getting the root.
    depth = "infinity" if value is None else value.strip().lower().removesuffix(",noroot")
    if depth not in ("0", "1", "infinity"):
        raise Refusal(Reason.BAD_HEADER, "Depth must be 0, 1 or infinity.")
    return depth


def parse_overwrite(value: str | None) -> bool:
    flag = "T" if value is None else value.strip().upper()
    if flag not in ("T", "F"):
        raise Refusal(Reason.BAD_HEADER, "Overwrite must be T or F.")
    return flag == "T"


def parse_mark(value: str) -> str:
    mark = value.strip().lower()
    if mark not in MARKS:
        raise Refusal(Reason.BAD_REQUEST, f"Visibility must be one of: {', '.join(MARKS)}.")
    return mark


def parse_destination(value: str | None, host: str) -> Target:
    if not value:
        raise Refusal(Reason.BAD_HEADER, "COPY and MOVE need a Destination header.")
    if "?" in value:
        # Servers disagree on whether it starts a query, so no reading of it is safe.
        raise Refusal(Reason.BAD_HEADER, "A ? in a Destination must be sent as %3F.")
    target = _own_url(value)
    if not is_own(target.authority, host):
        raise Refusal(
            Reason.BAD_DESTINATION,
            "The Destination is on another server.",
            detail=f"the request's host is {host!r}",
        )
    return target


def is_own(authority: str, host: str) -> bool:
    """Whether a URL's authority names `host`. Proxies often drop the port from one of them."""
    if not authority:
        return True
    theirs, ours = _AUTHORITY(authority.lower()), _AUTHORITY(host.lower())
    if theirs is None or ours is None or theirs[1] != ours[1]:
        return False
    return not theirs[2] or not ours[2] or theirs[2] == ours[2]


def parse_if(value: str) -> list[IfClause]:
    clauses: list[IfClause] = []
    resource, dangling, position, value = None, False, 0, value.rstrip()
    while part := _IF_PART.match(value, position):
        position = part.end()
        if part[2]:
            clauses.append(IfClause(resource, part[2]))
            dangling = False
        elif dangling or (clauses and resource is None):
            dangling = True
            break
        else:
            resource, dangling = _own_url(part[1]), True
    if dangling or not clauses or position < len(value):
        raise Refusal(Reason.BAD_HEADER, "The If header is malformed.")
    return clauses


def conditions_in(clause: IfClause) -> list[IfCondition]:
    return [
        IfCondition(bool(negated), bool(tag), tag or token)
        for negated, token, tag in _ONE_CONDITION.findall(clause.conditions)
    ]


def parse_span(value: str) -> Span:
    found = _SPAN(value.strip())
    if found is not None:
        span = Span(int(found[1]), int(found[2]) + 1, None if found[3] == "*" else int(found[3]))
        if span.start < span.end <= (span.end if span.total is None else span.total):
            return span
    raise Refusal(Reason.BAD_HEADER, "A PUT's range must be written like bytes 100-199/200.")


def without(lines: str, *names: str) -> str:
    """Header lines, less those of these names."""
    unwanted = tuple(f"{name.lower()}:" for name in names)
    return "\r\n".join(
        each for each in lines.split("\r\n") if not each.lower().startswith(unwanted)
    )


def write_if(clauses: list[IfClause], url: Callable[[Target], str]) -> str:
    parts, previous = [], None
    for resource, conditions in clauses:
        if resource is not None and resource != previous:
            parts.append(f"<{url(resource)}>")
        parts.append(conditions)
        previous = resource
    return " ".join(parts)


def _own_url(value: str) -> Target:
    if value.startswith("//"):
        raise Refusal(Reason.BAD_HEADER, "A URL in a header may not start with //.")
    target = parse_target(value, Reason.BAD_HEADER)
    if target.authority.endswith("@"):
        raise Refusal(Reason.BAD_HEADER, "A URL in a header has no host.")
    # KDE leaves the user's name and password in the URL.
    return target._replace(authority=target.authority.rpartition("@")[2])
