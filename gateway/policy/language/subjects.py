"""Who a rule names. A subject is a string: a keyword, or `kind:name`."""

from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from sys import intern

from gateway.paths import fold
from gateway.policy.decision import Caller
from gateway.problems import Mistake

EVERYONE = "everyone"
AUTHENTICATED = "authenticated"
ANONYMOUS = "anonymous"
OWNER = "owner"
KEYWORDS = (EVERYONE, AUTHENTICATED, ANONYMOUS, OWNER)
KINDS = ("user", "group", "role", "profile")

DEFAULT_PROFILE = "standard"
_STANDARD = f"profile:{DEFAULT_PROFILE}"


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


def _lineage(group: str) -> Iterator[str]:
    """A group, and those that it is nested in by name."""
    group = group_name(group)
    while group:
        yield group
        group = group.rpartition("/")[0]


def names_of(kind: str, subjects: Iterable[str]) -> set[str]:
    """The names of those `subjects` that are of one kind."""
    return {each.partition(":")[2] for each in subjects if each.startswith(f"{kind}:")}


def likeness(name: str) -> str:
    """What is left of a name whichever way a directory, a provider or an operator spells it."""
    return fold(" ".join(name.split()))


class Spellings:
    """The users and groups among some subjects, found by any spelling."""

    def __init__(self, subjects: Iterable[str]) -> None:
        self._written: dict[tuple[str, str], list[str]] = {}
        self.groups: list[str] = []
        self._toggle(frozenset(subjects))

    def edited(self, new: Set[str], gone: Set[str]) -> "Spellings":
        other = copy(self)
        other._written = self._written.copy()
        other._toggle(new | gone)
        return other

    def _toggle(self, subjects: Set[str]) -> None:
        for subject in subjects:
            kind, _, name = subject.partition(":")
            if kind in ("user", "group"):
                key = kind, likeness(name)
                if written := sorted({subject}.symmetric_difference(self._written.pop(key, ()))):
                    self._written[key] = written
        if groups := {subject for subject in subjects if subject.startswith("group:")}:
            self.groups = sorted(groups.symmetric_difference(self.groups))

    def like(self, kind: str, name: str) -> Sequence[str]:
        return self._written.get((kind, likeness(name)), ())


@dataclass(frozen=True)
class Principals:
    """The policy's own `admins`, `users`, `groups` and `roles`, with the group file's groups."""

    admins: frozenset[str] = frozenset()
    profiles: Mapping[str, str] = field(default_factory=dict)  # by user name
    members: Mapping[str, frozenset[str]] = field(default_factory=dict)  # by group or role subject
    # The file and line that first mention each subject.
    places: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    # From the group file, as groups and users' names: those that `members` has from there, and
    # those who are members for denies alone.
    filed: frozenset[tuple[str, str]] = frozenset()
    doubtful: frozenset[tuple[str, str]] = frozenset()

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
        """Every subject that surely names `caller`, each with the one through which it does."""
        if caller.name is None:
            return {EVERYONE: None, ANONYMOUS: None}
        user = f"user:{caller.name}"
        found: dict[str, str | None] = {EVERYONE: None, AUTHENTICATED: None, user: None}
        # The default is for those whom `users` does not list, in any spelling.
        listed = caller.name in self.profiles
        if listed or {*self._profiles(self._namesakes(caller, self._spellings))} <= {_STANDARD}:
            found[f"profile:{self.profiles.get(caller.name, DEFAULT_PROFILE)}"] = user
        found.update((f"group:{group_name(group)}", None) for group in sorted(caller.groups))
        return self._spread(found)

    def possible(self, caller: Caller, in_rules: Iterable[Spellings]) -> dict[str, str | None]:
        """`subjects`, and those that may name `caller` for all that their login tells."""
        found, doubt = self.subjects(caller), caller.doubt
        if caller.name is None:
            return found
        perhaps = caller.groups | doubt.groups | self.filed_groups(caller)
        groups = [each for group in perhaps for each in _lineage(group)]
        for spellings in (self._spellings, *in_rules):
            users = self._namesakes(caller, spellings)
            alike = (each for group in groups for each in spellings.like("group", group))
            for subject in (*users, *(spellings.groups if doubt.unknown_groups else sorted(alike))):
                found.setdefault(subject, None)
            for profile in self._profiles(users):
                found.setdefault(profile, None)
        if caller.name not in self.profiles:
            found.setdefault(_STANDARD, None)
        return self._spread(found)

    def filed_groups(self, caller: Caller) -> set[str]:
        """The groups in which the group file may mean `caller`."""
        if not self._filed_by_likeness or caller.name is None:
            return set()
        loose = {*caller.doubt.aliases, *(() if caller.doubt.exact_name else (caller.name,))}
        return {
            group
            for name in (caller.name, *loose)
            for group, user in self._filed_by_likeness.get(likeness(name), ())
            if name in loose or user == name
        }

    @cached_property
    def _filed_by_likeness(self) -> dict[str, list[tuple[str, str]]]:
        index: dict[str, list[tuple[str, str]]] = {}
        for group, user in self.filed | self.doubtful:
            index.setdefault(likeness(user), []).append((group, user))
        return index

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.mentioned)

    def _namesakes(self, caller: Caller, spellings: Spellings) -> list[str]:
        names = sorted(caller.doubt.aliases)
        names += [] if caller.doubt.exact_name or caller.name is None else [caller.name]
        return [subject for name in names for subject in spellings.like("user", name)]

    def _profiles(self, users: Iterable[str]) -> list[str]:
        names = (user.removeprefix("user:") for user in users)
        return [f"profile:{self.profiles[name]}" for name in names if name in self.profiles]

    def implied(self, subject: str) -> set[str]:
        """The subjects that name everyone whom `subject` names."""
        if subject.startswith("user:"):
            return set(self.subjects(Caller(subject.removeprefix("user:"))))
        return self.wider(subject)

    def wider(self, subject: str) -> set[str]:
        """`implied`, without a user's profile, which may depend on their other names."""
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
