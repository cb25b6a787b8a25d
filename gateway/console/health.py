"""For admins: how the backends, the store and the policy are, and what was refused."""

import asyncio
from importlib.metadata import version
from typing import Any

from gateway.console.request import ConsoleRequest
from gateway.paths import encode
from gateway.store.recent_refusals import KEPT
from gateway.upstream.mount import Mount
from gateway.upstream.profile import Profile
from gateway.upstream.survey import check_health

_SEARCHED = ("request_id", "user", "key", "client_ip", "path", "destination", "reason", "rule")


async def status(request: ConsoleRequest) -> dict[str, Any]:
    """As the worker that answers sees it. The backends are asked now."""
    request.require_admin()
    services, policy, store = request.services, request.policy, request.store
    mounts = sorted(services.mounts, key=lambda mount: mount.path)
    backends = await asyncio.gather(*map(_backend, mounts))
    samples = list(request.samples())
    failing = [s.labels["source"] for s in samples if s.family == "reload_failing" and s.value]
    lost = int(sum(s.value for s in samples if s.family == "audit_lost_total"))
    from_file = len(policy.file_rules)
    shadow = services.policies.shadow
    return {
        "ok": store.state == "up" and all(b["up"] for b in backends) and not (failing or lost),
        "version": version("davgate"),
        "backends": backends,
        "store": {
            "state": store.state,
            "problem": store.problem,
            "embedded": services.settings.redis is None,
            "warnings": await store.warnings() if store.state != "down" else [],
        },
        "policy": {
            "revision": policy.revision,
            "file_rules": from_file,
            "runtime_rules": len(policy.rules) - from_file,
            "shadow": shadow.revision if shadow else None,
        },
        "reloads_failing": failing,
        "audit_records_lost": lost,
    }


async def _backend(mount: Mount) -> dict[str, Any]:
    fault, url = await check_health(mount), mount.settings.backend
    return {
        "mount": mount.label,
        "url": url.origin + encode(url.prefix, slash=True),
        "up": fault is None,
        "problem": fault and (fault.detail or str(fault)),
        "server": mount.profile.observed.server,
        "webdav": mount.profile.dav,
        "locks": mount.profile.locks,
        "locks_kept_by": _lock_keeper(mount.profile),
        "sandbox": mount.settings.sandbox,
    }


def _lock_keeper(profile: Profile) -> str | None:
    if profile.supplied.locks:
        return "gateway"
    return "backend" if profile.locks else None


async def refusals(request: ConsoleRequest, search: str, limit: int) -> list[dict[str, Any]]:
    """The audit records of all replicas' latest refusals, newest first."""
    request.require_admin()
    wanted = search.strip().casefold()
    if not wanted:
        return await request.store.refusals.recent(limit)
    if exact := await request.store.refusals.find(search.strip()):
        return [exact]
    return [
        record
        for record in await request.store.refusals.recent(KEPT)
        if any(wanted in str(record.get(field) or "").casefold() for field in _SEARCHED)
    ][:limit]
