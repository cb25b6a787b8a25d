"""Find the one server that holds our keys, and make connections to it.

Every key carries the same hash tag, so Sentinel and Cluster differ from a single server only in
who is asked for the address. One plain pool then serves all three, which is what lets a write and
its WAIT share a connection.
"""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from redis.asyncio import Connection, ConnectionPool, UnixDomainSocketConnection
from redis.crc import key_slot
from redis.exceptions import ConnectionError as RedisConnectionError
from redis.exceptions import MovedError, RedisError
from redis.maint_notifications import MaintNotificationsConfig

from gateway.config.store import Node, StoreSettings, StoreTls
from gateway.store.redis.tls import Certificates, TlsConnection

Endpoint = Node | str
Call = Callable[..., Awaitable[Any]]

FAULTS = (RedisError, OSError)  # a deadline's TimeoutError is an OSError


@asynccontextmanager
async def session(pool: ConnectionPool) -> AsyncIterator[Call]:
    """Send commands over one connection. Replies are raw, and nothing is ever sent twice."""
    connection = await pool.get_connection()  # type: ignore[no-untyped-call]

    async def call(*command: Any) -> Any:
        await connection.send_command(*command)
        return await connection.read_response()

    try:
        yield call
    finally:
        await pool.release(connection)


async def discard(pool: ConnectionPool) -> None:
    with suppress(*FAULTS):
        async with asyncio.timeout(1):
            await pool.disconnect()


def describe(error: Exception) -> str:
    """What went wrong, without the arguments that Redis quotes back, which may be a password."""
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, MovedError) or str(error).startswith("MOVED "):
        return "another node of the cluster holds the keys; the `cluster` setting follows them"
    return str(error).partition(", with args")[0] or type(error).__name__


class Locator:
    def __init__(self, settings: StoreSettings) -> None:
        self._settings = settings
        self._seeds = settings.sentinel.nodes if settings.sentinel else settings.cluster
        self._guides = list(self._seeds)
        self._pools: dict[Node, ConnectionPool] = {}
        # A missing secret or certificate is a mistake in the configuration, not an outage.
        tls = settings.tls or (StoreTls() if settings.url and settings.url.tls else None)
        self._certificates = Certificates(tls) if tls else None
        settings.password()
        if settings.sentinel:
            settings.sentinel.password()

    def pool(self, endpoint: Endpoint) -> ConnectionPool:
        """Reads the password anew, so that a rotated one needs no restart."""
        settings, url = self._settings, self._settings.url
        return self._pool(
            endpoint,
            db=url.database if url else 0,
            username=settings.username or (url.username if url else None),
            password=settings.password() or (url.password if url else None),
        )

    async def locate(self) -> Endpoint:
        """Ask each sentinel or cluster node in turn, starting with the last that answered."""
        if self._settings.url:
            return self._settings.url.place
        failures = []
        for guide in tuple(self._guides):
            try:
                async with asyncio.timeout(self._settings.timeout / 2):
                    master = await self._ask(guide)
            except FAULTS as error:
                failures.append(f"{guide}: {describe(error)}")
                if guide in self._pools:
                    await discard(self._pools.pop(guide))
            else:
                self._guides.sort(key=guide.__ne__)
                return master
        raise RedisConnectionError(f"no master found ({'; '.join(failures)})")

    async def close(self) -> None:
        while self._pools:
            await discard(self._pools.popitem()[1])

    async def _ask(self, guide: Node) -> Node:
        sentinel = self._settings.sentinel
        if guide not in self._pools:
            login = sentinel or self._settings
            self._pools[guide] = self._pool(
                guide, username=login.username, password=login.password()
            )
        async with session(self._pools[guide]) as call:
            if sentinel is None:
                return self._owner(guide, await call("CLUSTER", "SLOTS"))
            address = await call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", sentinel.master)
        if not address:
            raise RedisConnectionError(f"knows no master called {sentinel.master!r}")
        return Node(address[0].decode(), int(address[1]))

    def _owner(self, guide: Node, slots: list[Any]) -> Node:
        """The master of our slot. Its replicas become guides too, in case the seeds go away."""
        slot = key_slot(self._settings.prefix.encode())
        for first, last, *servers in slots:
            if first <= slot <= last:
                shard = [Node((host or b"").decode() or guide.host, n) for host, n, *_ in servers]
                self._guides = list(dict.fromkeys([guide, *self._seeds, *shard]))
                return shard[0]
        raise RedisConnectionError(f"slot {slot} is not served")

    def _pool(self, endpoint: Endpoint, **options: Any) -> ConnectionPool:
        settings = self._settings
        if isinstance(endpoint, str):
            options |= {"connection_class": UnixDomainSocketConnection, "path": endpoint}
        else:
            options |= {
                "connection_class": Connection,
                "host": endpoint.host,
                "port": endpoint.port,
            }
        if self._certificates:
            options |= {"connection_class": TlsConnection, "context": self._certificates.context()}
        return ConnectionPool(
            protocol=settings.protocol,
            encoding_errors="surrogatepass",
            socket_timeout=None,  # each caller sets one deadline for its whole operation
            socket_connect_timeout=settings.timeout,
            driver_info=None,
            maint_notifications_config=MaintNotificationsConfig(enabled=False),
            **options,
        )
