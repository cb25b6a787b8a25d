"""Run scripts on the server, under a deadline and a circuit breaker.

Only the periodic check opens or closes the breaker. One slow request therefore cannot cut the
others off, and no request is spent on finding out whether Redis is back.

Calls share one `Pipeline`. One that would hold it up, as it waits for replicas or was given more
time, has a connection of its own.
"""

import asyncio
import hashlib
import logging
import re
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

from redis.asyncio import ConnectionPool
from redis.exceptions import (
    AskError,
    ClusterDownError,
    NoPermissionError,
    NoScriptError,
    OutOfMemoryError,
    ReadOnlyError,
    RedisError,
    ResponseError,
    TryAgainError,
)
from redis.exceptions import ConnectionError as RedisConnectionError

from gateway.config.store import StoreSettings
from gateway.problems import Mistake
from gateway.refusals import Reason, Refusal
from gateway.store.redis.locator import FAULTS, Call, Endpoint, Locator, describe, discard, session
from gateway.store.redis.pipeline import Pipeline

log = logging.getLogger(__name__)

CONNECTIONS = 32
# The deadline for steps that a request can do without, and so must not wait on a frozen Redis for.
BRIEF = 0.25
# A replica that vanishes may just have been promoted, so it is still waited for this long.
REPLICA_GRACE = 5.0
# The commands of the user in docs/reference/store.md.
RIGHTS = "+@all -@dangerous +info +config|get"

# Leases and windows expire by the server's clock, which all gateways share.
NOW = """
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
"""

_NOT_YET = "not connected yet"
_HEALTHY_REPLICA = re.compile(rb"state=online,offset=\d+,lag=[0-2]\b")
# Errors that tell of the server's present state, and not of what it lets us do.
_PASSING = (
    AskError,
    ClusterDownError,
    NoScriptError,
    OutOfMemoryError,
    ReadOnlyError,
    TryAgainError,
)
_PASSING_CODES = ("BUSY", "MISCONF", "NOREPLICAS")


class Script:
    """Lua, in which each of the named keys is a local variable. Further keys follow in KEYS."""

    def __init__(self, keys: Sequence[str], source: str) -> None:
        self.keys = tuple(keys)
        self.source = "".join(f"local {key} = KEYS[{n}]\n" for n, key in enumerate(keys, 1))
        self.source += source
        self.sha = hashlib.sha1(self.source.encode(), usedforsecurity=False).hexdigest()


def unavailable(detail: str) -> Refusal:
    message = "The gateway's store is not available."
    return Refusal(Reason.STORE_UNAVAILABLE, message, detail=detail, headers={"Retry-After": "2"})


def _patience(timeout: float) -> int:
    """Milliseconds for WAIT."""
    return int(timeout * 750) + 1


class RedisClient:
    def __init__(self, settings: StoreSettings) -> None:
        self.fault: str | None = _NOT_YET  # why the breaker is open
        self.timeout = settings.timeout
        self._tag = f"{{{settings.prefix}}}:"
        self._locator = Locator(settings)
        self._endpoint: Endpoint | None = None
        self._pool: ConnectionPool | None = None
        self._pipeline: Pipeline | None = None
        self._own_keys: dict[Script, tuple[str, ...]] = {}
        self._slots = asyncio.Semaphore(CONNECTIONS)
        self._counts: deque[tuple[float, int]] = deque()
        self.replicas = 0  # how many must confirm a durable write

    @property
    def endpoint(self) -> Endpoint | None:
        """Where the master is, or last was."""
        return self._endpoint

    def key(self, name: str) -> str:
        return self._tag + name

    async def command(self, *command: Any, timeout: float | None = None) -> Any:
        if timeout is not None and timeout > self.timeout:
            async with self._session(timeout) as call:
                return await call(*command)
        try:
            return await self._open_pipeline().call(command, timeout or self.timeout)
        except FAULTS as error:
            raise unavailable(describe(error)) from None

    def post(self, *command: Any) -> None:
        """Send it with the next calls, and before them. In an outage it is dropped."""
        if self._pipeline is not None and not self.fault:
            self._pipeline.post(command)

    async def offers(self, *command: Any) -> bool:
        """Send a harmless command, to see whether it is withheld. Raises Refusal in an outage."""
        async with self._session(None) as call:
            try:
                await call(*command)
            except ResponseError as error:
                return isinstance(error, _PASSING) or str(error).startswith(_PASSING_CODES)
            except RedisConnectionError:
                # Some proxies hang up on what they do not pass. In an outage this fails too.
                await call("EXISTS", self.key("meta"))
                return False
        return True

    async def run(
        self,
        script: Script,
        *args: Any,
        keys: Sequence[str] = (),
        replicated: bool = False,
        timeout: float | None = None,
    ) -> Any:
        """Raises Refusal, after which the script may or may not have run."""
        if (own := self._own_keys.get(script)) is None:
            own = self._own_keys[script] = tuple(map(self.key, script.keys))
        words = len(own) + len(keys), *own, *map(self._tag.__add__, keys), *args
        timeout = timeout or self.timeout
        if timeout > self.timeout or (replicated and self.replicas):
            return await self._run_alone(script, words, replicated, timeout)
        pipeline = self._open_pipeline()
        try:
            try:
                reply = await pipeline.call(("EVALSHA", script.sha, *words), timeout)
            except NoScriptError:
                reply = await self._open_pipeline().call(("EVAL", script.source, *words), timeout)
        except FAULTS as error:
            raise unavailable(describe(error)) from None
        if replicated and self.replicas:  # the first has come since the script was sent
            await self._require_confirmed(self.command, timeout)
        return reply

    async def _run_alone(
        self, script: Script, words: Sequence[Any], replicated: bool, timeout: float
    ) -> Any:
        async with self._session(timeout) as call:
            if replicated and self.replicas:
                await self._require_confirmable(call, _patience(timeout))
            try:
                reply = await call("EVALSHA", script.sha, *words)
            except NoScriptError:
                reply = await call("EVAL", script.source, *words)
            if replicated:
                await self._require_confirmed(call, timeout)
            return reply

    async def _require_confirmed(self, call: Call, timeout: float) -> None:
        if (wanted := self.replicas) and await call("WAIT", wanted, _patience(timeout)) < wanted:
            raise unavailable("a Redis replica did not confirm the write")

    async def check(self, *, quiet: bool = False) -> None:
        """See whether the master answers, and set the breaker by that."""
        try:
            try:
                await self._greet(self.timeout)
            except TimeoutError:
                if self.fault:
                    raise
                # The stall may have been this process's own.
                await self._greet(self.timeout / 4)
        except (*FAULTS, Mistake) as error:
            fault = describe(error)
            if isinstance(error, NoPermissionError):
                fault += f"; give it `~{self.key('*')} {RIGHTS}` in Redis's ACL"
            if fault != self.fault and not quiet:
                log.error("The store is down: %s", fault)
            self.fault = fault
            await self._switch(None)
        else:
            if self.fault not in (None, _NOT_YET):
                log.info("The store answers again")
            self.fault = None

    async def follow(self) -> None:
        """Leave a master that was replaced: it may go on taking writes that will be discarded."""
        with suppress(*FAULTS, Mistake):
            if self._pool and (endpoint := await self._locator.locate()) != self._endpoint:
                await self._switch(endpoint)

    async def close(self) -> None:
        self.fault = "closed"
        await self._switch(None)
        await self._locator.close()

    @asynccontextmanager
    async def _session(self, timeout: float | None) -> AsyncIterator[Call]:
        self._open_pool()
        try:
            async with (
                asyncio.timeout(timeout or self.timeout),
                self._slots,
                session(self._open_pool()) as call,
            ):
                yield call
        except FAULTS as error:
            raise unavailable(describe(error)) from None

    async def _require_confirmable(self, call: Call, patience: int) -> None:
        """Refuse a write that would be made, and then fail for want of a confirmation.

        A WAIT for no replica returns at once. One that the last check missed is really waited for.
        """
        missed = self._counts and self._counts[-1][1] < self.replicas
        wanted = self.replicas if missed else 0
        try:
            present = await call("WAIT", wanted, patience)
        except RedisError as error:
            raise unavailable(f"nothing was written, as WAIT failed: {describe(error)}") from None
        if present < wanted:
            raise unavailable("nothing was written, as a Redis replica is missing")

    def _open_pipeline(self) -> Pipeline:
        if self.fault or self._pipeline is None:
            raise unavailable(self.fault or "not connected")
        return self._pipeline

    def _open_pool(self) -> ConnectionPool:
        if self.fault or self._pool is None:
            raise unavailable(self.fault or "not connected")
        return self._pool

    async def _greet(self, timeout: float) -> None:
        if self._pool is None:
            await self._switch(await self._locator.locate())
        assert self._pool is not None
        async with asyncio.timeout(timeout), session(self._pool) as call:
            await call("EXISTS", self.key("meta"))  # fails while loading, and off our shard
            try:
                replication = await call("INFO", "replication")
            except ResponseError:  # withheld by an ACL or a proxy
                replication = b""
        if b"role:slave" in replication:
            raise RedisConnectionError("the server is a read-only replica")
        self._count_replicas(len(_HEALTHY_REPLICA.findall(replication)))

    def _count_replicas(self, count: int) -> None:
        now = time.monotonic()
        self._counts.append((now, count))
        while self._counts[0][0] < now - REPLICA_GRACE:
            self._counts.popleft()
        self.replicas = max(count for _, count in self._counts)

    async def _switch(self, endpoint: Endpoint | None) -> None:
        old, self._pool = self._pool, self._locator.pool(endpoint) if endpoint else None
        if self._pipeline is not None:
            self._pipeline.close()
        self._pipeline = Pipeline(self._pool, self.timeout) if self._pool else None
        if endpoint and endpoint != self._endpoint:
            if self._endpoint:
                log.warning("The store's master is now %s", endpoint)
            self._endpoint = endpoint
            self._counts.clear()
        if old:
            await discard(old)
