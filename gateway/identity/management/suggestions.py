"""Which user an operator may have meant, by a name that no source knows."""

from collections.abc import Iterable
from contextlib import suppress

from gateway.identity.inquiry import Finding
from gateway.identity.users import Users
from gateway.problems import resembling
from gateway.refusals import Refusal


async def resembling_user(users: Users, found: Finding, others: Iterable[str] = ()) -> str:
    """A hint, or nothing. `others` are names from elsewhere, such as the policy.

    A directory is not searched: it may be large, and listing it may take rights of its own.
    """
    if found.source or found.state == "unavailable":
        return ""
    names = {*others, *(users.htpasswd.names if users.htpasswd else ())}
    if users.settings.vouching:
        with suppress(Refusal):
            names.update(await users.store.accounts.names())
    return resembling(found.identity.name or "", names)
