"""Why a request ended as it did: one set of codes for logs, metrics, answers and `explain`."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Self


class Reason(StrEnum):
    """A stable code, with the HTTP status that a refusal for it gets (0: not a refusal)."""

    status: int

    def __new__(cls, code: str, status: int = 0) -> Self:
        member = str.__new__(cls, code)
        member._value_ = code
        member.status = status
        return member

    # Grounds for allowing.
    ADMIN = "admin"
    ALLOW_RULE = "allow_rule"
    DEFAULT_ALLOW = "default_allow"
    ON_THE_WAY = "on_the_way"
    OWN_UPLOAD = "own_upload"
    OPEN = "open"
    SETTLED = "settled"
    EXPIRED = "expired"

    # The policy refused. The client sees 401, 403 or 404, whichever tells it least.
    DENY_RULE = "deny_rule", 403
    FORBID_RULE = "forbid_rule", 403
    NO_RULE = "no_rule", 403
    KEY_SCOPE = "key_scope", 403
    PROTECTED_CONTENT = "protected_content", 403
    SHEDS_RULE = "sheds_rule", 403
    CLOSED_HISTORY = "closed_history", 403
    RESERVED_NAME = "reserved_name", 403
    WALK_TOO_LARGE = "walk_too_large", 403
    NOT_PERMITTED = "not_permitted", 403
    FOREIGN_ORIGIN = "foreign_origin", 403
    UNKNOWN_ROOT = "unknown_root", 403

    # Identity.
    LOGIN_REQUIRED = "login_required", 401
    BAD_CREDENTIALS = "bad_credentials", 401
    BAD_TOKEN = "bad_token", 401
    BAD_KEY = "bad_key", 401
    ACCOUNT_DISABLED = "account_disabled", 401
    ACCOUNT_EXPIRED = "account_expired", 401
    NAME_CONFLICT = "name_conflict", 401
    NOT_IN_DIRECTORY = "not_in_directory", 401
    THROTTLED = "throttled", 429

    # The request itself.
    BAD_TARGET = "bad_target", 400
    BAD_HEADER = "bad_header", 400
    BAD_BODY = "bad_body", 400
    BAD_REQUEST = "bad_request", 400
    UNSAFE_NAME = "unsafe_name", 400
    NOT_FOUND = "not_found", 404
    METHOD_NOT_ALLOWED = "method_not_allowed", 405
    CLIENT_TIMEOUT = "client_timeout", 408
    CONFLICT = "conflict", 409
    PRECONDITION_FAILED = "precondition_failed", 412
    TOO_LARGE = "too_large", 413
    BAD_RANGE = "bad_range", 416
    BUSY_PATH = "busy_path", 423
    LOCKED = "locked", 423
    FOREIGN_LOCK = "foreign_lock", 403
    TOO_MANY_REQUESTS = "too_many_requests", 429
    CLIENT_GONE = "client_gone", 499
    BAD_DESTINATION = "bad_destination", 403
    CROSS_BACKEND = "cross_backend", 502  # RFC 4918 9.8.5

    # Something that we depend on.
    INTERNAL_ERROR = "internal_error", 500
    BACKEND_UNREACHABLE = "backend_unreachable", 502
    BACKEND_BROKEN = "backend_broken", 502
    BACKEND_LOGIN = "backend_login", 502
    UNFILTERABLE = "unfilterable", 502
    STORE_UNAVAILABLE = "store_unavailable", 503
    STORE_LOST = "store_lost", 503
    IDENTITY_UNAVAILABLE = "identity_unavailable", 503
    OVERLOADED = "overloaded", 503
    BACKEND_TIMEOUT = "backend_timeout", 504
    SPOOL_FULL = "spool_full", 507
    OVER_QUOTA = "over_quota", 507
    TRANSFER_FAILED = "transfer_failed", 502
    TRASH_FAILED = "trash_failed", 502


class Refusal(Exception):
    """Ends a request.

    `message` is shown to the client, so it names nothing hidden. `detail` goes to the audit
    log alone. Neither may hold a secret. `condition` is the markup of a DAV precondition
    (RFC 4918 16), written with the prefix `D:`.
    """

    def __init__(
        self,
        reason: Reason,
        message: str = "",
        *,
        detail: str | None = None,
        rule: str | None = None,
        status: int | None = None,
        headers: Mapping[str, str] | None = None,
        condition: str = "",
    ) -> None:
        super().__init__(message or reason.value)
        self.reason = reason
        self.message = message
        self.detail = detail
        self.rule = rule
        self.status = status or reason.status
        self.headers = headers or {}
        self.condition = condition


class NothingDone(Refusal):
    """A write of several steps has failed, and left all of its paths as they were."""

    @classmethod
    def of(cls, cause: Refusal) -> Self:
        fields = {name: getattr(cause, name) for name in ("detail", "rule", "status", "headers")}
        return cls(cause.reason, cause.message, **fields, condition=cause.condition)
