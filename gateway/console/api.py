"""The JSON API. openapi.yaml describes it, and a test holds the two together."""

from collections.abc import Awaitable, Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import yaml
from aiohttp import web

from gateway.console import changes, health, questions, reach
from gateway.console.inputs import Body, Fields, count_of, path_of, read_as, read_object, read_query
from gateway.console.visit import Visit
from gateway.identity.keys import KeyRequest
from gateway.paths import Segments
from gateway.problems import Mistake
from gateway.proxy.answers import own_headers
from gateway.proxy.sending import send
from gateway.refusals import Reason, Refusal
from gateway.store.refusals import KEPT
from gateway.telemetry.lines import as_json

Answer = dict[str, Any]


class _NewKey(Body):
    paths: list[str] | str | None = None
    allow: list[str] | str | None = None
    expires: str | None = None
    label: str = ""
    link: bool = False


class _Mark(Body):
    path: str
    visibility: str


class Operation(NamedTuple):
    """`serve` is given the query's `parameters`, and the path's `id` if it has one."""

    serve: Callable[[Visit, Fields], Awaitable[Answer | None]]
    parameters: tuple[str, ...] = ()
    status: int = 200


async def _me(visit: Visit, _: Fields) -> Answer:
    return await reach.me(visit)


async def _explain(visit: Visit, query: Fields) -> Answer:
    return await questions.explain(visit, path_of(query.get("path")), query)


async def _who_can(visit: Visit, query: Fields) -> Answer:
    return await questions.who_can(visit, path_of(query.get("path")))


async def _rules(visit: Visit, query: Fields) -> Answer:
    folder = path_of(query["path"]) if "path" in query else None
    answer = {"rules": await changes.runtime_rules(visit, folder)}
    if visit.admin and folder is None:
        answer["file_rules"] = changes.file_rules(visit)
    return answer


async def _add_rule(visit: Visit, _: Fields) -> Answer:
    return await changes.add_rule(visit, await read_object(visit.exchange))


async def _remove_rule(visit: Visit, query: Fields) -> None:
    await changes.remove_rule(visit, query["id"])


async def _preview(visit: Visit, _: Fields) -> Answer:
    return await changes.preview_adding(visit, await read_object(visit.exchange))


async def _keys(visit: Visit, query: Fields) -> Answer:
    user = query.get("user", visit.me.name)
    return {"keys": await changes.list_keys(visit, None if user == "*" else user)}


async def _make_key(visit: Visit, _: Fields) -> Answer:
    body = await read_as(visit.exchange, _NewKey)
    paths, allow = _listed("paths", body.paths), _listed("allow", body.allow)
    request = KeyRequest.parse(paths, allow, body.expires, body.label, link=body.link)
    return await changes.make_key(visit, request)


def _listed(name: str, value: list[str] | str | None) -> list[str]:
    """An empty list is refused: it reads as nothing, and the default is everything."""
    if value == []:
        raise Mistake(f"`{name}` is empty", "leave it out to get the default")
    return [value] if isinstance(value, str) else value or []


async def _revoke_key(visit: Visit, query: Fields) -> None:
    await changes.revoke_key(visit, query["id"])


async def _visibility(visit: Visit, query: Fields) -> Answer:
    return await changes.visibility(visit, path_of(query.get("path")))


async def _set_visibility(visit: Visit, _: Fields) -> None:
    body = await read_as(visit.exchange, _Mark)
    await changes.set_visibility(visit, path_of(body.path), body.visibility)


async def _status(visit: Visit, _: Fields) -> Answer:
    return await health.status(visit)


async def _refusals(visit: Visit, query: Fields) -> Answer:
    limit = count_of(query, "limit", default=100, most=KEPT)
    return {"refusals": await health.refusals(visit, query.get("q", ""), limit)}


async def _description(visit: Visit, _: Fields) -> Answer:
    return await visit.analyse(_document)


@cache
def _document() -> Answer:
    return dict(yaml.safe_load((files("gateway.console") / "openapi.yaml").read_bytes()))


OPERATIONS: dict[str, dict[str, Operation]] = {
    "/me": {"GET": Operation(_me)},
    "/explain": {"GET": Operation(_explain, ("path", *questions.SUPPOSITIONS))},
    "/who-can": {"GET": Operation(_who_can, ("path",))},
    "/rules": {"GET": Operation(_rules, ("path",)), "POST": Operation(_add_rule, status=201)},
    "/rules/{id}": {"DELETE": Operation(_remove_rule, status=204)},
    "/preview": {"POST": Operation(_preview)},
    "/keys": {"GET": Operation(_keys, ("user",)), "POST": Operation(_make_key, status=201)},
    "/keys/{id}": {"DELETE": Operation(_revoke_key, status=204)},
    "/visibility": {
        "GET": Operation(_visibility, ("path",)),
        "PUT": Operation(_set_visibility, status=204),
    },
    "/status": {"GET": Operation(_status)},
    "/refusals": {"GET": Operation(_refusals, ("q", "limit"))},
    "/openapi.json": {"GET": Operation(_description)},
}


async def serve(visit: Visit, route: Segments) -> web.StreamResponse:
    exchange = visit.exchange
    name, *ids = route or ("",)
    methods = OPERATIONS.get(f"/{name}" + "/{id}" * len(ids))
    if methods is None:
        raise Refusal(Reason.NOT_FOUND, "The API has no such address. See openapi.json.")
    operation = methods.get("GET" if exchange.record.method == "HEAD" else exchange.record.method)
    if operation is None:
        raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": ", ".join(methods)})
    query = dict(read_query(exchange, operation.parameters))
    if ids:
        query["id"] = ids[0]
    answer = await operation.serve(visit, query)
    visit.note_allowed()
    if answer is None:
        return await send(exchange, operation.status, own_headers(), b"")
    return await send(exchange, operation.status, own_headers("application/json"), as_json(answer))
