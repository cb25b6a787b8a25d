"""Listing and breaking locks, for the command and the console. The caller must be an admin.

A token is a capability, so nothing that leaves here holds one: a lock is named by its `id`.
"""

from collections.abc import Callable
from typing import Any

from gateway.dates import write_instant
from gateway.dav.locks import Lock, Touch
from gateway.dav.properties import read_tree
from gateway.paths import Segments, show
from gateway.refusals import Reason, Refusal
from gateway.store.locks import LockTable
from gateway.upstream.mount import Mount
from gateway.upstream.mounts import Mounts
from gateway.upstream.session import READABLE, BackendSession

ACTION = "lock_break"

_RELEASED = (200, 204)  # a 207 tells of members that stay locked
# RFC 4918 9.11.1 has 409 for a token that locks nothing there. Apache says 400, and others 412.
_NO_SUCH_LOCK = (400, 404, 409, 410, 412)


async def list_locks(table: LockTable, path: Segments = (), user: str | None = None) -> list[Lock]:
    """Those at and below `path`, and those above that cover it, oldest first.

    In an outage it refuses: the last known locks would pass for the present ones.
    """
    await table.refresh()
    locks, tree = table.around(path), Touch(path, deep=True)
    if path:
        locks = [lock for lock in locks if lock.bears_on(tree)]
    if user is not None:
        locks = [lock for lock in locks if lock.user == user]
    return sorted(locks, key=lambda lock: lock.created)


async def rooted_at(table: LockTable, path: Segments) -> list[Lock]:
    return [lock for lock in await list_locks(table, path) if len(lock.path) == len(path)]


async def with_id(table: LockTable, lock_id: str) -> Lock | None:
    await table.refresh()
    return next((lock for lock in table.all() if lock.id == lock_id), None)


def describe(lock: Lock) -> dict[str, Any]:
    return {
        "id": lock.id,
        "path": show(lock.path),
        "user": lock.user,
        "owner": _plain_text(lock.owner),
        "scope": "shared" if lock.shared else "exclusive",
        "depth": "infinity" if lock.deep else "0",
        "created": write_instant(lock.created),
        "expires": write_instant(lock.expires),
        "kept_by": "backend" if lock.at_backend else "gateway",
    }


def _plain_text(markup: str) -> str:
    element = read_tree(markup.encode(errors="replace")) if markup else None
    return "" if element is None else " ".join(str(element.xpath("string()")).split())


async def break_lock(
    table: LockTable, lock: Lock, mounts: Mounts, session: Callable[[Mount], BackendSession]
) -> dict[str, Any]:
    """Returns the audit record's `change`. `session` says in whose name a backend is asked."""
    mount = mounts.find(lock.path) if lock.at_backend else None
    if mount is None:  # ours, or the note of a backend that is no longer mounted
        await table.remove(lock)
    else:
        await _unlock(session(mount), lock)
        await table.end([lock])  # it is broken, and must be logged even if the store has just gone
    return {"lock_broken": describe(lock)}


async def _unlock(backend: BackendSession, lock: Lock) -> None:
    failed = f"The lock {lock.id} was not broken. The backend of {backend.mount.label} keeps it"
    headers = f"{READABLE}Lock-Token: <{lock.token}>\r\n"
    try:
        with await backend.send("UNLOCK", lock.path, lock.is_folder, headers) as reply:
            status = reply.status  # and never the body, which may quote the token
    except Refusal as refusal:
        why = "refused the login" if refusal.reason is Reason.BACKEND_LOGIN else "did not answer"
        raise Refusal(
            refusal.reason, f"{failed}, and {why}.", detail=refusal.detail, status=refusal.status
        ) from None
    if status not in (*_RELEASED, *_NO_SUCH_LOCK):
        hint = " It may let only the account that took a lock release it." * (status == 403)
        raise Refusal(Reason.BACKEND_BROKEN, f"{failed}, and answered UNLOCK with {status}.{hint}")
