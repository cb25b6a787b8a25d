"""What people are told of a path's owner and visibility."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from gateway.policy import FileFacts
from gateway.policy.decision import MARKS


class Marking(NamedTuple):
    """Not `settled` while a change is under way, or after one was cut short.

    The strictest of the possible marks is then shown, and an owner only if there is no other.
    """

    visibility: str
    owner: str | None
    settled: bool

    @classmethod
    def of(cls, possible: Sequence[FileFacts]) -> Self:
        visibility = max((facts.visibility for facts in possible), key=MARKS.index)
        owners = {facts.owner for facts in possible}
        return cls(visibility, owners.pop() if len(owners) == 1 else None, len(possible) == 1)
