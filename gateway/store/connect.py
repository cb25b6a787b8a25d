"""Open the store, and keep it up to date for as long as it is open."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from gateway.config.store import StoreSettings, Url
from gateway.store import health
from gateway.store.accounts import Accounts
from gateway.store.changes import Backlog
from gateway.store.counters import Counters
from gateway.store.decisions import Decisions
from gateway.store.embedded import embedded_server, socket_path
from gateway.store.files import VOUCH, Files
from gateway.store.keys import SWEEP, Keys
from gateway.store.leases import RENEW, Leases
from gateway.store.ledger import POLL, Ledger, State
from gateway.store.link import Link, unavailable
from gateway.store.local import store_folder
from gateway.store.refusals import Refusals
from gateway.store.rules import Rules
from gateway.store.texts import Texts

log = logging.getLogger(__name__)

FLUSH = 0.05

Job = Callable[[], Awaitable[None]]


class Store:
    """Whatever needs Redis raises `Refusal` when it cannot be trusted, and soon at once."""

    def __init__(self, settings: StoreSettings, folder: Path) -> None:
        self._link = link = Link(settings)
        self._require_snapshot = settings.require_snapshot
        self._warned = False
        self._backlog = Backlog()
        self.ledger = Ledger(link, folder)
        self.decisions = Decisions(link, settings.decision_cache)
        self.leases = Leases(link)
        self.counters = Counters(link)
        self.refusals = Refusals(link)
        self.texts = Texts(link)
        self.keys = Keys(self.ledger)
        self.accounts = Accounts(self.ledger)
        self.files = Files(self.ledger, self._backlog)
        self.rules = Rules(self.ledger, self._backlog)

    @property
    def state(self) -> State:
        return self.ledger.state

    @property
    def problem(self) -> str | None:
        """Why the state is not "up". It holds no secret."""
        return self.ledger.problem

    def require_informed(self) -> None:
        """Call before judging a request: with no snapshot, denials in the store are unknown.

        Only a `state_dir` that has never met its Redis has no sign that there are any.
        """
        ledger = self.ledger
        if ledger.informed:
            return
        if self._require_snapshot or ledger.answered or ledger.witness.epoch:
            ledger.require()
            raise unavailable("the runtime rules have not been fetched yet")
        if not self._warned:
            self._warned = True
            log.error(
                "Serving without runtime rules or disabled accounts, as Redis has never answered; "
                "`redis.require_snapshot: true` would refuse instead"
            )

    async def warnings(self) -> list[str]:
        """How the server's settings could lose state, each with its remedy."""
        return await health.warnings(self._link)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Each job has its own task, so that a slow disk or sentinel never delays the poll."""
        jobs: list[tuple[float, Job]] = [
            (POLL, self.ledger.poll),
            (POLL, self.ledger.save),
            (POLL, self._link.follow),
            (POLL, self._catch_up),
            (FLUSH, self._flush),
            (RENEW, self.leases.renew),
            (VOUCH, self.files.vouch),
            (SWEEP, self.keys.sweep),
        ]
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._link.close)
            await self.ledger.poll()
            await self.ledger.save()
            for last_job in (self.ledger.save, self._flush, self.files.vouch):
                stack.push_async_callback(last_job)
            tasks = [asyncio.create_task(_repeat(*job)) for job in jobs]
            stack.push_async_callback(_cancel, tasks)
            yield

    async def _flush(self) -> None:
        await self.decisions.flush()
        await self.refusals.flush()

    async def _catch_up(self) -> None:
        if self.state == "up":
            await self._backlog.retry()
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


async def server_warnings(redis: StoreSettings) -> list[str]:
    """`Store.warnings`, writing nothing to Redis or to `state_dir`. Raises Mistake."""
    link = Link(redis)
    try:
        await link.check()
        return await health.warnings(link)
    finally:
        await link.close()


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
