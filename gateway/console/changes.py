"""Keys, runtime rules and visibility, through the functions that the commands call."""

from dataclasses import asdict
from typing import Any

from gateway.console.questions import known_callers
from gateway.console.visit import Visit
from gateway.identity import keys
from gateway.paths import Segments, show
from gateway.policy import Rule, parse_rule, review
from gateway.problems import Mistake
from gateway.proxy.sharing import sharing_for
from gateway.refusals import Reason, Refusal
from gateway.sharing import describe, parse_expiry

_NEW_RULE = "the new rule"
# Requests decided for one preview. It shares a core with file requests, so it must end soon.
_PREVIEW_BUDGET = 20_000


async def list_keys(visit: Visit, user: str | None) -> list[dict[str, Any]]:
    """With no `user`, everyone's."""
    if user != visit.me.name:
        visit.require_admin()
    return [keys.describe(key) for key in await keys.list_keys(visit.store, user, visit.me.key)]


async def make_key(visit: Visit, request: keys.KeyRequest) -> dict[str, Any]:
    """The only answer that ever holds the secret."""
    visit.exchange.record.action = "key_create"
    new = await keys.create_key(visit.store, visit.me, request)
    described = keys.describe(new.key)
    visit.exchange.record.change = {"key_created": described}
    url = {"url": new.link(visit.origin)} if request.kind == "link" else {}
    return {**described, "secret": new.secret, **url}


async def revoke_key(visit: Visit, key_id: str) -> None:
    me = visit.me
    visit.exchange.record.action = "key_revoke"
    key = await keys.revoke_key(visit.store, key_id, None if visit.admin else me.name, me.key)
    if key is None:
        raise Refusal(Reason.NOT_FOUND, "You have no such key.")
    visit.exchange.record.change = {"key_revoked": keys.describe(key)}


async def runtime_rules(visit: Visit, folder: Segments | None) -> list[dict[str, Any]]:
    """With no `folder`, all that the caller manages."""
    if folder is not None:
        await visit.require_manager(folder)
    return [describe(rule) for rule in await sharing_for(visit.exchange).rules(folder or ())]


def file_rules(visit: Visit) -> list[dict[str, Any]]:
    visit.require_admin()
    return [
        {"label": rule.label, "file": rule.file, "line": rule.line, "text": str(rule)}
        for rule in visit.exchange.policy.rules
        if rule.file
    ]


async def add_rule(visit: Visit, body: dict[str, Any]) -> dict[str, Any]:
    """`body` is a rule in the policy's shape, with an optional `expires`."""
    visit.exchange.record.action = "rule_add"
    rule, expires = _split_expiry(visit, body)
    return describe(await sharing_for(visit.exchange).add_rule(rule, expires))


async def remove_rule(visit: Visit, rule_id: str) -> None:
    visit.exchange.record.action = "rule_remove"
    await sharing_for(visit.exchange).remove_rule(rule_id)


def _split_expiry(visit: Visit, body: dict[str, Any]) -> tuple[dict[str, Any], float | None]:
    rule, expires = {k: v for k, v in body.items() if k != "expires"}, body.get("expires")
    if expires is None:
        return rule, None
    if not isinstance(expires, str):
        raise Mistake("`expires` must be text", "write it like 30d or 2030-01-31T18:00+01:00")
    return rule, parse_expiry(expires, visit.exchange.record.time)


async def preview_adding(visit: Visit, body: dict[str, Any]) -> dict[str, Any]:
    visit.require_admin()
    draft = await sharing_for(visit.exchange).preview_rule(*_split_expiry(visit, body))
    rule = parse_rule(draft.body, label=_NEW_RULE, policy=visit.exchange.policy)
    return await _preview(visit, rule, [*_runtime(visit), rule])


async def preview_removing(visit: Visit, rule_id: str) -> dict[str, Any]:
    visit.require_admin()
    rules = _runtime(visit)
    rule = next((each for each in rules if each.label == rule_id), None)
    if rule is None:
        raise Refusal(Reason.NOT_FOUND, "No runtime rule in force has this id.")
    return await _preview(visit, rule, [each for each in rules if each is not rule])


def _runtime(visit: Visit) -> list[Rule]:
    return [rule for rule in visit.exchange.policy.rules if not rule.file]


async def _preview(visit: Visit, rule: Rule, runtime: list[Rule]) -> dict[str, Any]:
    old, now, users = visit.exchange.policy, visit.exchange.record.time, known_callers(visit)
    # With a password file alone, no user or membership is unknown to us.
    outside = visit.exchange.services.authenticator.known_users() is None

    def compare() -> review.Diff:
        new = old.with_rules(runtime, "preview")
        return review.diff(
            old, new, now=now, users=users, outside_groups=outside, budget=_PREVIEW_BUDGET
        )

    found = await visit.analyse(compare)
    changes = [asdict(change) | {"example": str(change.example)} for change in found.changes]
    return {"text": str(rule), "changes": changes, "undecided": found.undecided}


async def visibility(visit: Visit, path: Segments) -> dict[str, Any]:
    await visit.require_known(path)
    marking = await sharing_for(visit.exchange).visibility(path)
    return {
        "path": show(path),
        "visibility": marking.visibility,
        "owner": marking.owner,
        "settled": marking.settled,
    }


async def set_visibility(visit: Visit, path: Segments, mark: str) -> None:
    visit.exchange.record.action = "visibility_set"
    await visit.require_known(path)
    await sharing_for(visit.exchange).set_visibility(path, mark)
