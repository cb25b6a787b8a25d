"""For admins: everyone's WebDAV locks, through the functions that the command calls."""

from typing import Any

from gateway.console.inputs import Fields, count_of, path_of
from gateway.console.request import ConsoleRequest
from gateway.refusals import Reason, Refusal
from gateway.tracking import lock_admin

PAGE_SIZE = 100
_LARGEST_PAGE = 1000


async def list_locks(request: ConsoleRequest, query: Fields) -> dict[str, Any]:
    """One page of them, and how many match."""
    request.require_admin()
    path = path_of(query.get("path", "/"))
    limit = count_of(query, "limit", default=PAGE_SIZE, most=_LARGEST_PAGE)
    page = count_of(query, "page", default=1, most=1_000_000)
    locks = await lock_admin.list_locks(request.store.locks, path, query.get("user"))
    shown = map(lock_admin.describe, locks[(page - 1) * limit : page * limit])
    return {"locks": list(shown), "total": len(locks), "page": page, "limit": limit}


async def break_lock(request: ConsoleRequest, lock_id: str) -> None:
    """Never by its token, which the audit log would get with the address."""
    request.record.action = lock_admin.ACTION
    request.require_admin()
    table, mounts = request.store.locks, request.services.mounts
    lock = await lock_admin.with_id(table, lock_id)
    if lock is None:
        raise Refusal(Reason.NOT_FOUND, "No lock has this id. It may have ended already.")
    request.record.change = await lock_admin.break_lock(table, lock, mounts, request.access.backend)
