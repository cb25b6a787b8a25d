"""Deciding a logged request again, from the checks that its audit record lists."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal

from gateway.paths import Segments
from gateway.policy import permissions
from gateway.policy.decision import Caller, Context, Doubt, FileFacts
from gateway.policy.engine.policy import Policy
from gateway.policy.engine.view import View
from gateway.refusals import Reason

Check = Mapping[str, Any]

_VISIBLE = "visible"
_WEIGHT = ("deny", "unknown", "allow")  # one refusal settles a request
_SPELLED_BYTE = re.compile(r"\\u(dc[89a-f][0-9a-f])")


@dataclass(frozen=True, slots=True)
class Difference:
    """A check that now ends otherwise. If `decision` is "unknown", `reason` is a sentence."""

    decision: Literal["allow", "deny", "unknown"]
    reason: str
    rule: str | None
    path: str
    needs: tuple[str, ...]


def recheck(view: View, checks: Iterable[Check] | None) -> Difference | None:
    """How `view` would end the request otherwise than the policy that made `checks` did."""
    judged = [(bool(check["allowed"]), _judge(view, check)) for check in checks or ()]
    differing = [new for allowed, new in judged if new.decision != ("allow" if allowed else "deny")]
    if any(new.decision == "deny" and not allowed for allowed, new in judged):
        # One check refuses as it did, so passing another changes nothing.
        differing = [new for new in differing if new.decision == "deny"]
    return min(differing, key=lambda new: _WEIGHT.index(new.decision), default=None)


def shadow_verdict(view: View, checks: Iterable[Check] | None) -> dict[str, Any] | None:
    """The `shadow` field of an audit record: None unless `view` surely disagrees."""
    found = recheck(view, checks)
    if found is None or found.decision == "unknown":
        return None
    return {"decision": found.decision, "reason": found.reason, "rule": found.rule}


def replay(policy: Policy, record: Mapping[str, Any]) -> Difference | None:
    """How `policy` would end a logged request otherwise. Raises ValueError if it is damaged."""
    try:
        view = policy.view(_caller(record), _context(policy, record))
        found = recheck(view, _checks(record))
    except (KeyError, TypeError, AttributeError, OverflowError, OSError) as error:
        raise ValueError(f"not a whole audit record: {error!r}") from None
    # An upload window or a key's scope may already have ended it the new way.
    return None if found and found.decision == record.get("decision") else found


def unlocked_hashes(policy: Policy, fingerprints: Collection[str]) -> frozenset[str]:
    """The folder passwords of `policy` that a record's `unlocked` field stands for."""
    hashes = policy.password_hashes(None) if fingerprints else ()
    return frozenset(each for each in hashes if policy.fingerprint(each) in fingerprints)


def _caller(record: Mapping[str, Any]) -> Caller:
    doubt = Doubt.from_fields(record.get("doubt", {}))
    return Caller(record["user"], frozenset(record.get("groups", ())), doubt)


def _context(policy: Policy, record: Mapping[str, Any]) -> Context:
    return Context(
        datetime.fromisoformat(record["time"]).timestamp(),
        record.get("client_ip"),
        record["method"],
        record.get("protocol"),
        record.get("user_agent"),
        unlocked_hashes(policy, record.get("unlocked") or ()),
    )


def _checks(record: Mapping[str, Any]) -> list[Check]:
    checks: list[Check] = list(record.get("checks") or ())
    destination = record.get("destination")
    stopped = destination and not all(check["allowed"] for check in checks)
    if stopped and all(check["path"] != destination for check in checks):
        # It was refused at the source, before its destination was looked at.
        checks.append({"path": destination, "needs": ["create"], "allowed": False})
    return [{**check, "path": _as_requested(check["path"])} for check in checks]


def _as_requested(path: str) -> str:
    """The log spells out a byte that is not UTF-8, but to a `?` it was one character."""
    return _SPELLED_BYTE.sub(lambda found: chr(int(found[1], 16)), path)


def _judge(view: View, check: Check) -> Difference:
    path: Segments = tuple(filter(None, check["path"].split("/")))
    needs = tuple(check["needs"])
    visibility = needs == (_VISIBLE,)
    mask = permissions.LIST if visibility else permissions.parse(needs)
    place = check["path"], needs
    decision = view.decide(path, FileFacts(check.get("owner"), check.get("visibility", "unset")))
    if check.get("subtree") and not view.proves(path, mask, None):
        return Difference("unknown", "it depends on what was in the folder", None, *place)
    if not check.get("subtree") and decision.varies & mask and "visibility" not in check:
        return Difference(
            "unknown", "the file's owner and visibility were not logged", None, *place
        )
    missing = 0 if check.get("subtree") else mask & ~decision.allowed
    if missing and visibility and decision.visible:
        return Difference("allow", Reason.ON_THE_WAY.value, None, *place)
    deciding = missing or mask
    reason, rule = decision.grounds(deciding & -deciding)
    return Difference("deny" if missing else "allow", reason.value, rule, *place)
