"""What a directory says of a person."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from gateway.refusals import Reason, Refusal


class Person(NamedTuple):
    dn: str
    name: str
    # Other names under which the directory finds this entry, and no other.
    aliases: frozenset[str] = frozenset()
    # Why nobody can be this person now, as in "is disabled".
    barred: str = ""
    # The attribute that would tell of that, if the bind account may not read it.
    unreadable: str = ""
    # After wrong passwords, which anyone can send: so it explains a failed bind, and bars no key.
    locked_out: bool = False
    posix_group: str = ""
    # The entry is outside `user_base` or `user_filter`, so it can only count against its person.
    excluded: bool = False


class Group(NamedTuple):
    name: str
    dn: str
    how: str  # the person is in it
    # Why it counts for denies alone; empty if it also gets grants.
    flaw: str = ""


@dataclass(frozen=True)
class Listing:
    person: Person
    groups: tuple[Group, ...] = ()
    # Why there may be more groups.
    unknown_groups: str = ""

    @cached_property
    def sure(self) -> frozenset[str]:
        return frozenset(group.name for group in self.groups if not group.flaw)

    @cached_property
    def doubtful(self) -> frozenset[str]:
        return frozenset(group.name for group in self.groups) - self.sure


def unavailable(detail: str) -> Refusal:
    message = "The directory is not available now. Try again shortly."
    return Refusal(
        Reason.IDENTITY_UNAVAILABLE, message, detail=detail, headers={"Retry-After": "5"}
    )
