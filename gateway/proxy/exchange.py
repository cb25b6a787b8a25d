"""One request on its way through, and the parts that all requests share."""

from dataclasses import dataclass

from aiohttp import web

from gateway.config.settings import Settings
from gateway.dav.dialects import Dialect
from gateway.forwarding import Client
from gateway.identity.authenticator import Authenticator
from gateway.identity.model import Identity
from gateway.paths import Segments, Target
from gateway.policy import Caller, Context, Policy
from gateway.proxy.access import Access
from gateway.proxy.cache import DecisionCache
from gateway.proxy.policies import Policies
from gateway.proxy.spool import Spool
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.telemetry.record import Record
from gateway.upstream.errand import READABLE, Errand
from gateway.upstream.headers import RequestHeaders
from gateway.upstream.mounts import Mounts

_NO_PASSWORDS: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Services:
    settings: Settings
    policies: Policies
    authenticator: Authenticator
    store: Store
    mounts: Mounts
    cache: DecisionCache
    request_headers: RequestHeaders
    spool: Spool


class Exchange:
    """Each step of the handler fills in the attributes that the next one reads."""

    __slots__ = (
        "access",
        "client",
        "context",
        "destination",
        "errand",
        "policy",
        "record",
        "request",
        "services",
        "streaming",
        "target",
    )

    client: Client
    target: Target
    policy: Policy
    context: Context
    access: Access
    errand: Errand

    def __init__(self, services: Services, request: web.BaseRequest, record: Record) -> None:
        self.services = services
        self.request = request
        self.record = record
        self.destination: Target | None = None
        # The response whose head has been sent, after which an error can only cut the connection.
        self.streaming: web.StreamResponse | None = None

    @property
    def dialect(self) -> Dialect:
        return self.errand.mount.profile.dialect

    @property
    def paths(self) -> tuple[Segments, ...]:
        """The paths that the request names."""
        if self.destination is None:
            return (self.target.path,)
        return (self.target.path, self.destination.path)

    def header(self, name: str) -> str | None:
        """A header that has a meaning only if it is sent once."""
        values = self.request.headers.getall(name, None)
        if values is not None and len(values) > 1:
            raise Refusal(Reason.BAD_HEADER, f"The {name} header is repeated.")
        return values[0] if values else None

    def forwarded_headers(self) -> str:
        return self.services.request_headers.lines(self.request.headers)

    def listing_headers(self) -> str:
        """The client's headers, less those that would keep us from reading the answer whole."""
        return self.services.request_headers.lines(self.request.headers, listing=True) + READABLE

    async def identify(self) -> None:
        """Find out who is calling, and set up `access` for them."""
        services, record, client = self.services, self.record, self.client
        headers, path = self.request.headers, self.target.path
        identity = await services.authenticator.identify(headers, client, path)
        record.user = identity.name
        if identity.groups:
            record.groups = tuple(sorted(identity.groups))
        if identity.key is not None:
            record.key = identity.key.id
        policies, rules = services.policies, services.store.rules.snapshot
        if policies.rules is not rules:
            await policies.catch_up(rules)
        policy = self.policy = policies.current
        record.policy = policy.revision
        passwords = _NO_PASSWORDS
        if identity.folder_password is not None:
            passwords = await self._unlock(identity)
        context = self.context = Context(
            record.time, client.ip, record.method, client.protocol, record.user_agent, passwords
        )
        view = policy.view(Caller(identity.name, identity.groups), context)
        self.access = Access(
            view, identity, services.store, services.cache, record, services.mounts
        )

    async def _unlock(self, identity: Identity) -> frozenset[str]:
        hashes = self.policy.password_hashes
        near = list(dict.fromkeys(digest for path in self.paths for digest in hashes(path)))
        matched = await self.services.authenticator.unlock(
            identity, self.client, near, hashes(None)
        )
        self.record.unlocked = tuple(sorted(map(Policy.fingerprint, matched)))
        return matched
