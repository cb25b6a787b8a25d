"""Runtime rules and visibility marks, as the commands, the API and the access file use them.

- `in_force` compiles the stored rules, and `active_policies` keeps that up with the store.
- `rulebook` makes every change, through the `gate`. That asks `delegation` who may do what, with
  the proof in `worst_case`, `places` whether a move matters, and `budget` what it all costs.
- `stored` shows rules to people, `access_list` is their form as a file, and `staleness` finds those
  that have outlived their authors' rights. `as_of` gives `explain` the rules of another time.
"""

from gateway.sharing.active_policies import ActivePolicies
from gateway.sharing.delegation import OPERATOR, Actor
from gateway.sharing.marks import Marking
from gateway.sharing.rulebook import RuleBook
from gateway.sharing.stored import describe

__all__ = [
    "OPERATOR",
    "ActivePolicies",
    "Actor",
    "Marking",
    "RuleBook",
    "describe",
]
