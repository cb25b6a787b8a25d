"""The callers that a review asks about."""

from collections.abc import Iterable

from gateway.paths import fold
from gateway.policy.decision import Caller
from gateway.policy.engine.policy import Policy
from gateway.policy.language.subjects import names_of

OTHERS = "any other user"


class People:
    """Everyone whom some policies or an identity source know by name, and one who is unknown."""

    def __init__(self, policies: Iterable[Policy], users: Iterable[Caller]) -> None:
        subjects: set[str] = set()
        for policy in policies:
            subjects.update(policy.principals.mentioned, *(rule.subjects for rule in policy.rules))
        named = {name: Caller(name) for name in names_of("user", subjects)}
        named |= {user.name: user for user in users if user.name is not None}
        self.named = [named[name] for name in sorted(named)]
        self.groups = sorted(names_of("group", subjects))
        taken, name = set(map(fold, named)), "someone"
        while name in taken:
            name += "-else"
        self.stranger = Caller(name)


def members_of(groups: Iterable[str]) -> str:
    return " and ".join(f"group:{name}" for name in sorted(groups))
