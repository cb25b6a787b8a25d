"""Keys, runtime rules and visibility, through the functions that the commands call."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from gateway.console.analyst import SECONDS
from gateway.console.questions import known_callers
from gateway.console.reach import describe_key
from gateway.console.request import ConsoleRequest
from gateway.dates import parse_expiry
from gateway.identity import access_keys
from gateway.paths import Segments
from gateway.policy import Rule, parse_rule, review
from gateway.problems import Mistake
from gateway.proxy.sharing_actions import SharingActions, rulebook_for
from gateway.refusals import Reason, Refusal
from gateway.sharing import describe
from gateway.sharing.stored import placed_in, seen_from

_NEW_RULE = "the new rule"
# Requests decided for one preview. It shares a core with file requests, so it must end soon.
_PREVIEW_BUDGET = 20_000


async def list_keys(request: ConsoleRequest, user: str | None) -> list[dict[str, Any]]:
    """With no `user`, everyone's."""
    if user != request.me.name:
        request.require_admin()
    store, by = request.store, request.me.key
    keys = [
        key
        for name in await _holders(request, user)
        for key in await access_keys.list_keys(store, name, by)
    ]
    return [describe_key(request, key) for key in sorted(keys, key=lambda key: key.created)]


async def _holders(request: ConsoleRequest, user: str | None) -> Sequence[str | None]:
    """The names that the keys of `user` have."""
    authenticator = request.services.authenticator
    if user is None:
        return [None]
    person = request.me if user == request.me.name else (await authenticator.inquire(user)).identity
    return list(dict.fromkeys((user, *await authenticator.key_names(person))))


async def make_key(request: ConsoleRequest, wanted: access_keys.KeyRequest) -> dict[str, Any]:
    """The only answer that ever holds the secret."""
    request.record.action = "key_create"
    wanted = replace(wanted, paths=tuple(request.paths_as.root + path for path in wanted.paths))
    new = await access_keys.create_key(request.store, request.me, wanted)
    request.record.change = {"key_created": access_keys.describe(new.key)}
    url = {"url": new.link(request.origin, request.urls)} if wanted.kind == "link" else {}
    return {**describe_key(request, new.key), "secret": new.secret, **url}


async def revoke_key(request: ConsoleRequest, key_id: str) -> None:
    me = request.me
    request.record.action = "key_revoke"
    key = None
    for name in await _holders(request, None if request.admin else me.name):
        key = key or await access_keys.revoke_key(request.store, key_id, name, me.key)
    if key is None:
        raise Refusal(Reason.NOT_FOUND, "You have no such key.")
    request.record.change = {"key_revoked": access_keys.describe(key)}


async def runtime_rules(request: ConsoleRequest, folder: Segments | None) -> list[dict[str, Any]]:
    """With no `folder`, all that the caller manages."""
    if folder is not None:
        await request.require_manager(folder)
    root = request.paths_as.root
    return [seen_from(root, each) for each in await SharingActions(request).rules(folder or root)]


async def with_staleness(
    request: ConsoleRequest, rules: list[dict[str, Any]], seconds: float = SECONDS
) -> list[dict[str, Any]]:
    request.require_admin()
    inquire = request.services.authenticator.inquire_all
    return await rulebook_for(request).with_staleness(
        rules, inquire, partial(request.analyse, seconds=seconds)
    )


def file_rules(request: ConsoleRequest) -> list[dict[str, Any]]:
    request.require_admin()
    return [
        {"label": rule.label, "file": rule.file, "line": rule.line, "text": str(rule)}
        for rule in request.policy.file_rules
    ]


async def add_rule(request: ConsoleRequest, body: dict[str, Any]) -> dict[str, Any]:
    """`body` is a rule in the policy's shape, with an optional `expires`."""
    request.record.action = "rule_add"
    rule, expires = _split_expiry(request, body)
    root = request.paths_as.root
    added = await SharingActions(request).add_rule(placed_in(root, rule), expires)
    return seen_from(root, describe(added))


async def remove_rule(request: ConsoleRequest, rule_id: str) -> None:
    request.record.action = "rule_remove"
    await SharingActions(request).remove_rule(rule_id)


def _split_expiry(
    request: ConsoleRequest, body: dict[str, Any]
) -> tuple[dict[str, Any], float | None]:
    rule, expires = {k: v for k, v in body.items() if k != "expires"}, body.get("expires")
    if expires is None:
        return rule, None
    if not isinstance(expires, str):
        raise Mistake("`expires` must be text", "write it like 30d or 2030-01-31T18:00+01:00")
    return rule, parse_expiry(expires, request.record.time)


async def preview_adding(request: ConsoleRequest, body: dict[str, Any]) -> dict[str, Any]:
    request.require_admin()
    draft = await SharingActions(request).preview_rule(*_split_expiry(request, body))
    rule = parse_rule(draft.body, label=_NEW_RULE, policy=request.policy)
    return await _preview(request, rule, [*_runtime(request), rule])


async def preview_removing(request: ConsoleRequest, rule_id: str) -> dict[str, Any]:
    request.require_admin()
    rules = _runtime(request)
    rule = next((each for each in rules if each.label == rule_id), None)
    if rule is None:
        raise Refusal(Reason.NOT_FOUND, "No runtime rule in force has this id.")
    return await _preview(request, rule, [each for each in rules if each is not rule])


def _runtime(request: ConsoleRequest) -> list[Rule]:
    return [rule for rule in request.policy.rules if not rule.file]


async def _preview(request: ConsoleRequest, rule: Rule, runtime: list[Rule]) -> dict[str, Any]:
    old, now, users = request.policy, request.record.time, known_callers(request)
    # With a password file alone, no user or membership is unknown to us.
    outside = request.services.authenticator.known_users() is None

    def compare(checkpoint: Callable[[], None]) -> review.Diff:
        new = old.with_rules(runtime, "preview")
        return review.diff(
            old,
            new,
            now=now,
            users=users,
            outside_groups=outside,
            budget=_PREVIEW_BUDGET,
            checkpoint=checkpoint,
        )

    try:
        found = await request.analyse(compare)
    except Refusal as refusal:  # the rule can be removed all the same
        return {"text": str(rule), "changes": [], "undecided": [refusal.message]}
    changes = [asdict(change) | {"example": str(change.example)} for change in found.changes]
    return {"text": str(rule), "changes": changes, "undecided": found.undecided}


async def visibility(request: ConsoleRequest, path: Segments) -> dict[str, Any]:
    await request.require_known(path)
    marking = await SharingActions(request).visibility(path)
    return {
        "path": request.show(path),
        "visibility": marking.visibility,
        "owner": marking.owner,
        "settled": marking.settled,
    }


async def set_visibility(request: ConsoleRequest, path: Segments, mark: str) -> None:
    request.record.action = "visibility_set"
    await request.require_known(path)
    await SharingActions(request).set_visibility(path, mark)
