"""The names that a policy expects its identity sources to give."""

from dataclasses import dataclass

from gateway.policy.engine.policy import Policy
from gateway.policy.language.rules import Effect
from gateway.policy.language.subjects import names_of


@dataclass(frozen=True, slots=True)
class NamesInUse:
    users: frozenset[str] = frozenset()
    # The groups in which someone is better off, and worse off: by a rule, a role or nesting.
    granted: frozenset[str] = frozenset()
    refused: frozenset[str] = frozenset()
    # Those with members under `groups`, which no source need know.
    defined: frozenset[str] = frozenset()


def names_in_use(policy: Policy) -> NamesInUse:
    principals = policy.principals
    better, worse = set(principals.admins), set[str]()
    for rule in policy.rules:
        allows = rule.effect is Effect.ALLOW
        better |= rule.who if allows else rule.excepted
        worse |= rule.excepted if allows else rule.who
    for root in policy.roots:  # which binds those who may be meant, as a deny does
        worse |= root.who
    subjects = principals.mentioned | better | worse
    brings = {
        group: {each for each in principals.implied(f"group:{group}") if ":" in each}
        for group in names_of("group", subjects)
    }
    own = (each for subject in principals.members for each in principals.implied(subject))
    return NamesInUse(
        frozenset(names_of("user", subjects)),
        frozenset(group for group in brings if brings[group] & better),
        frozenset(group for group in brings if brings[group] & worse),
        frozenset(names_of("group", own)),
    )
