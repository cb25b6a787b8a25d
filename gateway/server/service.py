"""One worker's parts, put together in order and taken apart in reverse."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from gateway.config.settings import Limits, Settings, TlsSettings
from gateway.console.routes import Console
from gateway.identity.authenticator import Authenticator
from gateway.policy import Policy
from gateway.proxy.homes import Homes
from gateway.proxy.pipeline import Gateway
from gateway.refusals import Refusal
from gateway.server.admin import Admin
from gateway.server.listener import Listener
from gateway.server.policy_files import PolicyFiles
from gateway.server.reload import Reloadable
from gateway.server.sockets import Sockets
from gateway.server.tls import Tls, load_certificate
from gateway.sharing import ActivePolicies
from gateway.store.connect import open_store
from gateway.telemetry.audit import AuditLog, open_sink
from gateway.telemetry.metrics import Metrics, Sample
from gateway.telemetry.worker_metrics import WorkerMetrics
from gateway.trash.sweeper import Sweeper
from gateway.upstream.mounts import Mounts

log = logging.getLogger(__name__)

T = TypeVar("T")

_ADMIN_LIMITS = Limits(header_size=8192, client_idle=10)


@asynccontextmanager
async def running(
    settings: Settings, sockets: Sockets, worker_metrics: WorkerMetrics | None = None
) -> AsyncIterator["Service"]:
    """Serve on `sockets` for the length of the block. Raises InvalidFile or Mistake."""
    async with AsyncExitStack() as stack:
        service = Service(settings, stack)
        await service.start(sockets, worker_metrics)
        yield service


class Service:
    def __init__(self, settings: Settings, stack: AsyncExitStack) -> None:
        self._settings = settings
        self._stack = stack
        self._sources: list[Reloadable[Any]] = []
        self._metrics = Metrics()

    async def start(self, sockets: Sockets, worker_metrics: WorkerMetrics | None) -> None:
        """The sockets are taken last, so that a start that failed can be tried again."""
        settings, stack = self._settings, self._stack
        sources = await self._load_policies()
        self._tls = await self._load_tls(settings.tls) if settings.tls else None

        self._store = store = await stack.enter_async_context(
            open_store(settings.redis, settings.state_dir)
        )
        await self._follow_policies(*sources)
        self._audit = AuditLog(open_sink(settings.audit_log), self._metrics, store.refusals.push)
        stack.push_async_callback(self._audit.close)

        authenticator = Authenticator(settings.auth, store)
        logins = Reloadable("passwords", lambda: authenticator.files, authenticator.reload)
        await self._run(authenticator.start, authenticator.close)
        self._watch(logins, lambda _: None)

        self._mounts = mounts = Mounts(settings.mounts, authenticator.private_headers)
        await self._run(mounts.start, mounts.close)
        homes = Homes(self._audit.emit)
        stack.push_async_callback(homes.close)
        console = Console(self.samples, homes)
        self._gateway = gateway = Gateway(
            settings,
            self._policies,
            authenticator,
            store,
            mounts,
            homes,
            self._audit.emit,
            console.handle,
        )
        self._spawn(gateway.settler.run())
        self._spawn(gateway.backlog.run())
        self._spawn(gateway.cutoff.run())
        self._spawn(Sweeper(store, mounts, self._audit.emit).run())

        self._listener = Listener(gateway.handle, settings.limits, self._audit.emit)
        if obstacle := self.obstacle:
            log.error("every request is refused while %s", obstacle)
        sockets.listen()
        if sockets.admin:
            await self._start_admin(sockets.admin, worker_metrics)
        stack.callback(self._audit.flush)
        stack.push_async_callback(self._listener.close)
        await self._listener.start(sockets.public, self._tls.context if self._tls else None)

    async def _run(
        self, start: Callable[[], Awaitable[None]], close: Callable[[], Awaitable[None]]
    ) -> None:
        self._stack.push_async_callback(close)
        await start()

    async def _load_policies(self) -> tuple[Reloadable[Policy], Reloadable[Policy] | None]:
        files = PolicyFiles(self._settings.auth.htgroup)
        if files.groups:
            files.use(await asyncio.to_thread(files.groups.load))
            self._watch(files.groups, files.use)
        main, shadow = files.policy("policy", self._settings.policy), None
        self._policy = await asyncio.to_thread(main.load)
        self._shadow: Policy | None = None
        if self._settings.shadow_policy:
            shadow = files.policy("shadow_policy", self._settings.shadow_policy)
            self._shadow = await asyncio.to_thread(shadow.load)
        return main, shadow

    async def _follow_policies(
        self, main: Reloadable[Policy], shadow: Reloadable[Policy] | None
    ) -> None:
        """The two reload apart: a broken candidate must not hold back the real policy."""
        self._policies = ActivePolicies(self._store, self._policy, self._shadow)
        await self._policies.latest()
        self._spawn(self._policies.follow())
        if shadow:
            self._watch(shadow, lambda policy: self._enforce(self._policy, policy))
        self._watch(main, lambda policy: self._enforce(policy, self._shadow))

    def _enforce(self, policy: Policy, shadow: Policy | None) -> None:
        self._policies.replace(policy, shadow)
        if policy.revision != self._policy.revision:
            log.info("policy %s replaces %s", policy.revision, self._policy.revision)
        self._policy, self._shadow = policy, shadow

    async def _load_tls(self, settings: TlsSettings) -> Tls:
        files = (settings.cert_file, settings.key_file)
        source = Reloadable("certificate", lambda: files, partial(load_certificate, settings))
        tls = Tls(await asyncio.to_thread(source.load))
        self._watch(source, tls.replace)
        return tls

    async def _start_admin(
        self, listening: socket.socket, worker_metrics: WorkerMetrics | None
    ) -> None:
        admin = Admin(self, worker_metrics)
        self._stack.push_async_callback(admin.close)
        if worker_metrics:
            self._spawn(admin.keep_posting())
        listener = Listener(admin.handle, _ADMIN_LIMITS, lambda _record: None)
        await self._run(partial(listener.start, listening), listener.close)

    def _watch(self, source: Reloadable[T], apply: Callable[[T], None]) -> None:
        self._sources.append(source)
        self._spawn(source.watch(apply))

    def _spawn(self, work: Coroutine[None, None, None]) -> None:
        self._stack.push_async_callback(_cancel, asyncio.create_task(work))

    def reload(self) -> None:
        for source in self._sources:
            source.reload_soon()

    async def drain(self) -> None:
        """Turn /readyz off, and give the requests in progress `shutdown_grace` to finish."""
        grace = self._settings.shutdown_grace
        if self._gateway.in_flight:
            log.info("stopping: %d requests have %g s to finish", self._gateway.in_flight, grace)
        try:
            await asyncio.wait_for(self._listener.drain(), grace)
        except TimeoutError:
            if self._gateway.in_flight:
                log.warning("shutdown_grace is over: cutting %d requests", self._gateway.in_flight)

    async def warnings(self) -> list[str]:
        return await self._store.warnings()

    # What the admin port asks.

    @property
    def obstacle(self) -> str | None:
        if self._listener.draining:
            return "stopping"
        try:
            self._store.require_informed()
        except Refusal:
            return "waiting for the store: state_dir holds no snapshot of its runtime rules"
        return None

    def summary(self) -> dict[str, Any]:
        state = {"policy": self._policies.current.revision, "store": self._store.state}
        if not self._store.durable.informed:
            state["warning"] = "runtime rules and disabled accounts are not known"
        return state

    def samples(self) -> Iterator[Sample]:
        self._audit.flush()
        yield from self._metrics.samples()
        for source in self._sources:
            yield from source.samples()
        for state in ("up", "down", "lost"):
            yield Sample("store_state", {"state": state}, int(state == self._store.state))
        yield Sample("policy_info", {"revision": self._policies.current.revision}, 1)
        if self._shadow:
            yield Sample("shadow_policy_info", {"revision": self._shadow.revision}, 1)
        yield Sample("ready", {}, int(self.obstacle is None))
        yield Sample("audit_lost_total", {}, self._audit.lost)
        yield Sample("requests_in_flight", {}, self._gateway.in_flight)
        yield Sample("connections", {}, len(self._listener.connections))

    def shared_samples(self) -> Iterator[Sample]:
        if self._tls:
            yield Sample("certificate_expiry_timestamp_seconds", {}, self._tls.current.expires)

    async def probe_backends(self) -> dict[str, bool]:
        return await self._mounts.health()


async def _cancel(task: "asyncio.Task[None]") -> None:
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
