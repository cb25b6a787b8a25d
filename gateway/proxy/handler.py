"""One request, one way through; and the one place where errors become responses."""

import logging
import re
import time
from collections.abc import Awaitable, Callable
from random import getrandbits

from aiohttp import hdrs, web

from gateway.config.settings import Settings
from gateway.dav.headers import parse_destination
from gateway.dav.methods import METHODS, SAFE
from gateway.forwarding import Client, direct_client, forwarded_client
from gateway.identity.authenticator import Authenticator
from gateway.identity.cookies import require_origin
from gateway.paths import RESERVED, Target, parse_target, show
from gateway.policy import Caller, Policy
from gateway.policy.review import shadow_verdict
from gateway.proxy.answers import refuse
from gateway.proxy.cache import DecisionCache
from gateway.proxy.exchange import Exchange, Services
from gateway.proxy.policies import Policies
from gateway.proxy.routing import route
from gateway.proxy.sending import cut
from gateway.proxy.spool import Spool
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.telemetry.record import Record
from gateway.upstream.headers import RequestHeaders
from gateway.upstream.mounts import Mounts

log = logging.getLogger(__name__)

# Serves the reserved prefix. It calls `Exchange.identify` itself, as logging in lives there too.
Console = Callable[[Exchange], Awaitable[web.StreamResponse]]

_REQUEST_ID = re.compile(r"[A-Za-z0-9_-]{8,64}").fullmatch
# After these the decision stands in the record: the request was allowed, and then went wrong.
_MISHAPS = frozenset(
    {Reason.BACKEND_UNREACHABLE, Reason.BACKEND_BROKEN, Reason.BACKEND_LOGIN, Reason.NOT_FOUND}
    | {Reason.BACKEND_TIMEOUT, Reason.CLIENT_GONE, Reason.CLIENT_TIMEOUT, Reason.SPOOL_FULL}
)


class Gateway:
    def __init__(
        self,
        settings: Settings,
        policies: Policies,
        authenticator: Authenticator,
        store: Store,
        mounts: Mounts,
        emit: Callable[[Record], None],
        console: Console | None = None,
    ) -> None:
        user_headers = (mount.user_header for mount in settings.mounts if mount.user_header)
        self.in_flight = 0
        self._emit = emit
        self._console = console
        self._trusted = settings.trusted_proxies
        self._capacity = settings.limits.requests
        self._services = Services(
            settings,
            policies,
            authenticator,
            store,
            mounts,
            DecisionCache(store.decisions),
            RequestHeaders((*authenticator.private_headers, *user_headers)),
            Spool(settings.state_dir / "spool", settings.limits.spool // settings.workers),
        )

    async def start(self) -> None:
        await self._services.policies.catch_up(self._services.store.rules.snapshot)

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        started, method = time.perf_counter(), request.method
        record = Record(time.time(), f"{getrandbits(128):032x}", method)
        record.user_agent = request.headers.get(hdrs.USER_AGENT)
        record.action = METHODS.get(method, "other")
        exchange = Exchange(self._services, request, record)
        self.in_flight += 1
        try:
            response = await self._serve(exchange)
        except Refusal as refusal:
            response = self._refused(exchange, refusal)
        except Exception:
            log.exception("request %s failed", record.request_id)
            response = self._refused(exchange, Refusal(Reason.INTERNAL_ERROR))
        except BaseException:
            record.reason, record.detail = Reason.OVERLOADED, "cut off as the gateway stopped"
            cut(request)
            raise
        else:
            record.status = response.status
        finally:
            self.in_flight -= 1
            self._finish(exchange, started)
        if not request.content.is_eof():
            # The client may or may not go on to send the body, so no next request can be read.
            response.force_close()
        return response

    async def _serve(self, exchange: Exchange) -> web.StreamResponse:
        request, record = exchange.request, exchange.record
        self._read_head(exchange)
        if self.in_flight > self._capacity:
            detail = f"more than limits.requests ({self._capacity}) in progress"
            raise Refusal(Reason.OVERLOADED, "The gateway is busy.", detail=detail)
        self._services.store.require_informed()
        if record.method not in SAFE:
            _check_origin(exchange)
        if exchange.target.path[:1] == (RESERVED,):
            record.action = "console"
            if self._console is None:
                raise Refusal(Reason.NOT_FOUND)
            response = await self._console(exchange)
            if not response.prepared:
                response.headers["X-Request-Id"] = record.request_id
            return response
        await exchange.identify()
        if record.method not in SAFE:
            require_origin(exchange.access.identity, request.headers)
        return await route(exchange)

    def _read_head(self, exchange: Exchange) -> None:
        request, record = exchange.request, exchange.record
        client = exchange.client = self._client(exchange)
        record.client_ip, record.protocol = client.ip, client.protocol
        raw = request.raw_path
        everything = raw == "*" and record.method == "OPTIONS"
        try:
            exchange.target = Target(()) if everything else parse_target(raw)
        except Refusal as refusal:
            # Without query or authority, either of which may hold a secret.
            sent = raw.partition("?")[0].rpartition("@")[2][:512]
            refusal.detail = f"{refusal.message} Sent: {sent}"
            raise
        record.path = show(exchange.target.path)
        if record.method in ("COPY", "MOVE"):
            exchange.destination = parse_destination(exchange.header("Destination"), client.host)
            record.destination = show(exchange.destination.path)
        if request.headers.get(hdrs.EXPECT, "100-continue").lower() != "100-continue":
            raise Refusal(Reason.BAD_HEADER, "Only 100-continue can be expected.", status=417)

    def _client(self, exchange: Exchange) -> Client:
        request, record = exchange.request, exchange.record
        headers, trusted = request.headers, self._trusted
        record.client_ip = peer = request.remote
        secure = request.protocol.ssl_context is not None
        client = direct_client(peer, secure, headers.get(hdrs.HOST, ""), trusted)
        if not client.proxied:
            return client
        if _REQUEST_ID(theirs := headers.get("X-Request-Id", "")):
            record.request_id = theirs
        forwarded = (headers.getall(f"X-Forwarded-{name}", ()) for name in ("For", "Proto", "Host"))
        return forwarded_client(client, trusted, *forwarded)

    def _refused(self, exchange: Exchange, refusal: Refusal) -> web.StreamResponse:
        record = exchange.record
        if refusal.reason not in _MISHAPS:
            record.decision, record.rule = "deny", refusal.rule
        record.reason = refusal.reason
        record.detail = refusal.detail or record.detail or refusal.message or None
        if exchange.streaming is None:
            return refuse(exchange, refusal)
        cut(exchange.request)
        return exchange.streaming

    def _finish(self, exchange: Exchange, started: float) -> None:
        record = exchange.record
        record.duration_ms = (time.perf_counter() - started) * 1000
        if record.mount is not None:
            record.backend_ms = min(exchange.errand.seconds * 1000, record.duration_ms)
        shadow = self._services.policies.shadow
        if shadow is not None and record.checks:
            _try_shadow(shadow, exchange)
        self._emit(record)


def _try_shadow(shadow: Policy, exchange: Exchange) -> None:
    """A candidate has no effect on any answer, not even by failing."""
    record, identity = exchange.record, exchange.access.identity
    try:
        view = shadow.view(Caller(identity.name, identity.groups), exchange.context)
        record.shadow = shadow_verdict(view, record.checks)
    except Exception:
        log.exception("the shadow policy failed on request %s", record.request_id)


def _check_origin(exchange: Exchange) -> None:
    """A browser adds cookies and remembered passwords to what any other site makes it send."""
    origin, client = exchange.header("Origin"), exchange.client
    if origin is None:
        return
    # Behind a TLS proxy that we were not told to trust, the browser's scheme is https.
    own = {f"{scheme}://{client.host}" for scheme in (client.protocol, "https")}
    own |= {url.removesuffix(":443" if url.startswith("https") else ":80") for url in own}
    if origin.lower() not in own:
        raise Refusal(Reason.FOREIGN_ORIGIN, "Another site may not change anything here.")
