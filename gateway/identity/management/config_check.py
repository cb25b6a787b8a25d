"""What `davgate check` can tell about logins without asking any server."""

from gateway.config.auth import AuthSettings
from gateway.identity.sources import SourceLoader
from gateway.identity.users import listable_users
from gateway.problems import InvalidFile, Problem


def check_auth(settings: AuthSettings) -> tuple[list[Problem], frozenset[str] | None]:
    """The errors in the files that `settings` names, and every user's name if that is known."""
    try:
        return [], listable_users(settings, SourceLoader(settings).load())
    except InvalidFile as invalid:
        return list(invalid.problems), None
