"""An operator's questions: why, who, what, what changed, and what would have happened.

`explanation` says why, `access_review` who and what, `comparison` what changed, and `history` what
would have happened. The others choose the people and paths to ask about, and word the result.

Must keep: every verdict comes from the engine that serves requests. Results hold plain text, so
`dataclasses.asdict` turns them into JSON.
"""

from gateway.policy.review.access_review import (
    Branch,
    Holder,
    Standing,
    candidates,
    what_can,
    who_can,
)
from gateway.policy.review.comparison import diff
from gateway.policy.review.diff_report import AccessChange, Diff, Example
from gateway.policy.review.explanation import (
    CitedRule,
    Explanation,
    Membership,
    OverriddenRule,
    Ruling,
    UntimelyRule,
    explain,
)
from gateway.policy.review.history import (
    Difference,
    recheck,
    replay,
    shadow_verdict,
    unlocked_hashes,
)

__all__ = [
    "AccessChange",
    "Branch",
    "CitedRule",
    "Diff",
    "Difference",
    "Example",
    "Explanation",
    "Holder",
    "Membership",
    "OverriddenRule",
    "Ruling",
    "Standing",
    "UntimelyRule",
    "candidates",
    "diff",
    "explain",
    "recheck",
    "replay",
    "shadow_verdict",
    "unlocked_hashes",
    "what_can",
    "who_can",
]
