"""One request, one way through; and the one place where errors become responses."""

import logging
import time
from collections.abc import Awaitable, Callable
from random import getrandbits

from aiohttp import hdrs, web

from gateway.config.settings import Settings
from gateway.dav.methods import METHODS, SAFE
from gateway.identity.authenticator import Authenticator
from gateway.identity.cookies import require_origin
from gateway.identity.users import AccountEnded
from gateway.paths import RESERVED
from gateway.policy import Caller, Context, Doubt, Policy
from gateway.policy.review import shadow_verdict, unlocked_hashes
from gateway.proxy import browsers, cors
from gateway.proxy.authentication import authenticate
from gateway.proxy.authorization.decision_cache import DecisionCache
from gateway.proxy.cutoff import Cutoff
from gateway.proxy.homes import Homes, homes_of
from gateway.proxy.occupancy import Occupancy
from gateway.proxy.parsing import parse
from gateway.proxy.request import AuthenticatedRequest, ParsedRequest, Request, Services
from gateway.proxy.response import ResponseWriter
from gateway.proxy.routing import dispatch, route, serve_outside_mounts
from gateway.proxy.transfer.error_pages import refuse
from gateway.proxy.transfer.own_responses import redirect
from gateway.refusals import Reason, Refusal
from gateway.sharing import ActivePolicies
from gateway.store.connect import Store
from gateway.telemetry.record import Record
from gateway.tracking.backlog import Backlog
from gateway.tracking.settler import Settler
from gateway.upstream.mounts import Mounts
from gateway.upstream.spool import Spool
from gateway.urls import SHARED, UrlMap

log = logging.getLogger(__name__)

# Serves the reserved prefix. It calls `authenticate` itself, as logging in lives there too.
ConsoleHandler = Callable[[ParsedRequest], Awaitable[web.StreamResponse]]


class Gateway:
    def __init__(
        self,
        settings: Settings,
        policies: ActivePolicies,
        authenticator: Authenticator,
        store: Store,
        mounts: Mounts,
        homes: Homes,
        emit: Callable[[Record], None],
        console: ConsoleHandler | None = None,
    ) -> None:
        self.in_flight = 0
        self._emit = emit
        self._console = console
        self._client_idle = settings.limits.client_idle
        self._capacity = settings.limits.requests
        self.settler = Settler(store.journal, mounts, emit)
        self.backlog = Backlog(store)
        self._homes = homes
        self._cors = settings.cors is not None
        self.cutoff = Cutoff(store)
        self._services = Services(
            settings,
            policies,
            authenticator,
            store,
            mounts,
            DecisionCache(store.decisions),
            Spool(settings.state_dir / "spool", settings.limits.spool // settings.workers),
            Occupancy(settings.limits.user_requests),
            self.settler,
            self.backlog,
            UrlMap(settings.base_path),
            self.cutoff,
            self._log,
        )

    async def handle(self, http: web.BaseRequest) -> web.StreamResponse:
        """However `_serve` ends, the client gets one answer and the audit log one record."""
        started, method = time.perf_counter(), http.method
        record = Record(time.time(), getrandbits(128).to_bytes(16).hex(), method)
        record.user_agent = http.headers.get(hdrs.USER_AGENT)
        record.action = METHODS.get(method, "other")
        writer = ResponseWriter(http, record, self._client_idle)
        request = Request(self._services, http, record, writer)
        self.in_flight += 1
        try:
            response = await self._serve(request)
        except Refusal as refusal:
            response = _refused(request, refusal)
        except Exception:
            log.exception("request %s failed", record.request_id)
            response = _refused(request, Refusal(Reason.INTERNAL_ERROR))
        except BaseException:
            record.reason, record.detail = Reason.OVERLOADED, "cut off as the gateway stopped"
            writer.cut()
            raise
        else:
            record.status = response.status
        finally:
            self.in_flight -= 1
            self._services.occupancy.leave(record)
            self.cutoff.leave(writer)
            self._audit(record, started)
        if not http.content.is_eof():
            # The client may or may not go on to send the body, so no next request can be read.
            response.force_close()
        return response

    async def _serve(self, request: Request) -> web.StreamResponse:
        """The steps, in order. Each returns what the next needs, or raises `Refusal`."""
        writes = request.record.method not in SAFE
        try:
            parsed = parse(request)
        except Refusal:
            cors.share_answer(request)
            raise
        path = parsed.target.path
        foreign = hdrs.ORIGIN in request.http.headers and cors.is_foreign(parsed)
        if path[:1] == (RESERVED,) and path[:2] != SHARED:
            if foreign:
                cors.check_console(parsed)
            return await self._serve_console(parsed)

        if self._cors:
            cors.share_answer(parsed)
        if foreign and cors.is_preflight(parsed):
            return cors.preflight(parsed)
        self._admit()
        authenticated = await authenticate(parsed, cors.credentials(parsed) if foreign else None)
        if foreign:
            cors.check_vouched(parsed, authenticated.access.identity)
        if writes:
            require_origin(authenticated.access.identity, request.headers)
        if browsers.PAGE_CALLER in request.http.headers:
            browsers.check_page_caller(authenticated)
        if parsed.target.slash and browsers.opens_file_page(authenticated):
            return _to_file_page(authenticated)
        if homes := homes_of(authenticated):
            await self._homes.provide(authenticated, homes)

        routed = route(authenticated)
        if routed is None:
            return await serve_outside_mounts(authenticated)
        return await dispatch(routed)

    def _admit(self) -> None:
        """Refuse what the gateway is in no state to judge."""
        if self.in_flight > self._capacity:
            detail = f"more than limits.requests ({self._capacity}) in progress"
            raise Refusal(Reason.OVERLOADED, "The gateway is busy.", detail=detail)
        self._services.store.require_informed()

    async def _serve_console(self, request: ParsedRequest) -> web.StreamResponse:
        self._admit()
        request.record.action = "console"
        if self._console is None:
            raise Refusal(Reason.NOT_FOUND)
        response = await self._console(request)
        if not response.prepared:
            response.headers["X-Request-Id"] = request.record.request_id
        return response

    def _audit(self, record: Record, started: float) -> None:
        record.duration_ms = duration = (time.perf_counter() - started) * 1000
        if record.backend_ms > duration:  # answers that were open together each count
            record.backend_ms = duration
        self._log(record)

    def _log(self, record: Record) -> None:
        shadow = self._services.policies.shadow
        if shadow is not None and record.checks:
            _try_shadow(shadow, record)
        self._emit(record)


def _to_file_page(request: AuthenticatedRequest) -> web.Response:
    record = request.record
    record.action, record.decision, record.reason = "console", "allow", Reason.OPEN
    return redirect(request, 302, request.urls.page(request.target.path, slash=True))


def _refused(request: Request, refusal: Refusal) -> web.StreamResponse:
    record, writer = request.record, request.response
    record.note_refusal(refusal)
    if writer.cut_for and refusal.reason is Reason.CLIENT_GONE:
        record.reason, record.detail = writer.cut_for.reason, writer.cut_for.detail
    if writer.streaming is None:
        response = refuse(request, refusal)
        if isinstance(refusal, AccountEnded):  # only now, as a page would call them logged in
            record.user = refusal.identity.name
        return response
    writer.cut()
    return writer.streaming


def _try_shadow(shadow: Policy, record: Record) -> None:
    """A candidate has no effect on any answer, not even by failing."""
    try:
        passwords = unlocked_hashes(shadow, record.unlocked)
        context = Context(
            record.time,
            record.client_ip,
            record.method,
            record.protocol,
            record.user_agent,
            passwords,
        )
        doubt = Doubt.from_fields(record.doubt or {})
        view = shadow.view(Caller(record.user, frozenset(record.groups), doubt), context)
        record.shadow = shadow_verdict(view, record.checks)
    except Exception:
        log.exception("the shadow policy failed on request %s", record.request_id)
