"""Who is calling."""

from dataclasses import dataclass, field

from gateway.store.access_keys import AccessKey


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
    folder_password: str | None = field(default=None, repr=False)


ANONYMOUS = Identity(None)
