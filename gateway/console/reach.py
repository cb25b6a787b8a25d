"""Who the caller is, and what they can reach."""

import asyncio
from typing import Any

from gateway.console.request import ConsoleRequest
from gateway.identity import access_keys
from gateway.paths import Segments
from gateway.policy import NO_FACTS, Caller, Policy
from gateway.policy.language.subjects import KEYWORDS, names_of
from gateway.policy.permissions import ALL, names
from gateway.store.access_keys import AccessKey

_BATCH = 64


async def me(request: ConsoleRequest) -> dict[str, Any]:
    identity = request.me
    reach = await _reach(request)
    return {
        "user": identity.name,
        "source": identity.source,
        "admin": request.admin,
        "key": identity.key and describe_key(request, identity.key),
        **memberships(request.policy, identity.caller),
        "reach": [{"path": request.show(at), "allow": names(held)} for at, held in reach.items()],
    }


def describe_key(request: ConsoleRequest, key: AccessKey) -> dict[str, Any]:
    paths = request.paths_as.reachable(key.paths)
    return access_keys.describe(key) | {"paths": list(map(request.show, paths))}


def memberships(policy: Policy, caller: Caller) -> dict[str, Any]:
    """Each chain runs from the user, or a group of their login, to one that leads no further."""
    subjects = policy.principals.subjects(caller)
    chains = []
    for last in sorted(subjects.keys() - subjects.values() - set(KEYWORDS)):
        chain = [last]
        while through := subjects[chain[0]]:
            chain.insert(0, through)
        if not last.startswith("profile:"):
            chains.append(chain)
    return {
        "profile": min(names_of("profile", set(subjects)), default=None),
        "groups": sorted(names_of("group", set(subjects))),
        "roles": sorted(names_of("role", set(subjects))),
        "chains": chains,
    }


async def _reach(request: ConsoleRequest) -> dict[Segments, int]:
    """The visible paths at which the caller's permissions change, from the top down."""
    access = request.access
    held: dict[Segments, int] = {}
    shown: dict[Segments, int] = {}
    for count, path in enumerate(sorted(_turning_points(request)), start=1):
        verdict = access.judge(path, (NO_FACTS,))
        if verdict.decisions[0].varies:
            verdict = await access.verdict(path, ALL)
        above = next((held[path[:n]] for n in reversed(range(len(path))) if path[:n] in held), 0)
        held[path] = verdict.allowed if verdict.visible else 0
        if held[path] not in (0, above):
            shown[path] = held[path]
        if count % _BATCH == 0:
            await asyncio.sleep(0)
    return shown


def _turning_points(request: ConsoleRequest) -> list[Segments]:
    subjects, key = request.access.view.requester.possible, request.me.key
    rules = (rule for rule in request.policy.rules if not rule.who.isdisjoint(subjects))
    stems = (rule.path.stem(request.me.name or "") for rule in rules)
    return request.paths_as.reachable([(), *stems, *(key.paths if key else ())])
