"""A policy, ready to be asked."""

from collections.abc import Collection, Hashable, Sequence
from copy import copy
from sys import intern

from gateway.memo import Memo
from gateway.paths import Segments, is_name
from gateway.policy.decision import Caller, Context
from gateway.policy.engine.automaton import PathMatcher, digest
from gateway.policy.engine.compiled import CompiledPolicy, Layer, RuleLocator
from gateway.policy.engine.homes import gives_home, homes_of
from gateway.policy.engine.precedence import Requester
from gateway.policy.engine.view import View
from gateway.policy.language import addresses
from gateway.policy.language.conditions import Situation, values_of
from gateway.policy.language.reader import Field
from gateway.policy.language.roots import Root, Roots
from gateway.policy.language.rules import Effect, Options, Rule
from gateway.policy.language.subjects import Principals, likeness
from gateway.policy.language.syntax import Syntax
from gateway.policy.language.times import minute_of_week
from gateway.problems import Mistake

# Part of every cache key. Raise it when the same policy would be compiled or decided differently,
# so that replicas of two releases never read each other's decisions.
_ENGINE = 3


class Policy:
    """Never changes, but for bounded caches, and may be used from several threads."""

    def __init__(
        self,
        rules: Sequence[Rule],
        principals: Principals,
        options: Options,
        revision: str,
        roots: Sequence[Root] = (),
    ) -> None:
        self.principals = principals
        self.options = options
        self.revision = revision
        self.roots = tuple(roots)
        self._roots = Roots(roots, principals)
        self._known_roots: Memo[Caller, Segments] = Memo(8192)
        self._file = Layer(options, "f").edited(rules)
        self.file_rules = tuple(self._file.rules)
        # Not a runtime rule, by which a manager could have folders made in others' names.
        self._home_rules = list(filter(gives_home, rules))
        fences = (rule for rule in rules if rule.effect is not Effect.ALLOW and rule.path.exact)
        self._fences = RuleLocator(fences, options)
        self._assemble(Layer(options, "r"), "")

    def with_rules(self, rules: Collection[Rule], generation: str) -> "Policy":
        """The file's policy plus these runtime rules.

        `generation` goes into cache keys, so it must never have named other runtime rules.
        """
        policy = copy(self)
        policy._assemble(Layer(self.options, "r").edited(rules), generation)
        return policy

    def edited(
        self, added: Collection[Rule], removed: Collection[Rule], generation: str
    ) -> "Policy":
        """Like `with_rules`, from the runtime rules in this one. The cost follows the change."""
        policy = copy(self)
        policy._assemble(self._runtime.edited(added, removed), generation)
        return policy

    def _assemble(self, runtime: Layer, generation: str) -> None:
        layers = [self._file, runtime] if runtime.rules else [self._file]
        self._runtime = runtime
        self.rules = (*self.file_rules, *runtime.rules)
        self.trees = tuple(layer.root for layer in layers)
        self.classifiers = tuple(layer.classifier for layer in layers)
        self.condition_keys = frozenset[str]().union(*(each.keys for each in self.classifiers))
        self._compiled = CompiledPolicy(layers, self._fences, self.options)
        self.uses_files = self._compiled.uses_files
        self._facets = tuple(facet for each in self.classifiers for facet in each.facets)
        self._views: Memo[Hashable, View] = Memo(8192)
        self._homes: Memo[View, tuple[Segments, ...]] = Memo(8192)
        self._key = digest(ascii((_ENGINE, self.revision, generation)))

    def view(self, caller: Caller, context: Context) -> View:
        key: Hashable = caller
        if self._facets:
            key = (caller, *[facet(context) for facet in self._facets])
        return self._views.get(key) or self._views.keep(key, self._new_view(caller, context))

    def _new_view(self, caller: Caller, context: Context) -> View:
        subjects = frozenset(map(intern, self.principals.subjects(caller)))
        possible, doubt = frozenset(map(intern, self.possible(caller))), caller.doubt
        facets = [facet(context) for facet in self._facets]
        mentioned = [sorted(each & self._compiled.subjects) for each in (subjects, possible)]
        admin = not subjects.isdisjoint(self.principals.admins)
        key = digest(ascii((self._key, caller.name, doubt.exact_name, admin, mentioned, facets)))
        named = None if caller.name is None else is_name(caller.name)
        kind = intern(digest(ascii((mentioned, named, facets))))
        names = doubt.aliases.union(() if doubt.exact_name or not caller.name else (caller.name,))
        # The view serves every request of this class, and any one of them speaks for the rest.
        requester = Requester(
            caller.name,
            subjects,
            subjects if possible == subjects else possible,
            self.situation(context),
            frozenset(map(likeness, names)),
        )
        return View(self._compiled, requester, admin, doubt.exact_name, key, kind)

    def root(self, caller: Caller) -> Segments:
        """The folder that `caller` sees as /. Raises Refusal if that cannot be told."""
        root = self._known_roots.get(caller)
        return self._known_roots.keep(caller, self._roots.of(caller)) if root is None else root

    def homes(self, view: View) -> tuple[Segments, ...]:
        """The folders that are made for the caller of `view`."""
        if (homes := self._homes.get(view)) is not None:
            return homes
        return self._homes.keep(view, homes_of(view, self._home_rules))

    def possible(self, caller: Caller) -> dict[str, str | None]:
        """The subjects that may name `caller`, each with the one through which it does."""
        spellings = (layer.spellings for layer in self._compiled.layers)
        return self.principals.possible(caller, spellings)

    def situation(self, context: Context) -> Situation:
        zone = self.options.timezone
        agents = tuple(found for each in self.classifiers for found in each.agents(context))
        minute = minute_of_week(context.time, zone) if zone else -1
        return Situation(context, addresses.number(context.ip), minute, agents)

    def covering(
        self,
        path: Segments,
        user: str | None,
        subjects: frozenset[str] | None = None,
        exact_name: bool = False,
    ) -> dict[Rule, int]:
        """The rules for `subjects`, or for anyone, that cover `path`, and where each matched."""
        subjects = self._compiled.subjects if subjects is None else subjects
        matcher = PathMatcher(self._compiled.automaton, subjects, user, exact_name)
        return matcher.locate(path).rules(subjects)

    def password_hashes(self, path: Segments | None) -> tuple[str, ...]:
        """The hashes in rules that cover `path` or anything below it; with None, all of them."""
        hashes: set[str] = set()
        for layer in self._compiled.layers:
            if path is None:
                hashes |= layer.password_hashes
            elif layer.password_hashes:
                for rule in layer.locks.touching(path):
                    hashes.update(values_of(rule.conditions, "password"))
        return tuple(sorted(hashes))

    @staticmethod
    def fingerprint(hashed: str) -> str:
        """A name for a password hash that is safe to log."""
        return digest(hashed)[:12]


def parse_rule(mapping: object, *, label: str, policy: Policy) -> Rule:
    """A runtime rule in the policy's own shape, known by `label`. Raises Mistake."""
    field = Field(mapping, (), [])
    rule = Syntax(policy.principals.members, policy.options.timezone).rule(field, label)
    if rule is None:
        mistakes = [mistake for _, mistake in field.mistakes]
        raise Mistake("; ".join(each.message for each in mistakes), mistakes[0].hint)
    return rule
