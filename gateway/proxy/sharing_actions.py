"""Runtime rules and visibility marks, read and changed as the caller of one request."""

from typing import Any

from gateway.dav.names import LOOKUP
from gateway.paths import Segments, show
from gateway.policy.language.conditions import parse_visibility
from gateway.policy.permissions import LIST, MODIFY
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.checks.spelling import check_spelling
from gateway.proxy.checks.subtree import Need, require_below
from gateway.proxy.request import AuthenticatedRequest
from gateway.refusals import Reason, Refusal
from gateway.sharing import Actor, Marking, RuleBook
from gateway.store.rule_records import StoredRule
from gateway.tracking import marks
from gateway.upstream.probes import Kind, kind_of
from gateway.upstream.session import BackendSession
from gateway.upstream.survey import keep_current


def rulebook_for(request: AuthenticatedRequest) -> RuleBook:
    access, record = request.access, request.record
    identity = access.identity
    scope = None if access.scope is None else access.scope.permissions
    actor = Actor(
        identity.caller, request.context, scope, identity.key.expires if identity.key else None
    )

    def audit(change: dict[str, Any]) -> None:
        record.change = change

    services = request.services
    return RuleBook(services.store, services.policies, actor, identity.name or "anonymous:", audit)


def note_managed(request: AuthenticatedRequest) -> None:
    """The rule book let the caller through. A later refusal overrides this."""
    reason = Reason.ADMIN if request.access.admin else Reason.ALLOW_RULE
    request.record.decision, request.record.reason = "allow", reason


async def checked_backend(request: AuthenticatedRequest, path: Segments) -> BackendSession | None:
    """For a path that did not come through `routing`. None if no mount has it."""
    mount = request.services.mounts.find(path)
    if mount is None:
        return None
    backend = request.access.backend(mount)
    await keep_current(backend)
    await check_spelling(request, backend, path, LOOKUP)
    return backend


def refuse_widening(request: AuthenticatedRequest, path: Segments, mark: str) -> Refusal:
    """An upload window lends `modify` to finish a file, not to publish it or what follows it."""
    message = "Any visibility but `private` needs the permission to modify."
    detail = f"lacks modify on {show(path)}, to make it {mark}"
    return request.access.refusal(Reason.NOT_PERMITTED, message, detail)


async def set_mark(
    request: AuthenticatedRequest,
    backend: BackendSession,
    path: Segments,
    mark: str,
    verdict: Verdict,
) -> None:
    """For one whose `verdict` has `modify` on `path`. A folder's mark reaches all that is in it."""
    access = request.access
    if verdict.own_upload and mark != "private":
        raise refuse_widening(request, path, mark)
    kind = await kind_of(backend, path)
    if kind is Kind.MISSING:
        raise Refusal(Reason.NOT_FOUND)
    if kind is Kind.FOLDER:
        if request.services.mounts.below(path) and not access.proves(path, MODIFY):
            message = "The folder may contain something for which you lack this permission."
            raise access.refusal(Reason.PROTECTED_CONTENT, message, "a mount lies below")
        await require_below(request, backend, path, Need(path, MODIFY))

    async def still_there() -> None:
        if await kind_of(backend, path) is not kind:
            raise Refusal(Reason.CONFLICT, "It has just been moved, deleted or replaced.")
        await access.require(path, MODIFY)

    await marks.set_mark(request.services.store, path, mark, access.spelling(path), still_there)
    request.record.change = {"visibility": mark, "path": show(path)}


class SharingActions:
    """For the API. Raises Mistake for bad input, and Refusal with a message that may be shown.

    What is changed is noted in the request's audit record.
    """

    def __init__(self, request: AuthenticatedRequest) -> None:
        self._request = request
        self._book = rulebook_for(request)

    async def rules(self, folder: Segments = ()) -> list[dict[str, Any]]:
        rules = await self._book.rules(folder)
        note_managed(self._request)
        return rules

    async def preview_rule(self, body: object, expires: float | None = None) -> StoredRule:
        rule = await self._book.preview(body, expires)
        note_managed(self._request)
        return rule

    async def add_rule(self, body: object, expires: float | None = None) -> StoredRule:
        rule = await self._book.add(body, expires)
        note_managed(self._request)
        return rule

    async def remove_rule(self, rule_id: str) -> StoredRule:
        rule = await self._book.remove(rule_id)
        note_managed(self._request)
        return rule

    async def visibility(self, path: Segments) -> Marking:
        access = self._request.access
        backend = await checked_backend(self._request, path)
        access.demand_visible(path, await access.verdict(path, LIST))
        kind = Kind.MISSING if backend is None else await kind_of(backend, path)
        if kind is Kind.MISSING:
            raise access.missing(path)
        possible = await access.facts(path)
        if kind is Kind.FOLDER:
            possible = tuple({facts._replace(owner=None) for facts in possible})
        return Marking.of(possible)

    async def set_visibility(self, path: Segments, mark: str) -> None:
        mark = parse_visibility(mark)
        backend = await checked_backend(self._request, path)
        verdict = await self._request.access.require(path, MODIFY)
        if backend is None:
            raise self._request.access.missing(path)
        await set_mark(self._request, backend, path, mark, verdict)
