"""A request at each stage of the pipeline, and the services that all requests share.

Each stage is whole when it is made, and holds all of the one before. So a function's signature says
how far a request must have come, and mypy holds its callers to that. The fields are `Final` rather
than frozen because a frozen dataclass takes several times as long to make.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

from aiohttp import web
from multidict import CIMultiDictProxy

from gateway.config.settings import Settings
from gateway.dav.dialects import Dialect
from gateway.dav.traits import Trait
from gateway.forwarding import Client
from gateway.identity.authenticator import Authenticator
from gateway.identity.model import Identity
from gateway.listings.prefixes import Prefixes
from gateway.paths import Segments, Target
from gateway.policy import Context, Policy, View
from gateway.proxy.authorization.access import Access
from gateway.proxy.authorization.decision_cache import DecisionCache
from gateway.proxy.cutoff import Cutoff
from gateway.proxy.occupancy import Occupancy
from gateway.proxy.response import ResponseWriter
from gateway.refusals import Reason, Refusal
from gateway.sharing import ActivePolicies
from gateway.store.connect import Store
from gateway.telemetry.record import Record
from gateway.tracking.backlog import Backlog
from gateway.tracking.properties import Quota
from gateway.tracking.settler import Settler
from gateway.upstream.digest import Credentials
from gateway.upstream.mounts import Mounts
from gateway.upstream.session import READABLE, BackendSession
from gateway.upstream.spool import Spool
from gateway.urls import UrlMap


@dataclass(frozen=True, slots=True)
class Services:
    settings: Settings
    policies: ActivePolicies
    authenticator: Authenticator
    store: Store
    mounts: Mounts
    cache: DecisionCache
    spool: Spool
    occupancy: Occupancy
    settler: Settler
    backlog: Backlog
    urls: UrlMap  # for a caller who has no root
    cutoff: Cutoff
    emit: Callable[[Record], None]  # for a record beside the request's own

    def access(
        self, view: View, identity: Identity, record: Record, login: Credentials | None
    ) -> Access:
        return Access(view, identity, self.store, self.cache, record, self.mounts, login)


@dataclass(slots=True)
class Request:
    """As it arrived: enough to refuse it and to log it."""

    services: Final[Services]
    http: Final[web.BaseRequest]
    record: Final[Record]
    response: Final[ResponseWriter]

    @property
    def method(self) -> str:
        return self.record.method

    @property
    def headers(self) -> CIMultiDictProxy[str]:
        return self.http.headers

    def header(self, name: str) -> str | None:
        """A header that has a meaning only if it is sent once."""
        values = self.http.headers.getall(name, None)
        if values is not None and len(values) > 1:
            raise Refusal(Reason.BAD_HEADER, f"The {name} header is repeated.")
        return values[0] if values else None


@dataclass(slots=True)
class ParsedRequest(Request):
    """Its client's address is known, and its paths below `base_path`."""

    client: Final[Client]
    target: Final[Target]
    destination: Final[Target | None]
    urls: Final[UrlMap]

    @property
    def paths(self) -> tuple[Segments, ...]:
        """The paths that the request names."""
        if self.destination is None:
            return (self.target.path,)
        return (self.target.path, self.destination.path)


@dataclass(slots=True)
class AuthenticatedRequest(ParsedRequest):
    """Its caller is known, if only to be anonymous, and with their root its canonical paths.

    `access` judges what they ask for.
    """

    policy: Final[Policy]
    context: Final[Context]
    access: Final[Access]

    @property
    def lock_holder(self) -> str:
        """A user's locks are theirs by whatever login. Each visitor of a link has their own."""
        name, key = self.access.identity.name, self.access.identity.key
        return (
            self.access.creator if name is None or (key and key.kind == "link") else f"user:{name}"
        )

    @property
    def payer(self) -> str:
        """Whose limit the caller's properties count for. An address is too easy to change."""
        name, key = self.access.identity.name, self.access.identity.key
        return f"links:{name}" if key and key.kind == "link" else name or "anonymous:"

    @property
    def quota(self) -> Quota:
        limits = self.services.settings.limits
        return Quota(limits.file_properties, limits.user_properties)

    def routed(self, backend: BackendSession) -> "RoutedRequest":
        return RoutedRequest(
            self.services,
            self.http,
            self.record,
            self.response,
            self.client,
            self.target,
            self.destination,
            self.urls,
            self.policy,
            self.context,
            self.access,
            backend,
        )


@dataclass(slots=True)
class RoutedRequest(AuthenticatedRequest):
    """Its path lies in a mount, whose server `backend` asks on the caller's behalf."""

    backend: Final[BackendSession]

    @property
    def dialect(self) -> Dialect:
        return self.backend.mount.profile.dialect

    @property
    def prefixes(self) -> Prefixes:
        """The mount's, as this caller sees it."""
        return self.backend.mount.prefixes.under(self.urls)

    def backend_at(self, path: Segments) -> BackendSession:
        """The same caller's session with the mount that has `path`."""
        backend, mount = self.backend, self.services.mounts.find(path)
        return backend if mount is None or mount is backend.mount else backend.to(mount)

    @property
    def spans_backends(self) -> bool:
        other = self.destination and self.services.mounts.find(self.destination.path)
        return other is not None and not other.shares_backend(self.backend.mount)

    @property
    def is_personal(self) -> bool:
        """Whether the URL may name another file for a browser's next user. It must then keep no
        copy: it would offer that ETag despite `Vary`, and files of one size and time share one."""
        mount = self.backend.mount.settings
        return bool(self.policy.roots or mount.pass_login or mount.user_header)

    def backend_may(self, trait: Trait) -> bool:
        """True also where it is unknown."""
        return trait in self.backend.mount.profile.possible

    def forwarded_headers(self) -> str:
        return self.backend.mount.request_headers.lines(self.http.headers)

    def listing_headers(self) -> str:
        """The client's headers, less those that would keep us from reading the answer whole."""
        return self.backend.mount.request_headers.lines(self.http.headers, listing=True) + READABLE
