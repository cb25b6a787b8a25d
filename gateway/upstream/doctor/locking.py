"""Whether a backend's locks are all that RFC 4918 asks for (sections 6, 7, 9.10 and 10.4)."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from gateway.dav.locks import new_token
from gateway.dav.properties import LOCK_DISCOVERY, write_propfind
from gateway.paths import Segments
from gateway.refusals import Refusal
from gateway.upstream.doctor.scratch import CONTENT, Scratch
from gateway.upstream.doctor.shortfall import expect, require
from gateway.upstream.pool import Reply
from gateway.upstream.probes import XML_BODY, is_missing

_TIMEOUT = "Timeout: Second-30\r\n"
_LOCK = (
    '<?xml version="1.0" encoding="utf-8"?><D:lockinfo xmlns:D="DAV:">'
    "<D:lockscope><D:{}/></D:lockscope><D:locktype><D:write/></D:locktype>"
    "<D:owner>davgate doctor</D:owner></D:lockinfo>"
)


class LockAttempt(NamedTuple):
    reply: Reply
    token: str  # empty if no lock was given

    @property
    def condition(self) -> str:
        return f"If: (<{self.token}>)\r\n"

    def must_hold(self, request: str) -> None:
        expect(self.reply, request, 200)
        require(self.token, f"{request} gives no token")


@asynccontextmanager
async def locked(
    scratch: Scratch, path: Segments, scope: str = "exclusive", *, folder: bool = False
) -> AsyncIterator[LockAttempt]:
    """Any lock is released afterwards, as it would keep the scratch folder from being removed."""
    headers = f"{XML_BODY}Depth: {'infinity' if folder else 0}\r\n{_TIMEOUT}"
    reply = await scratch.send("LOCK", path, headers, _LOCK.format(scope).encode(), folder)
    token = reply.headers.get("Lock-Token", "").strip("<>")
    try:
        yield LockAttempt(reply, token)
    finally:
        if token:
            with suppress(Refusal):
                await scratch.send("UNLOCK", path, f"Lock-Token: <{token}>\r\n", slash=folder)


async def whole_locks(scratch: Scratch) -> str:
    for check in (_exclusive, _false_conditions, _shared, _of_a_folder, _of_a_member):
        await check(scratch)
    return "exclusive, shared and deep locks are enforced, and are refreshed and discovered"


async def _exclusive(scratch: Scratch) -> None:
    path, send = await scratch.new_file(), scratch.send
    async with locked(scratch, path) as lock:
        lock.must_hold("LOCK")
        asking = write_propfind([LOCK_DISCOVERY])
        found = await scratch.read("PROPFIND", path, f"{XML_BODY}Depth: 0\r\n", asking)
        # The token itself may be withheld (RFC 4918 6.5).
        require(b"activelock" in found, "lockdiscovery does not show a lock")
        async with locked(scratch, path) as second:
            expect(second.reply, "a second exclusive LOCK", 423)
        expect(await send("LOCK", path, lock.condition + _TIMEOUT), "refreshing a lock", 200)
        expect(await send("PUT", path, body=CONTENT), "PUT without the token", 423)
        expect(await send("DELETE", path), "DELETE without the token", 423)
        away = scratch.to(scratch.free_path(), False, "F")
        expect(await send("MOVE", path, away), "MOVE without the token", 423)
        onto = await send("MOVE", await scratch.new_file(), scratch.to(path, False, "T"))
        expect(onto, "MOVE onto a locked file", 423, 424, 207)
        put = await send("PUT", path, lock.condition, CONTENT)
        expect(put, "PUT with the token", 200, 201, 204)
    expect(await send("PUT", path, body=CONTENT), "PUT after UNLOCK", 200, 201, 204)


async def _false_conditions(scratch: Scratch) -> None:
    path = await scratch.new_file()
    for kind, state in (("ETag", '["davgate"]'), ("token", f"<{new_token()}>")):
        reply = await scratch.send("PUT", path, f"If: ({state})\r\n", CONTENT)
        expect(reply, f"PUT with a false {kind} in If", 412)


async def _shared(scratch: Scratch) -> None:
    path = await scratch.new_file()
    async with locked(scratch, path, "shared") as one, locked(scratch, path, "shared") as other:
        one.must_hold("a shared LOCK")
        other.must_hold("a second shared LOCK")
        require(one.token != other.token, "two shared locks have one token")
        expect(await scratch.send("PUT", path, body=CONTENT), "PUT under a shared lock", 423)
        async with locked(scratch, path) as third:
            expect(third.reply, "an exclusive LOCK beside shared ones", 423)


async def _of_a_folder(scratch: Scratch) -> None:
    folder = await scratch.new_folder()
    await scratch.must("MKCOL", (*folder, "sub"))
    await scratch.must("PUT", old := (*folder, "sub", "old"))
    async with locked(scratch, folder, folder=True) as lock:
        lock.must_hold("LOCK of a folder")
        expect(await scratch.send("PUT", old, body=CONTENT), "PUT deep in a locked folder", 423)
        await scratch.send("PUT", new := (*folder, "new"), body=CONTENT)
        require(await is_missing(scratch.backend, new), "PUT adds a file to a locked folder")
        put = await scratch.send("PUT", old, lock.condition, CONTENT)
        expect(put, "PUT with its folder's token", 200, 201, 204)


async def _of_a_member(scratch: Scratch) -> None:
    folder = await scratch.new_folder()
    await scratch.must("PUT", member := (*folder, "a"))
    async with locked(scratch, member) as lock:
        lock.must_hold("LOCK")
        for method in ("DELETE", "MOVE"):
            headers = scratch.to(scratch.free_path(), True, "F") if method == "MOVE" else ""
            await scratch.send(method, folder, headers, slash=True)
            stays = await scratch.read("GET", member) == CONTENT
            require(stays, f"{method} of a folder takes a locked file along")
