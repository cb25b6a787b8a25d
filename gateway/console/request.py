"""One caller's request to the API or a page, and the checks of their rights."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from typing import Final, Self, TypeVar

from gateway.console import backend_lookup
from gateway.console.analyst import SECONDS, Analyst
from gateway.console.inputs import path_of
from gateway.dav.methods import SAFE
from gateway.identity.cookies import require_origin
from gateway.identity.model import Identity
from gateway.paths import Segments, show
from gateway.policy.permissions import DOWNLOAD, LIST, MANAGE
from gateway.proxy.authentication import authenticate
from gateway.proxy.request import AuthenticatedRequest, ParsedRequest
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.telemetry.metrics import Sample
from gateway.upstream.probes import Kind
from gateway.urls import UrlMap

T = TypeVar("T")

# The worker's own metrics.
MetricsSource = Callable[[], Iterable[Sample]]


@dataclass(slots=True)
class ConsoleRequest(AuthenticatedRequest):
    """The `analyst` is shared by all requests to this worker."""

    samples: Final[MetricsSource]
    analyst: Final[Analyst]

    @classmethod
    def of(cls, request: AuthenticatedRequest, samples: MetricsSource, analyst: Analyst) -> Self:
        known = {field.name: getattr(request, field.name) for field in fields(request)}
        return cls(**known, samples=samples, analyst=analyst)

    @property
    def me(self) -> Identity:
        return self.access.identity

    @property
    def admin(self) -> bool:
        return self.access.admin

    @property
    def store(self) -> Store:
        return self.services.store

    @property
    def origin(self) -> str:
        """Where clients reach the gateway. A form's Origin knows of a TLS proxy that we do not."""
        client, writes = self.client, self.method not in SAFE
        checked = self.header("Origin") if writes else None
        return checked or f"{client.protocol}://{client.host}"

    @property
    def address(self) -> str:
        """Of the caller's files."""
        return self.origin + self.urls.top

    @property
    def paths_as(self) -> UrlMap:
        """An admin works on the policy, and so in full paths. Anyone else works from their root."""
        return self.urls._replace(root=()) if self.admin else self.urls

    def path_of(self, text: str | None) -> Segments:
        return self.paths_as.root + path_of(text)

    def show(self, path: Segments) -> str:
        return self.paths_as.show(path)

    async def analyse(self, work: Callable[[Callable[[], None]], T], seconds: float = SECONDS) -> T:
        return await self.analyst.answer(self.me.name, work, seconds)

    def require_admin(self) -> None:
        if self.admin:
            return
        if self.access.view.admin:
            raise Refusal(Reason.KEY_SCOPE, "This needs an admin's own login, not a key.")
        raise Refusal(Reason.NOT_PERMITTED, "Only an admin may see this.")

    async def require_manager(self, path: Segments) -> None:
        if self.admin:
            return
        verdict = await self.access.verdict(path, MANAGE)
        if not (verdict.allowed & MANAGE and await self._exists(path)):
            message = "There is nothing at this path that you manage."
            raise Refusal(Reason.NOT_PERMITTED, message, detail=f"does not manage {show(path)}")

    async def require_known(self, path: Segments) -> None:
        """Go on if a request of the caller's would show that something is at `path`."""
        if self.admin:
            return
        verdict = await self.access.verdict(path, LIST | DOWNLOAD)
        if not ((verdict.visible or verdict.allowed & DOWNLOAD) and await self._exists(path)):
            message = "There is nothing at this path that you can see."
            raise Refusal(Reason.NOT_FOUND, message, detail=f"{show(path)} is hidden or missing")

    async def _exists(self, path: Segments) -> bool:
        return await backend_lookup.kind(self, path) is not Kind.MISSING

    def note_allowed(self) -> None:
        """For the audit record, unless a rule has been named as the ground."""
        record = self.record
        if record.decision != "allow":
            record.decision, record.reason = "allow", Reason.ADMIN if self.admin else Reason.OPEN


def require_page_load(request: ParsedRequest) -> None:
    """No script of ours fetches these, so a browser that does is running someone else's."""
    if request.headers.get("Sec-Fetch-Dest", "document") != "document":
        raise Refusal(Reason.FOREIGN_ORIGIN, "A web page may not call or embed the console.")


def require_own_form(request: ParsedRequest) -> None:
    """A browser adds a remembered password to a form from anywhere."""
    if request.header("Origin") is None:
        raise Refusal(Reason.FOREIGN_ORIGIN, "This form must be sent from its own page.")


async def admit(parsed: ParsedRequest) -> AuthenticatedRequest:
    """To the console and the API, which are for those who have logged in."""
    require_page_load(parsed)
    request = await authenticate(parsed)
    me = request.access.identity
    if me.name is None:
        raise Refusal(Reason.LOGIN_REQUIRED)
    if me.key is not None and me.key.kind == "link":
        raise Refusal(Reason.KEY_SCOPE, "A share link opens files, and nothing else.")
    if request.method not in SAFE:
        require_origin(me, request.headers)
    return request
