"""Who is calling."""

from dataclasses import dataclass, field
from typing import NamedTuple

from gateway.policy import Caller
from gateway.store.access_keys import AccessKey


class CheckedLogin(NamedTuple):
    """Which of the readings of a Basic login was right. It holds no password."""

    account: str  # as typed, less a listed domain
    reading: int


@dataclass(frozen=True, slots=True)
class Identity:
    """`name` is None for an anonymous caller; `source` is the one that knows the user."""

    name: str | None
    groups: frozenset[str] = frozenset()
    source: str = "anonymous"
    # The request may do no more than this key allows.
    key: AccessKey | None = None
    # The browser sent the credential by itself, so another site could have caused the request.
    cookie: bool = False
    # One password, in each of the readings that its bytes have.
    folder_passwords: tuple[str, ...] = field(default=(), repr=False)
    # Set only if the caller was known by the password in this request.
    checked_login: CheckedLogin | None = field(default=None, compare=False)
    # As the policy knows them. Made once, since a remembered login serves many requests.
    caller: Caller = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "caller", Caller(self.name, self.groups))


ANONYMOUS = Identity(None)
