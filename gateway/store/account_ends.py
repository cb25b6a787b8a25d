"""How the time at which an account expires is written in the set of disabled accounts. No I/O.

Every release guards that set against loss, and carries it through snapshots, backups and resets
without reading its members. So a replica or a command of 0.1.0 keeps an expiry that it does not
understand, where it would drop a key or a field of its own. No user's name holds the tab.
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

from gateway.dates import parse_end, write_instant
from gateway.problems import Mistake

SEPARATOR = "\texpires "


class AccountEnd(NamedTuple):
    name: str
    at: int  # seconds since the epoch

    def encode(self) -> str:
        return f"{self.name}{SEPARATOR}{write_instant(self.at)}"

    @classmethod
    def decode(cls, member: str) -> Self | None:
        """None for a disabled account. A time that cannot be read has passed."""
        name, separator, text = member.partition(SEPARATOR)
        if not separator:
            return None
        try:
            return cls(name, int(parse_end(text, 0) or 0))
        except Mistake:
            return cls(name, 0)


def ends_in(members: Iterable[str]) -> dict[str, int]:
    """By name. A reset can bring back a second one, and then the earlier holds."""
    return dict(sorted(filter(None, map(AccountEnd.decode, members)), reverse=True))
