"""The audit record. Its field names are a contract."""

from dataclasses import dataclass
from typing import Any

from gateway.refusals import Reason, Refusal

BY_COMMAND = "os:"  # starts the `user` of a command, who is also the author of its rules

VERSION = 1
LOGIN_FAILURES = (
    Reason.BAD_CREDENTIALS,
    Reason.BAD_TOKEN,
    Reason.BAD_KEY,
    Reason.ACCOUNT_DISABLED,
    Reason.ACCOUNT_EXPIRED,
    Reason.NAME_CONFLICT,
    Reason.NOT_IN_DIRECTORY,
    Reason.THROTTLED,
)
# After these the decision stands in the record: the request was allowed, and then went wrong.
_MISHAPS = frozenset(
    {Reason.BACKEND_UNREACHABLE, Reason.BACKEND_BROKEN, Reason.BACKEND_LOGIN, Reason.NOT_FOUND}
    | {Reason.BACKEND_TIMEOUT, Reason.CLIENT_GONE, Reason.CLIENT_TIMEOUT, Reason.SPOOL_FULL}
    | {Reason.TRANSFER_FAILED, Reason.TRASH_FAILED}
)


def is_refusal(decision: object, reason: object, status: object) -> bool:
    """Every WebDAV client begins with a login challenge, which is therefore not news.

    Its reason is often the policy's, for refusing an anonymous caller.
    """
    return decision == "deny" and (status != 401 or reason in LOGIN_FAILURES)


@dataclass(slots=True)
class Record:
    """One request, filled in as it goes, and never changed once it is handed to the log."""

    time: float  # seconds since the epoch; written as ISO 8601 in UTC
    request_id: str
    method: str
    user: str | None = None
    key: str | None = None
    client_ip: str | None = None
    user_agent: str | None = None
    action: str | None = None
    path: str | None = None
    destination: str | None = None
    decision: str = "deny"
    reason: str = "internal_error"
    rule: str | None = None
    policy: str | None = None
    cache: str | None = None
    mount: str | None = None
    status: int = 0
    bytes_in: int = 0
    bytes_out: int = 0
    hidden: int = 0
    duration_ms: float = 0.0
    backend_ms: float = 0.0
    # What `reason` alone does not say: the missing permission, the side that stalled.
    detail: str | None = None
    # The rest is what `davgate policy replay` needs to decide the request again.
    groups: tuple[str, ...] = ()
    # `Doubt.as_fields`: what else denies were held against, such as groups that are unknown.
    doubt: dict[str, Any] | None = None
    protocol: str | None = None
    # Each is {"path": "/a", "needs": ["download"], "allowed": true}. `needs` may name "visible".
    # Optional: "owner", "visibility", and "subtree": true when all below the path was judged.
    checks: list[dict[str, Any]] | None = None
    # Fingerprints (`Policy.fingerprint`) of the folder-password hashes that the caller matched.
    unlocked: tuple[str, ...] = ()
    # {"decision": ..., "reason": ..., "rule": ...} when the shadow policy disagrees.
    shadow: dict[str, Any] | None = None
    # What a request to the API, or a command, changed.
    change: dict[str, Any] | None = None

    def note_refusal(self, refusal: Refusal) -> None:
        if refusal.reason not in _MISHAPS:
            self.decision, self.rule = "deny", refusal.rule
        self.reason = refusal.reason
        self.detail = refusal.detail or self.detail or refusal.message or None
