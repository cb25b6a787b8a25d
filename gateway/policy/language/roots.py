"""Own roots: the folder that a caller sees as /. A root grants nothing."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile

from gateway.paths import RESERVED, Segments, is_name
from gateway.policy.decision import Caller
from gateway.policy.language.patterns import Pattern, parse_pattern
from gateway.policy.language.reader import Field
from gateway.policy.language.subjects import OWNER, Principals, Spellings
from gateway.policy.language.syntax import Syntax
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal

_KEYS = ("who", "path")


@dataclass(frozen=True, slots=True)
class Root:
    who: frozenset[str]
    path: Pattern
    file: str
    line: int


def read_root(field: Field, syntax: Syntax, file: str, line: int) -> Root | None:
    def subject(text: str) -> str:
        if (named := syntax.subject(text)) == OWNER:
            raise Mistake("`owner` is about one file, and can have no root", "name users or groups")
        return named

    before, keys = len(field.mistakes), field.keywords(_KEYS, required=_KEYS)
    who = keys["who"].many(subject) if "who" in keys else []
    path = keys["path"].one(_parse_path) if "path" in keys else None
    if path is None or len(field.mistakes) > before:
        return None
    return Root(frozenset(who), path, file, line)


def _parse_path(text: str) -> Pattern:
    path = parse_pattern(text)
    if not path.exact:
        raise Mistake(f"the root {text!r} has a wildcard", "name one folder; it may contain {user}")
    if path.anchor[:1] == (RESERVED,):
        raise Mistake(f"/{RESERVED} is the gateway's own", "choose another path")
    return path


class Roots:
    def __init__(self, entries: Sequence[Root], principals: Principals) -> None:
        self._principals = principals
        self._by_subject: dict[str, list[Root]] = {}
        for entry in entries:
            for subject in entry.who:
                self._by_subject.setdefault(subject, []).append(entry)
        self._spellings = Spellings(self._by_subject)

    def of(self, caller: Caller) -> Segments:
        """Refuses a caller whose root cannot be told: any guess would show them other files under
        the same URLs, which a sync client takes for deletions."""
        principals, doubt = self._principals, caller.doubt
        sure = principals.subjects(caller)
        told = caller._replace(doubt=doubt._replace(unknown_groups=""))
        likely = principals.possible(told, [self._spellings])
        # As a deny does, an entry also meets those who may be meant, unless a surer one does.
        for subjects in (sure, likely):
            if own := self._naming((each for each in subjects if each.startswith("user:")), caller):
                return _common(own, caller)
        certain = self._naming(sure, caller)
        root = _common(certain or self._naming(likely, caller), caller)
        if doubt.unknown_groups and principals.admins.isdisjoint(sure):
            others = self._naming(principals.possible(caller, [self._spellings]), caller)
            if any(_common([*certain, each], caller) != root for each in others):
                why = doubt.unknown_groups
                raise _unknown(f"the root depends on groups that are unknown: {why}")
        return root

    def _naming(self, subjects: Iterable[str], caller: Caller) -> list[Root]:
        entries = (entry for subject in subjects for entry in self._by_subject.get(subject, ()))
        return [each for each in entries if caller.name is not None or not each.path.personal]


def _common(entries: Sequence[Root], caller: Caller) -> Segments:
    name = caller.name or ""
    if not is_name(name) and any(entry.path.personal for entry in entries):
        raise _unknown(f"{name!r} cannot stand for {{user}} in a root")
    levels = zip(*(entry.path.stem(name) for entry in entries), strict=False)
    root = tuple(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))
    if root[:1] == (RESERVED,):
        raise _unknown(f"the root would be /{RESERVED}")
    return root


def _unknown(detail: str) -> Refusal:
    return Refusal(
        Reason.UNKNOWN_ROOT, "The gateway cannot tell which folder is yours.", detail=detail
    )
