"""PROPPATCH. The backend keeps what it is seen to keep, and the store the rest.

`visibility` is always the gateway's, and so is the modification time that a client sets.
"""

import asyncio
from collections.abc import Mapping, Sequence

from aiohttp import web

from gateway.dav.bodies import NAMESPACE, requested_mark
from gateway.dav.headers import without
from gateway.dav.locks import Touch
from gateway.dav.properties import (
    DAV,
    PROTECTED,
    RESOURCE_TYPE,
    TIME_SETTERS,
    WIN32_MODIFIED,
    Instruction,
    empty_element,
    is_harmless,
    parse_proppatch,
    propstat,
    read_propstats,
    same_value,
    write_propfind,
    write_proppatch,
)
from gateway.dav.traits import Trait
from gateway.dav.validators import SetTime, parse_time
from gateway.listings import synthetic
from gateway.policy.permissions import MODIFY
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.if_header import if_header
from gateway.proxy.request import RoutedRequest
from gateway.proxy.sharing_actions import set_mark
from gateway.proxy.transfer import relay
from gateway.proxy.transfer.own_responses import XML, own_headers
from gateway.proxy.transfer.request_body import labelled_as_xml, read_body
from gateway.refusals import Reason, Refusal
from gateway.store.properties import PropertyRecord
from gateway.store.redis.durable_state import SPREAD
from gateway.tracking import properties
from gateway.upstream.pool import Reply
from gateway.upstream.probes import XML_BODY, Kind, kind_of
from gateway.upstream.profile import Fact
from gateway.upstream.reading import read_whole
from gateway.upstream.versions import properties_of, see

# These are the backend's word on the request. Any other failure says that it has no PROPPATCH.
_VERDICTS = (403, 404, 412, 423, 502, 503, 504, 507)

Statuses = Mapping[str, int]  # by property


async def proppatch(request: RoutedRequest) -> web.StreamResponse:
    path, mount, limits = (
        request.target.path,
        request.backend.mount,
        request.services.settings.limits,
    )
    verdict = await request.access.require(path, MODIFY)
    await check_ancestors(request, path, MODIFY)
    body = await read_body(request, limits.xml_body)
    mark, conditions = requested_mark(body, limits.xml_depth), Conditions(request, Touch(path))
    if mark is not None:
        async with conditions.met():
            await set_mark(request, request.backend, path, mark, verdict)
        return _answer(request, {f"{{{NAMESPACE}}}visibility": 200})
    headers = labelled_as_xml(request, conditions.passed_on(request.forwarded_headers()))
    headers += await if_header(request)
    store = request.services.store
    # What the backend is known to keep needs no store.
    alone = not request.backend_may(Trait.DROPS_PROPERTIES) and store.state != "up"
    async with conditions.met():
        if alone or not (mount.settings.complete.properties and mount.profile.dav):
            with await relay.ask(request, headers, body) as reply:
                return await relay.outcome(request, reply)
        instructions = parse_proppatch(body)
        store.durable.require()
        return await _patch(request, instructions, without(headers, "Content-Type") + XML_BODY)


async def _patch(
    request: RoutedRequest, instructions: Sequence[Instruction], headers: str
) -> web.StreamResponse:
    backend, path = request.backend, request.target.path
    if (kind := await kind_of(backend, path)) is Kind.MISSING:
        raise Refusal(Reason.NOT_FOUND)
    if barred := {each.name: status for each in instructions if (status := _objection(each))}:
        return _failed(request, instructions, barred)
    offered, answered = [each for each in instructions if each.name not in TIME_SETTERS], {}
    if offered and Trait.DROPS_PROPERTIES not in backend.mount.profile.certain:
        with await relay.ask(request, headers, write_proppatch(offered)) as reply:
            if reply.status in _VERDICTS:
                return await relay.outcome(request, reply)
            answered = await _statuses(request, reply)
        if reply.status in (405, 501) and kind is Kind.FILE:
            evidence = f"PROPPATCH of a file gives {reply.status}"
            backend.mount.learn({Trait.DROPS_PROPERTIES: Fact(True, evidence)})
    # What it would have done but for another property, which is now the store's.
    if held_up := [each for each in offered if answered.get(each.name) == 424 and not each.markup]:
        with await relay.ask(request, headers, write_proppatch(held_up)) as reply:
            answered |= await _statuses(request, reply)
    kept, refused = await _kept_by_backend(request, kind, offered, answered)
    if refused:
        return _failed(request, instructions, refused)
    try:
        await _store(request, instructions, kept)
    except Refusal as refusal:
        if refusal.reason is not Reason.OVER_QUOTA:
            raise
        record = request.record
        record.decision, record.reason, record.detail = "deny", refusal.reason, refusal.detail
        sets = [each.name for each in instructions if each.markup is not None]
        return _failed(request, instructions, {name: 200 if name in kept else 507 for name in sets})
    return _answer(request, {each.name: 200 for each in instructions})


async def _statuses(request: RoutedRequest, reply: Reply) -> dict[str, int]:
    if reply.status != 207:
        return {}
    text = await read_whole(reply, 4 * request.services.settings.limits.xml_body)
    return {name: each.status for name, each in read_propstats(text).items()}


def _objection(instruction: Instruction) -> int:
    if instruction.name in PROTECTED:
        return 403
    if instruction.name in TIME_SETTERS:
        return 403 if instruction.markup is None else 409 * (parse_time(instruction.text) is None)
    return 409 * (instruction.markup is not None and not is_harmless(instruction.markup))


async def _kept_by_backend(
    request: RoutedRequest, kind: Kind, instructions: Sequence[Instruction], answered: Statuses
) -> tuple[set[str], Statuses]:
    """The properties that it now holds as they were sent, and those that it has really refused."""
    if refused := {name: status for name, status in answered.items() if status in (412, 423, 507)}:
        return set(), refused
    if not answered:
        return set(), {}
    sent = {each.name: each.markup for each in instructions}
    if not request.backend_may(Trait.DROPS_PROPERTIES) and {*map(answered.get, sent)} == {200}:
        return set(sent), {}
    question = write_propfind((*sent, RESOURCE_TYPE))
    held = await properties_of(request.backend, request.target.path, kind is Kind.FOLDER, question)
    kept = {
        name for name, new in sent.items() if new and name in held and same_value(new, held[name])
    }
    # One that it has a value for and will not change is computed, and must not be covered up.
    live = (name for name in held if name in sent and name not in kept and not name.startswith(DAV))
    return kept, {name: answered[name] for name in live if answered.get(name) in (403, 409)}


async def _store(
    request: RoutedRequest, instructions: Sequence[Instruction], kept: set[str]
) -> None:
    path, store = request.target.path, request.services.store
    timed = [each for each in instructions if each.name in (*TIME_SETTERS, WIN32_MODIFIED)]
    seconds = next((n for each in timed if (n := parse_time(each.text)) is not None), None)
    own = {
        e.name: e.markup for e in instructions if e.markup and e.name not in (*kept, *TIME_SETTERS)
    }
    first = not store.properties.in_use
    if first and not own and seconds is None:
        return
    ticket, set_time = await store.journal.take([path], below=False), None
    try:
        seen = await see(request.backend, path)
        if seen.version is None:
            raise Refusal(Reason.CONFLICT, "It has just been moved or deleted.")
    except BaseException:
        await store.journal.finish(ticket, "")
        raise
    if seconds is not None and seconds != seen.version.modified:
        set_time = SetTime(seconds, seen.version.size, seen.version.modified or 1)

    def edit(old: PropertyRecord) -> PropertyRecord:
        named = {each.name for each in instructions}
        values = {name: markup for name, markup in old.values.items() if name not in named} | own
        return PropertyRecord(old.path, request.payer, values, set_time if timed else old.set_time)

    await properties.change(store, ticket, path, request.access.spelling(path), request.quota, edit)
    if first:  # until they learn that there are properties, other gateways do not look for any
        await asyncio.sleep(SPREAD)


def _failed(
    request: RoutedRequest, instructions: Sequence[Instruction], statuses: Statuses
) -> web.StreamResponse:
    """All or nothing (RFC 4918 9.2)."""
    return _answer(request, {each.name: statuses.get(each.name, 424) for each in instructions})


def _answer(request: RoutedRequest, statuses: Statuses) -> web.StreamResponse:
    groups = []
    for status in sorted(set(statuses.values())):
        names = "".join(empty_element(name, "D:") for name in statuses if statuses[name] == status)
        groups.append(
            propstat(status, names, condition="cannot-modify-protected-property" * (status == 403))
        )
    href = request.urls.href(request.target.path, request.target.slash)
    response = f"<D:response><D:href>{href}</D:href>{''.join(groups)}</D:response>"
    return request.response.whole(207, own_headers(XML), synthetic.multistatus([response.encode()]))
