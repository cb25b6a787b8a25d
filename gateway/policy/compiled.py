"""Rules in the form that views read, and the caches that they share."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from gateway.paths import Segments, show
from gateway.policy.conditions import values_of
from gateway.policy.matching import Expressions
from gateway.policy.memo import Memo
from gateway.policy.patterns import nfc
from gateway.policy.places import Atlas, Walker
from gateway.policy.rules import Effect, Options, Rule
from gateway.policy.situations import Classifier
from gateway.policy.subjects import EVERYONE
from gateway.policy.tree import Shelf, plant
from gateway.policy.values import Decision

_ANYONE = frozenset({EVERYONE})


class Below(NamedTuple):
    """What is known of everything that could be below a place."""

    held: int
    varies: bool


class Outline:
    """Where some rules lie, whoever they name: `{user}` stands for any name."""

    def __init__(self, rules: Iterable[Rule], options: Options) -> None:
        # Filed as refusals, which are the rules that the nodes above keep an index of.
        outlines = (
            replace(rule, who=_ANYONE, effect=Effect.FORBID, path=rule.path.for_anyone())
            for rule in rules
        )
        self._walker = Walker(Atlas([plant(outlines, options, "")]), _ANYONE, None)

    def first_within(self, path: Segments) -> str | None:
        """The label of a rule whose path is at or below `path`."""
        place = self._walker.locate(path)
        for shelf in (Shelf.HERE, Shelf.REFUSAL_BELOW):
            for rule in place.shelved(shelf, _ANYONE):
                return rule.label
        return None

    def touching(self, path: Segments) -> list[Rule]:
        """The rules that cover `path` or anything below it."""
        place = self._walker.locate(path)
        return [*place.rules(_ANYONE), *place.shelved(Shelf.REFUSAL_BELOW, _ANYONE)]


class Layer:
    """One set of rules. The file's layer is built once, however often runtime rules change."""

    def __init__(self, rules: Sequence[Rule], options: Options, name: str) -> None:
        conditions = [condition for rule in rules for condition in rule.conditions]
        uris = values_of(conditions, "uri")
        self.rules = tuple(rules)
        self.root = plant(rules, options, name)
        self.subjects = self.root.subjects.union(*(rule.excepted for rule in rules))
        self.classifier = Classifier(conditions, options.timezone)
        self.uris = Expressions(uris) if uris else None
        self.locks = Outline((rule for rule in rules if rule.tests("password")), options)
        self.password_hashes: frozenset[str] = frozenset(values_of(conditions, "password"))
        self.uses_files = any(rule.uses_files for rule in rules)


class Compiled:
    def __init__(self, layers: Sequence[Layer], fences: Outline, options: Options) -> None:
        self.layers = tuple(layers)
        self.fences = fences
        self.options = options
        self.atlas = Atlas(layer.root for layer in layers)
        self.subjects = frozenset[str]().union(*(layer.subjects for layer in layers))
        self.uris = tuple(layer.uris for layer in layers if layer.uris)
        self.uses_files = any(layer.uses_files for layer in layers)
        self.decisions: Memo[Hashable, tuple[Decision, ...]] = Memo(32_768)
        self.proofs: Memo[Hashable, Below] = Memo(16_384)

    def found_in(self, path: Segments) -> tuple[str, ...]:
        """The `uri` expressions that are found in `path`."""
        text = nfc(show(path))
        return tuple([each for uris in self.uris for each in uris.found_in(text)])
