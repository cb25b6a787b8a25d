"""What is legal in a policy, but probably not meant.

`dead_rules` finds rules that can never decide, `blind_deletes` those that let people delete what
they cannot see, `roots` roots that mislead, and `misspellings` names that nobody has.

Must keep: a finding is a warning. Nothing here changes a verdict or stops a policy from loading.
"""

from collections.abc import Collection

from gateway.policy.engine.policy import Policy
from gateway.policy.lint.blind_deletes import BlindDeletes
from gateway.policy.lint.dead_rules import RuleChecks
from gateway.policy.lint.misspellings import doubtful_names
from gateway.policy.lint.roots import doubtful_roots
from gateway.problems import Problem

__all__ = ["lint"]


def lint(
    policy: Policy,
    known_users: Collection[str] | None,
    known_groups: Collection[str] | None,
    now: float | None = None,
) -> list[Problem]:
    """Warnings, in file order. None stands for names that the identity sources cannot list.

    Rules that have expired are found only if `now` is given.
    """
    rules, deletes = RuleChecks(policy, now), BlindDeletes(policy, now or 0)
    problems = [
        Problem(rule.file, rule.line, *finding)
        for rule in policy.rules
        for finding in (*rules.findings(rule), *deletes.findings(rule))
    ]
    problems += doubtful_roots(policy)
    problems += doubtful_names(policy, known_users, known_groups)
    return sorted(problems, key=lambda problem: (problem.file, problem.line))
