"""One rule as it is written, in a policy file or through the API."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import tzinfo

from gateway.paths import MAX_DEPTH
from gateway.policy import permissions
from gateway.policy.language.conditions import PARSERS, Clause, Condition
from gateway.policy.language.patterns import parse_pattern
from gateway.policy.language.reader import Field
from gateway.policy.language.rules import Effect, Rule
from gateway.policy.language.subjects import names_of, parse_subject
from gateway.problems import Mistake, suggest

RULE_KEYS = ("id", "path", "who", "except", "allow", "deny", "forbid", "depth", "when", "unless")


@dataclass(frozen=True)
class Syntax:
    """What the rest of the policy gives a rule to refer to."""

    defined: Collection[str]  # group and role subjects
    zone: tzinfo | None

    def subject(self, text: str) -> str:
        subject = parse_subject(text)
        if subject.startswith("role:") and subject not in self.defined:
            name, roles = subject.removeprefix("role:"), sorted(names_of("role", self.defined))
            hint = suggest(name, roles) if roles else "define it under `roles`"
            raise Mistake(f"the role {name!r} is not defined", hint)
        return subject

    def rule(self, field: Field, label: str, file: str = "", line: int = 0) -> Rule | None:
        """None if it holds a mistake, so that no rule is ever half applied."""
        before = len(field.mistakes)
        keys = field.keywords(RULE_KEYS, required=("path", "who"))
        effects = [
            (effect, sum_permissions(keys[effect])) for effect in Effect if effect.value in keys
        ]
        if len(effects) != 1 and keys:
            hint = "split it into one rule for each" if effects else "add `allow: read`, say"
            field.fail("a rule needs exactly one of `allow`, `deny` and `forbid`", hint)
        name = keys["id"].one(_parse_id) if "id" in keys else None
        path = keys["path"].one(parse_pattern) if "path" in keys else None
        depth = keys["depth"].one(_parse_depth) if "depth" in keys else None
        who, excepted = self._subjects(keys.get("who")), self._subjects(keys.get("except"))
        when, unless = self._clause(keys.get("when")), self._clause(keys.get("unless"))
        if path is None or len(field.mistakes) > before:
            return None
        label = name if name and file else label
        return Rule(label, path, who, *effects[0], excepted, depth, when, unless, file, line)

    def _subjects(self, field: Field | None) -> frozenset[str]:
        return frozenset(field.many(self.subject) if field else ())

    def _clause(self, field: Field | None) -> Clause:
        if field is None:
            return ()
        if field.value is None or field.value == {}:
            field.fail(f"{field.name} has no condition", "give it one, or remove it")
        return tuple(self._condition(*each) for each in sorted(field.keywords(PARSERS).items()))

    def _condition(self, key: str, field: Field) -> Condition:
        parsed = field.many(lambda text: (text, PARSERS[key](text, self.zone)))
        values = tuple(value for _, values in parsed for value in values)
        return Condition(key, tuple(text for text, _ in parsed), values)


def sum_permissions(field: Field) -> int:
    mask = 0
    for bits in field.many(permissions.parse):
        mask |= bits
    return mask


def _parse_id(text: str) -> str:
    if not text.isprintable():
        raise Mistake(f"the id {text!r} contains a control character", "use letters, digits and -")
    return text


def _parse_depth(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 3 and int(text) <= MAX_DEPTH):
        hint = "0 is the path itself and 1 adds its children; leave it out for all levels"
        raise Mistake(f"`depth` cannot be {text!r}", hint)
    return int(text)
