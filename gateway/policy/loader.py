"""A whole policy as it is written: one or more documents, merged so that order never matters."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC
from graphlib import CycleError, TopologicalSorter
from pathlib import PurePath
from typing import Any, NamedTuple, Protocol

from gateway.policy.embedded_tests import Expectation, Failure, read_test, run_test
from gateway.policy.engine.policy import Policy
from gateway.policy.language.conditions import one_of
from gateway.policy.language.group_file import NO_GROUPS, GroupFile
from gateway.policy.language.reader import Field, Location
from gateway.policy.language.roots import Root, read_root
from gateway.policy.language.rules import Options, Rule
from gateway.policy.language.subjects import DEFAULT_PROFILE, KEYWORDS, Principals, group_name
from gateway.policy.language.syntax import Syntax
from gateway.policy.language.times import parse_zone
from gateway.problems import InvalidFile, Mistake, Problem

CHOICES = {
    "default": ("deny", "allow"),
    "on_conflict": ("deny", "allow"),
    "case": ("either", "sensitive", "insensitive"),
}
POLICY_KEYS = (
    *("version", "timezone", *CHOICES),
    *("admins", "users", "groups", "roles", "roots", "rules", "tests"),
)


class PolicyDocument(Protocol):
    """Plain data that knows its lines."""

    @property
    def file(self) -> str: ...
    @property
    def data(self) -> object: ...
    def line(self, loc: Location) -> int: ...


@dataclass(frozen=True)
class PolicySource:
    policy: Policy
    tests: tuple[Expectation, ...]
    warnings: tuple[Problem, ...] = ()  # about how it is written, which `policy` no longer shows

    def failures(self) -> list[Failure]:
        return [failure for test in self.tests for failure in run_test(self.policy, test)]


class _Part(NamedTuple):
    document: PolicyDocument
    root: Field
    keys: dict[str, Field]


def read_policy(
    documents: Sequence[PolicyDocument], revision: str, groups: GroupFile = NO_GROUPS
) -> PolicySource:
    """Raises InvalidFile with every mistake."""
    reading = _Reading(documents)
    options = reading.options()
    syntax = Syntax(reading.defined(), options.timezone)
    principals = reading.principals(syntax, groups)
    rules = reading.rules(syntax)
    roots = reading.roots(syntax)
    tests = reading.tests(options)
    if problems := reading.problems():
        raise InvalidFile(problems)
    warnings = (*reading.warnings, *groups.warnings())
    return PolicySource(Policy(rules, principals, options, revision, roots), tests, warnings)


class _Reading:
    def __init__(self, documents: Sequence[PolicyDocument]) -> None:
        roots = [(document, Field(document.data, (), [])) for document in documents]
        self._parts = [_Part(doc, root, root.keywords(POLICY_KEYS)) for doc, root in roots]
        self._places: dict[str, tuple[str, int]] = {}
        self.warnings: list[Problem] = []

    def problems(self) -> list[Problem]:
        return [
            Problem(document.file, document.line(loc), mistake.message, mistake.hint)
            for document, root, _ in self._parts
            for loc, mistake in root.mistakes
        ]

    def _fields(self, key: str) -> Iterator[tuple[PolicyDocument, Field]]:
        return ((part.document, part.keys[key]) for part in self._parts if key in part.keys)

    def _entries(self, key: str) -> Iterator[tuple[PolicyDocument, str, Field]]:
        for document, section in self._fields(key):
            for name, field in section.entries():
                yield document, name, field

    def _items(self, key: str) -> Iterator[tuple[Field, str, int]]:
        for document, section in self._fields(key):
            for field in section.items():
                yield field, document.file, document.line(field.loc)

    def _setting(self, key: str, parse: Callable[[str], Any]) -> Any:
        """A top-level value. Several files may give it, if they agree."""
        settled, source = None, ""
        for document, field in self._fields(key):
            value = field.one(parse)
            if settled is None:
                settled, source = value, document.file
            elif value is not None and value != settled:
                field.fail(f"`{key}` is already {settled} in {source}", "set it in one file")
        return settled

    def options(self) -> Options:
        self._setting("version", _parse_version)
        if not any(self._fields("version")):
            # Also what keeps a file that was caught half written from being taken for a policy.
            self._parts[0].root.fail("`version` is missing", "start the policy with `version: 1`")
        chosen = {key: self._setting(key, one_of(*words)) for key, words in CHOICES.items()}
        zone = self._setting("timezone", parse_zone)
        if zone is None and any(self._fields("timezone")):
            zone = UTC  # It is already reported; every `hours` need not be as well.
        return Options(timezone=zone, **{key: word for key, word in chosen.items() if word})

    def defined(self) -> set[str]:
        sections = (field.value for _, field in self._fields("roles"))
        return {f"role:{name}" for each in sections if isinstance(each, Mapping) for name in each}

    def principals(self, syntax: Syntax, groups: GroupFile) -> Principals:
        def member(text: str) -> str:
            subject = syntax.subject(text)
            if subject in KEYWORDS:
                hint = (
                    f"name it in a rule's `who`, or write user:{text} for an account of that name"
                )
                raise Mistake(f"{text!r} cannot be listed here", hint)
            return subject

        def user(text: str) -> str:
            subject = member(text)
            if not subject.startswith("user:"):
                hint = "nest groups by name, as in staff/finance, or unite them in a role"
                raise Mistake(f"a group lists users, and {text!r} is not one", hint)
            return subject

        admins = (self._subjects(*each, member) for each in self._fields("admins"))
        members: dict[str, frozenset[str]] = {}
        fields: dict[str, Field] = {}
        for kind, parse in (("group", user), ("role", member)):
            for document, name, field in self._entries(f"{kind}s"):
                key = f"{kind}:{group_name(name) if kind == 'group' else name}"
                listed = self._subjects(document, field, parse)
                members[key] = members.get(key, frozenset()).union(listed)
                fields[key] = field
                self._mention(key, document, field)
        _refuse_cycles(members, fields)
        named, profiles, filed = frozenset().union(*admins), self._profiles(), self._filed(groups)
        for group, users in filed.items():
            key = f"group:{group}"
            members[key] = members.get(key, frozenset()).union(f"user:{name}" for name in users)
        pairs = frozenset((group, name) for group, users in filed.items() for name in users)
        return Principals(
            named, profiles, members, self._places, pairs, frozenset(groups.doubtful())
        )

    def _filed(self, groups: GroupFile) -> dict[str, set[str]]:
        filed: dict[str, set[str]] = {}
        for group, line in groups.memberships():
            filed.setdefault(group, set()).update(line.members)
            for subject in (f"group:{line.group}", *(f"user:{name}" for name in line.members)):
                self._places.setdefault(subject, (groups.file, line.number))
        return filed

    def _subjects(
        self, document: PolicyDocument, field: Field, parse: Callable[[str], str]
    ) -> list[str]:
        subjects = []
        for item in field.items():
            if subject := item.one(parse):
                subjects.append(subject)
                self._mention(subject, document, item)
                if item is field:
                    self._doubt_spaces(subject, document, field)
        return subjects

    def _doubt_spaces(self, subject: str, document: PolicyDocument, field: Field) -> None:
        """`staff: ana ben`, pasted from Apache. It is no error, as a name may hold a space."""
        text = str(field.value).strip()
        if subject == f"user:{text}" and len(words := text.split()) > 1:
            message = f"{field.name} has the one user {text!r}, and not {len(words)} users"
            hint = f"write [{', '.join(words)}] for several, or [{text}] for one"
            self.warnings.append(Problem(document.file, document.line(field.loc), message, hint))

    def _mention(self, subject: str, document: PolicyDocument, field: Field) -> None:
        if subject not in self._places:
            self._places[subject] = document.file, document.line(field.loc)

    def _profiles(self) -> dict[str, str]:
        given: dict[str, str] = {}
        names = []
        for document, name, field in self._entries("users"):
            names.append(name)
            self._mention(f"user:{name}", document, field)
            key = field.keywords(("profile",)).get("profile")
            profile = key.one(str) if key else None
            if profile and given.setdefault(name, profile) != profile:
                field.fail(f"{name!r} already has the profile {given[name]!r}", "keep one of them")
        return dict.fromkeys(names, DEFAULT_PROFILE) | given

    def rules(self, syntax: Syntax) -> list[Rule]:
        rules = []
        ids: dict[str, Rule] = {}
        for field, file, line in self._items("rules"):
            # The file's name alone, so that replicas agree wherever each keeps it.
            place = f"{PurePath(file).name}:{line}"
            if (rule := syntax.rule(field, place, file, line)) is None:
                continue
            rules.append(rule)
            if rule.label != place and (first := ids.setdefault(rule.label, rule)) is not rule:
                message = f"the id {rule.label!r} is already used at {first.file}:{first.line}"
                field.fail(message, "give each rule its own")
        return rules

    def roots(self, syntax: Syntax) -> list[Root]:
        roots = (read_root(field, syntax, file, line) for field, file, line in self._items("roots"))
        return [root for root in roots if root]

    def tests(self, options: Options) -> tuple[Expectation, ...]:
        items = self._items("tests")
        tests = (read_test(field, options.timezone, file, line) for field, file, line in items)
        return tuple(test for test in tests if test)


def _parse_version(text: str) -> int:
    if text != "1":
        raise Mistake(f"this davgate cannot read policy version {text!r}", "write `version: 1`")
    return 1


def _refuse_cycles(members: Mapping[str, frozenset[str]], fields: Mapping[str, Field]) -> None:
    graph = {key: sorted(members[key] & members.keys()) for key in members}
    while True:
        try:
            return TopologicalSorter(graph).prepare()
        except CycleError as error:
            cycle = error.args[1][::-1]
        names = " > ".join(key.removeprefix("role:") for key in cycle)
        fields[cycle[0]].fail(f"a role includes itself: {names}", "take one out of the other")
        graph.update({key: [] for key in cycle})
