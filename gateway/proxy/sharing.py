"""Runtime rules and visibility marks, read and changed as the caller of one request."""

from typing import Any

from gateway.dav.names import check_names
from gateway.paths import Segments, show
from gateway.policy import Caller
from gateway.policy.conditions import parse_mark
from gateway.policy.permissions import LIST, MODIFY
from gateway.proxy.exchange import Exchange
from gateway.proxy.walk import Need, require_below
from gateway.refusals import Reason, Refusal
from gateway.sharing import Actor, Marking, RuleBook
from gateway.store.rules import StoredRule
from gateway.upstream.errand import Errand
from gateway.upstream.probes import Kind, kind_of


def rulebook_for(exchange: Exchange) -> RuleBook:
    access, record = exchange.access, exchange.record
    identity = access.identity
    scope = None if access.scope is None else access.scope.permissions
    actor = Actor(Caller(identity.name, identity.groups), exchange.context, scope)

    def audit(change: dict[str, Any]) -> None:
        record.change = change

    return RuleBook(exchange.services.store, exchange.policy, actor, identity.name or "", audit)


def note_managed(exchange: Exchange) -> None:
    """The rule book let the caller through. A later refusal overrides this."""
    reason = Reason.ADMIN if exchange.access.admin else Reason.ALLOW_RULE
    exchange.record.decision, exchange.record.reason = "allow", reason


async def set_mark(exchange: Exchange, errand: Errand, path: Segments, mark: str) -> None:
    """For one who holds `modify` on `path`. A folder's mark reaches all that is in it."""
    kind = await kind_of(errand, path)
    if kind is Kind.MISSING:
        raise Refusal(Reason.NOT_FOUND)
    if kind is Kind.FOLDER:
        if exchange.services.mounts.below(path) and not exchange.access.proves(path, MODIFY):
            message = "The folder may hold something that you may not do this with."
            raise exchange.access.refusal(Reason.PROTECTED_CONTENT, message, "a mount lies below")
        await require_below(exchange, errand, path, Need(path, MODIFY))
    await exchange.services.store.files.set_mark(path, mark)
    exchange.record.change = {"visibility": mark, "path": show(path)}


class Sharing:
    """For the API. Raises Mistake for bad input, and Refusal with a message that may be shown."""

    def __init__(self, exchange: Exchange) -> None:
        self._exchange = exchange
        self._book = rulebook_for(exchange)

    async def rules(self, folder: Segments = ()) -> list[StoredRule]:
        rules = await self._book.rules(folder)
        note_managed(self._exchange)
        return rules

    async def preview_rule(self, body: object, expires: float | None = None) -> StoredRule:
        rule = await self._book.preview(body, expires)
        note_managed(self._exchange)
        return rule

    async def add_rule(self, body: object, expires: float | None = None) -> StoredRule:
        rule = await self._book.add(body, expires)
        note_managed(self._exchange)
        return rule

    async def remove_rule(self, rule_id: str) -> StoredRule:
        rule = await self._book.remove(rule_id)
        note_managed(self._exchange)
        return rule

    async def visibility(self, path: Segments) -> Marking:
        access = self._exchange.access
        access.demand_visible(path, await access.verdict(path, LIST))
        kind = await kind_of(self._errand(path), path)
        if kind is Kind.MISSING:
            raise access.missing(path)
        possible = await access.store.files.facts(path)
        if kind is Kind.FOLDER:
            possible = tuple({facts._replace(owner=None) for facts in possible})
        return Marking.of(possible)

    async def set_visibility(self, path: Segments, mark: str) -> None:
        mark = parse_mark(mark)
        await self._exchange.access.require(path, MODIFY)
        await set_mark(self._exchange, self._errand(path), path, mark)

    def _errand(self, path: Segments) -> Errand:
        record, mount = self._exchange.record, self._exchange.services.mounts.find(path)
        if mount is None:
            raise self._exchange.access.missing(path)
        check_names(path[len(mount.path) :], mount.profile.dialect)
        return Errand(mount, f"X-Request-Id: {record.request_id}\r\n", record.user)


def sharing_for(exchange: Exchange) -> Sharing:
    """After `exchange.identify()`. What is changed is noted in the request's audit record."""
    return Sharing(exchange)
