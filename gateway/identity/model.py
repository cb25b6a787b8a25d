"""Who is calling."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from gateway.paths import fold
from gateway.policy import NO_DOUBT, Caller, Doubt
from gateway.store.access_keys import AccessKey


class CheckedLogin(NamedTuple):
    """Which of the readings of a Basic login was right. It holds no password."""

    account: str  # as typed, less a domain that makes no difference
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
    # Tells apart the browsers that have opened one share link. Whoever knows it can pass for one.
    visitor: str = field(default="", repr=False)
    # One password, in each of the readings that its bytes have.
    folder_passwords: tuple[str, ...] = field(default=(), repr=False)
    # Set only if the caller was known by the password in this request.
    checked_login: CheckedLogin | None = field(default=None, compare=False)
    # That login, as a value of Authorization, if it came in a session and not in the header.
    session_login: str = field(default="", repr=False, compare=False)
    doubt: Doubt = NO_DOUBT
    # As the policy, the audit log and the list of disabled accounts know them. Made once, since a
    # remembered login serves many requests.
    caller: Caller = field(init=False, repr=False, compare=False)
    logged_doubt: dict[str, Any] | None = field(init=False, repr=False, compare=False)
    folded_names: tuple[str, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        doubt, settle = self.doubt, object.__setattr__
        settle(self, "caller", Caller(self.name, self.groups, doubt))
        settle(self, "logged_doubt", None if doubt == NO_DOUBT else doubt.as_fields())
        names = () if self.name is None else (self.name, *doubt.aliases)
        settle(self, "folded_names", tuple(map(fold, names)))

    @property
    def by_link(self) -> bool:
        """Whether it is the holder of a share link that this browser has opened."""
        return self.cookie and self.key is not None


ANONYMOUS = Identity(None)
# As anonymous, but the audit log says that a session has ended.
LOGGED_OUT = Identity(None, source="ended session")
