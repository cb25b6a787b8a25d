"""Who a rule names. A subject is a string: a keyword, or `kind:name`."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from sys import intern

from gateway.policy.decision import Caller
from gateway.problems import Mistake

EVERYONE = "everyone"
AUTHENTICATED = "authenticated"
ANONYMOUS = "anonymous"
OWNER = "owner"
KEYWORDS = (EVERYONE, AUTHENTICATED, ANONYMOUS, OWNER)
KINDS = ("user", "group", "role", "profile")

DEFAULT_PROFILE = "standard"


def parse_subject(text: str) -> str:
    """Raises Mistake. An unknown prefix is refused, lest a misspelt deny name nobody."""
    text = text.strip()
    if text.lower() in KEYWORDS:
        return text.lower()
    if _looks_like_several(text):
        hint = f"write a list as [{text}], or user:NAME for one account with a comma in its name"
        raise Mistake(f"{text!r} reads as one name, but looks like several names", hint)
    kind, colon, name = text.partition(":")
    kind, name = (kind.strip().lower(), name.strip()) if colon else ("user", text)
    if kind not in KINDS:
        hint = f"use group:, role: or profile:, or write user:{text} for an account of that name"
        raise Mistake(f"{text!r} is not a kind of subject", hint)
    name = group_name(name) if kind == "group" else name
    if not name:
        raise Mistake(f"{text!r} names nobody", f"write {kind}:NAME")
    return intern(f"{kind}:{name}")


def _looks_like_several(text: str) -> bool:
    """Without brackets YAML reads `ana, ben` as one name, and a deny for it would name nobody."""
    first, *rest = (part.strip().lower() for part in text.split(","))
    prefixes = tuple(f"{kind}:" for kind in KINDS)
    # A directory's group may be `group:cn=staff,dc=example`.
    return bool(rest) and (
        not first.startswith(prefixes) or any(p.startswith(prefixes) for p in rest)
    )


def group_name(text: str) -> str:
    return text.removeprefix("/")


def names_of(kind: str, subjects: Iterable[str]) -> set[str]:
    """The names of those `subjects` that are of one kind."""
    return {each.partition(":")[2] for each in subjects if each.startswith(f"{kind}:")}


@dataclass(frozen=True)
class Principals:
    """The policy's own `admins`, `users`, `groups` and `roles`."""

    admins: frozenset[str] = frozenset()
    profiles: Mapping[str, str] = field(default_factory=dict)  # by user name
    members: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by group or role subject
    # The file and line that first mention each subject.
    places: Mapping[str, tuple[str, int]] = field(default_factory=dict)

    @cached_property
    def mentioned(self) -> frozenset[str]:
        users = (f"user:{name}" for name in self.profiles)
        return self.admins.union(users, self.members, *self.members.values())

    @cached_property
    def _memberships(self) -> dict[str, list[str]]:
        index: dict[str, list[str]] = {}
        for container in sorted(self.members):
            for member in self.members[container]:
                index.setdefault(member, []).append(container)
        return index

    def subjects(self, caller: Caller) -> dict[str, str | None]:
        """Every subject that names `caller`, each with the one through which it does."""
        if caller.name is None:
            return {EVERYONE: None, ANONYMOUS: None}
        user = f"user:{caller.name}"
        found: dict[str, str | None] = {EVERYONE: None, AUTHENTICATED: None, user: None}
        found[f"profile:{self.profiles.get(caller.name, DEFAULT_PROFILE)}"] = user
        found.update((f"group:{group_name(group)}", None) for group in sorted(caller.groups))
        return self._spread(found)

    def implied(self, subject: str) -> set[str]:
        """The subjects that name everyone whom `subject` names."""
        if subject.startswith("user:"):
            return set(self.subjects(Caller(subject.removeprefix("user:"))))
        if subject in (EVERYONE, ANONYMOUS):
            return {EVERYONE, subject}
        return set(self._spread(dict.fromkeys((EVERYONE, AUTHENTICATED, subject))))

    def _spread(self, found: dict[str, str | None]) -> dict[str, str | None]:
        queue = deque(found)
        while queue:
            subject = queue.popleft()
            for container in self._containers(subject):
                if container not in found:
                    found[container] = subject
                    queue.append(container)
        return found

    def _containers(self, subject: str) -> Iterator[str]:
        yield from self._memberships.get(subject, ())
        if subject.startswith("group:") and "/" in subject:
            yield subject.rpartition("/")[0]
