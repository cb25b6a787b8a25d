"""The policy language: rules in, decisions with their reasons out. No I/O, and no clock.

From text to decision:
- `syntax` and `source` read plain data into `rules`, `patterns`, `conditions` and `subjects`.
- `tree` files the rules by path, and `places` follows a path through it.
- `situations` sorts requests into classes, and `engine` keeps a `view` for each caller and class.
- `verdicts` weighs the few rules that are left.

`review` asks the same views the questions of an operator: why, who, what, and what changed.
"""

from gateway.policy.engine import Policy, parse_rule
from gateway.policy.rules import Effect, Rule
from gateway.policy.values import NO_FACTS, Caller, Context, Decision, FileFacts
from gateway.policy.view import View

__all__ = [
    "NO_FACTS",
    "Caller",
    "Context",
    "Decision",
    "Effect",
    "FileFacts",
    "Policy",
    "Rule",
    "View",
    "parse_rule",
]
