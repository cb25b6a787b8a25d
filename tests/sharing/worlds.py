"""A policy with runtime rules, and one person's say over them, without a store."""

from dataclasses import dataclass, replace

from gateway.config.document import parse_document
from gateway.policy import Caller, Context, Policy, parse_rule
from gateway.policy.loader import read_policy
from gateway.sharing import Actor, with_stored_rules
from gateway.sharing.delegation import Delegation
from gateway.store.runtime_rules import RuleSet, StoredRule

NOW = 1_900_000_000.0
OFFICE = Context(NOW, "10.0.0.1", "POST", "https")


def read(text: str) -> Policy:
    return read_policy([parse_document(text, "policy.yaml")], "revision").policy


@dataclass(frozen=True)
class World:
    file: Policy
    stored: tuple[StoredRule, ...] = ()

    def plus(self, body, *, id_=None, author="root", expires=None) -> "World":
        rule = StoredRule(id_ or f"r{len(self.stored)}", body, author, NOW, expires)
        return replace(self, stored=(*self.stored, rule))

    def minus(self, rule_id) -> "World":
        return replace(self, stored=tuple(each for each in self.stored if each.id != rule_id))

    def policy(self, now=NOW) -> Policy:
        in_force = tuple(r for r in self.stored if r.expires is None or now < r.expires)
        return with_stored_rules(self.file, RuleSet("generation", in_force))

    def of(self, user, groups=(), scope=None, context=OFFICE) -> Delegation:
        actor = Actor(Caller(user, frozenset(groups)), context, scope)
        return Delegation(self.policy(), self.stored, actor, NOW)

    def rule(self, body):
        return parse_rule(body, label="new", policy=self.file)
