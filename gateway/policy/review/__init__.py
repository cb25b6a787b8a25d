"""An operator's questions: why, who, what, what changed, and what would have happened.

Every verdict here comes from the engine that serves requests. These modules only choose what to
ask it. Their results hold plain text, so `dataclasses.asdict` turns them into JSON.
"""

from gateway.policy.review.access import Branch, Holder, Standing, what_can, who_can
from gateway.policy.review.changes import Change, Diff, Example
from gateway.policy.review.comparison import diff
from gateway.policy.review.explanation import Cited, Explanation, Loser, Membership, Ruling, explain
from gateway.policy.review.history import Difference, recheck, replay, shadow_verdict

__all__ = [
    "Branch",
    "Change",
    "Cited",
    "Diff",
    "Difference",
    "Example",
    "Explanation",
    "Holder",
    "Loser",
    "Membership",
    "Ruling",
    "Standing",
    "diff",
    "explain",
    "recheck",
    "replay",
    "shadow_verdict",
    "what_can",
    "who_can",
]
