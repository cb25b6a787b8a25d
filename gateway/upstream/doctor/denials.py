"""Denials of a path that is not on the backend: a typo there leaves the real file open."""

from contextlib import suppress

from gateway.paths import Segments, fold, show
from gateway.policy import Effect, Policy, Rule
from gateway.problems import resembling
from gateway.refusals import Refusal
from gateway.upstream.folders import list_folder
from gateway.upstream.mount import Mount
from gateway.upstream.mounts import Mounts
from gateway.upstream.probes import is_missing
from gateway.upstream.session import BackendSession

_MOST_RULES = 200  # for one mount, as each costs a request


async def absent_denials(policy: Policy, mounts: Mounts, mount: Mount, limit: int) -> list[str]:
    rules = [rule for rule in policy.rules if _names_a_path_in(rule, mounts, mount)]
    backend, notes = BackendSession(mount), []
    for rule in rules[:_MOST_RULES]:
        path = rule.path.anchor
        if not await is_missing(backend, path):
            continue
        found, hint = await _search(backend, path, policy.options.ignores_case(rule.effect), limit)
        if not found:
            notes.append(
                f"The {rule.effect} rule {rule.label} names {show(path)}, which does not exist. "
                f"If that is a typo, the real path is not protected{f': {hint}' if hint else '.'}"
            )
    if len(rules) > _MOST_RULES:
        notes.append(f"Only the first {_MOST_RULES} deny and forbid rules were checked for typos.")
    return notes


def _names_a_path_in(rule: Rule, mounts: Mounts, mount: Mount) -> bool:
    path = rule.path.anchor
    literal = rule.effect is not Effect.ALLOW and rule.path.exact and not rule.path.personal
    return literal and mounts.find(path) is mount and not mounts.below(path)


async def _search(
    backend: BackendSession, path: Segments, any_case: bool, limit: int
) -> tuple[bool, str]:
    """Whether the rule covers another spelling that exists, and if not, a similar name."""
    folder = backend.mount.path
    with suppress(Refusal):
        for name in path[len(folder) :]:
            names = [child.name for child in await list_folder(backend, folder, limit) or ()]
            alike = (each for each in names if any_case and fold(each) == fold(name))
            if (actual := name if name in names else next(alike, None)) is None:
                return False, resembling(name, names)
            folder = (*folder, actual)
        return True, ""
    return False, ""
