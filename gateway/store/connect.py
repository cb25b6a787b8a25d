"""Open the store, and keep it up to date for as long as it is open."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from gateway.config.store import StoreSettings, Url
from gateway.dav.reserved import STAGING, TRASH
from gateway.refusals import Refusal
from gateway.store.access_keys import SWEEP, AccessKeys
from gateway.store.accounts import Accounts
from gateway.store.decisions import SharedDecisions
from gateway.store.files.facts import FileFactStore
from gateway.store.homes import KnownHomes
from gateway.store.journal import HEARTBEAT, Journal
from gateway.store.leases import RENEW, Leases
from gateway.store.locks import LockTable
from gateway.store.login_counters import LoginCounters
from gateway.store.path_sets import PathSet
from gateway.store.properties import PropertyStore
from gateway.store.recent_refusals import RecentRefusals
from gateway.store.redis import permissions, server_info
from gateway.store.redis.client import RedisClient, unavailable
from gateway.store.redis.durable_state import POLL, DurableState, StoreState
from gateway.store.redis.embedded import embedded_server, socket_path
from gateway.store.redis.state_dir import store_folder
from gateway.store.runtime_rules import RuntimeRules
from gateway.store.sessions import SessionStore
from gateway.store.text_cache import TextCache

log = logging.getLogger(__name__)

FLUSH = 0.05

Job = Callable[[], Awaitable[None]]


class Store:
    """Whatever needs Redis raises `Refusal` when it cannot be trusted, and soon at once."""

    def __init__(self, settings: StoreSettings, folder: Path) -> None:
        self._client = client = RedisClient(settings)
        self._require_snapshot = settings.require_snapshot
        self._warned = False
        self.durable = DurableState(client, folder)
        self.decisions = SharedDecisions(client, settings.decision_cache)
        self.leases = Leases(client)
        self.locks = LockTable(client, folder)
        self.staging = PathSet(client, "staging", lambda name: name.startswith(STAGING))
        self.homes = KnownHomes(client)
        self.trashes = PathSet(client, "trashes", TRASH.__eq__)  # those that are in no root
        self.counters = LoginCounters(client)
        self.refusals = RecentRefusals(client)
        self.sessions = SessionStore(client)
        self.texts = TextCache(client)
        self.keys = AccessKeys(self.durable)
        self.accounts = Accounts(self.durable)
        self.files = FileFactStore(self.durable)
        self.rules = RuntimeRules(self.durable, self.texts)
        self.properties = PropertyStore(self.durable)
        self.journal = Journal(self.durable)

    @property
    def state(self) -> StoreState:
        return self.durable.state

    @property
    def problem(self) -> str | None:
        """Why the state is not "up". It holds no secret."""
        return self.durable.problem

    def require_informed(self) -> None:
        """Call before judging a request: with no snapshot, denials in the store are unknown.

        Only a `state_dir` that has never met its Redis has no sign that there are any.
        """
        durable = self.durable
        if durable.informed:
            return
        if self._require_snapshot or durable.answered or durable.witness.epoch:
            durable.require()
            raise unavailable("the runtime rules have not been fetched yet")
        if not self._warned:
            self._warned = True
            log.error(
                "Serving without runtime rules or disabled accounts, as Redis has never answered; "
                "`redis.require_snapshot: true` would refuse instead"
            )

    async def warnings(self) -> list[str]:
        """How the server's settings could lose state or fail requests, each with its remedy."""
        return await _warnings(self._client)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Each job has its own task, so that a slow disk or sentinel never delays the poll."""
        jobs: list[tuple[float, Job]] = [
            (POLL, self.durable.poll),
            (POLL, self.durable.save),
            (POLL, self._client.follow),
            (POLL, self._catch_up),
            (POLL, self.locks.poll),
            (FLUSH, self._flush),
            (RENEW, self.leases.renew),
            (HEARTBEAT, self.journal.heartbeat),
            (SWEEP, self.keys.sweep),
        ]
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._client.close)
            await self.durable.poll()
            await self.durable.save()
            await self.locks.load()
            for last_job in (self.durable.save, self.locks.save, self._flush):
                stack.push_async_callback(last_job)
            tasks = [asyncio.create_task(_repeat(*job)) for job in jobs]
            stack.push_async_callback(_cancel, tasks)
            yield

    async def _flush(self) -> None:
        await self.decisions.flush()
        await self.refusals.flush()

    async def _catch_up(self) -> None:
        if self.state == "up":
            await self.journal.pay()
            await self.staging.pay()
            await self.trashes.pay()
            await self.rules.drop_expired()


async def _repeat(seconds: float, job: Job) -> None:
    task = asyncio.current_task()
    while task and not task.cancelling():
        await asyncio.sleep(seconds)
        try:
            await job()
        except Exception:
            log.exception("A job of the store failed, and will be run again")
            await asyncio.sleep(1)


async def _cancel(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def _warnings(client: RedisClient) -> list[str]:
    try:
        withheld = await permissions.withheld(client)
        return [*withheld.faults, *withheld.risks, *await server_info.warnings(client)]
    except Refusal as refusal:
        return [f"Redis's settings cannot be checked: {refusal.detail}"]


async def server_warnings(redis: StoreSettings) -> list[str]:
    """`Store.warnings`, writing nothing to Redis or to `state_dir`. Raises Mistake."""
    client = RedisClient(redis)
    try:
        await client.check(quiet=True)
        return await _warnings(client)
    finally:
        await client.close()


@asynccontextmanager
async def open_store(
    redis: StoreSettings | None, state_dir: Path, *, standalone: bool = False
) -> AsyncIterator[Store]:
    """Opens even when Redis is down.

    With no `redis` it uses the embedded server, which a gateway's master process keeps running.
    A command is `standalone`: it does that itself, blocking while a server starts or stops.
    """
    folder = store_folder(state_dir)
    async with AsyncExitStack() as stack:
        if redis is None:
            if standalone:
                stack.enter_context(embedded_server(state_dir))
            redis = StoreSettings.model_construct(url=Url(stack.enter_context(socket_path(folder))))
        store = Store(redis, folder)
        await stack.enter_async_context(store.running())
        yield store
