"""Runtime rules and visibility marks, as the commands, the API and the access file use them.

- `stored` reads and shows the rules in the store, and `access_list` is their form as a file.
- `delegation` decides who may see and change which rule, with the proof in `worst_case`. No I/O.
- `rulebook` makes the changes.
"""

from gateway.sharing.delegation import OPERATOR, Actor
from gateway.sharing.marks import Marking
from gateway.sharing.rulebook import RuleBook
from gateway.sharing.stored import describe, parse_expiry, with_stored_rules

__all__ = [
    "OPERATOR",
    "Actor",
    "Marking",
    "RuleBook",
    "describe",
    "parse_expiry",
    "with_stored_rules",
]
