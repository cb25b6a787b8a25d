"""The JSON API. openapi.yaml describes it, and a test holds the two together."""

from collections.abc import Awaitable, Callable
from functools import cache
from importlib.resources import files
from typing import Any, NamedTuple

import yaml
from aiohttp import web

from gateway.console import changes, health, locks, questions, reach
from gateway.console.inputs import Body, Fields, count_of, read_as, read_object, read_query
from gateway.console.request import ConsoleRequest
from gateway.identity.access_keys import KeyRequest
from gateway.paths import Segments
from gateway.problems import Mistake
from gateway.proxy.transfer.own_responses import own_headers
from gateway.refusals import Reason, Refusal
from gateway.store.recent_refusals import KEPT
from gateway.telemetry.lines import as_json

Answer = dict[str, Any]


class _KeyBody(Body):
    paths: list[str] | str | None = None
    allow: list[str] | str | None = None
    expires: str | None = None
    label: str = ""
    link: bool = False
    password: str | None = None


class _Mark(Body):
    path: str
    visibility: str


class Operation(NamedTuple):
    """`serve` is given the query's `parameters`, and the path's `id` if it has one."""

    serve: Callable[[ConsoleRequest, Fields], Awaitable[Answer | None]]
    parameters: tuple[str, ...] = ()
    status: int = 200


async def _me(request: ConsoleRequest, _: Fields) -> Answer:
    return await reach.me(request)


async def _explain(request: ConsoleRequest, query: Fields) -> Answer:
    return await questions.explain(request, request.path_of(query.get("path")), query)


async def _who_can(request: ConsoleRequest, query: Fields) -> Answer:
    return await questions.who_can(request, request.path_of(query.get("path")))


async def _rules(request: ConsoleRequest, query: Fields) -> Answer:
    folder = request.path_of(query["path"]) if "path" in query else None
    answer = {"rules": await changes.runtime_rules(request, folder)}
    if query.get("stale", "false") != "false":
        answer["rules"] = [
            r for r in await changes.with_staleness(request, answer["rules"]) if "stale" in r
        ]
    if request.admin and folder is None:
        answer["file_rules"] = changes.file_rules(request)
    return answer


async def _add_rule(request: ConsoleRequest, _: Fields) -> Answer:
    return await changes.add_rule(request, await read_object(request))


async def _remove_rule(request: ConsoleRequest, query: Fields) -> None:
    await changes.remove_rule(request, query["id"])


async def _preview(request: ConsoleRequest, _: Fields) -> Answer:
    return await changes.preview_adding(request, await read_object(request))


async def _keys(request: ConsoleRequest, query: Fields) -> Answer:
    user = query.get("user", request.me.name)
    return {"keys": await changes.list_keys(request, None if user == "*" else user)}


async def _make_key(request: ConsoleRequest, _: Fields) -> Answer:
    body = await read_as(request, _KeyBody)
    paths, allow = _listed("paths", body.paths), _listed("allow", body.allow)
    wanted = KeyRequest.parse(
        paths, allow, body.expires, body.label, link=body.link, password=body.password
    )
    return await changes.make_key(request, wanted)


def _listed(name: str, value: list[str] | str | None) -> list[str]:
    """An empty list is refused: it reads as nothing, and the default is everything."""
    if value == []:
        raise Mistake(f"`{name}` is empty", "leave it out to get the default")
    return [value] if isinstance(value, str) else value or []


async def _revoke_key(request: ConsoleRequest, query: Fields) -> None:
    await changes.revoke_key(request, query["id"])


async def _visibility(request: ConsoleRequest, query: Fields) -> Answer:
    return await changes.visibility(request, request.path_of(query.get("path")))


async def _set_visibility(request: ConsoleRequest, _: Fields) -> None:
    body = await read_as(request, _Mark)
    await changes.set_visibility(request, request.path_of(body.path), body.visibility)


async def _break_lock(request: ConsoleRequest, query: Fields) -> None:
    await locks.break_lock(request, query["id"])


async def _status(request: ConsoleRequest, _: Fields) -> Answer:
    return await health.status(request)


async def _refusals(request: ConsoleRequest, query: Fields) -> Answer:
    limit = count_of(query, "limit", default=100, most=KEPT)
    return {"refusals": await health.refusals(request, query.get("q", ""), limit)}


async def _description(request: ConsoleRequest, _: Fields) -> Answer:
    document = await request.analyse(lambda _: _document())
    return document | {"servers": [{"url": request.urls.own("api")}]}


@cache
def _document() -> Answer:
    return dict(yaml.safe_load((files("gateway.console") / "openapi.yaml").read_bytes()))


OPERATIONS: dict[str, dict[str, Operation]] = {
    "/me": {"GET": Operation(_me)},
    "/explain": {"GET": Operation(_explain, ("path", *questions.SUPPOSITIONS))},
    "/who-can": {"GET": Operation(_who_can, ("path",))},
    "/rules": {
        "GET": Operation(_rules, ("path", "stale")),
        "POST": Operation(_add_rule, status=201),
    },
    "/rules/{id}": {"DELETE": Operation(_remove_rule, status=204)},
    "/preview": {"POST": Operation(_preview)},
    "/keys": {"GET": Operation(_keys, ("user",)), "POST": Operation(_make_key, status=201)},
    "/keys/{id}": {"DELETE": Operation(_revoke_key, status=204)},
    "/visibility": {
        "GET": Operation(_visibility, ("path",)),
        "PUT": Operation(_set_visibility, status=204),
    },
    "/locks": {"GET": Operation(locks.list_locks, ("path", "user", "limit", "page"))},
    "/locks/{id}": {"DELETE": Operation(_break_lock, status=204)},
    "/status": {"GET": Operation(_status)},
    "/refusals": {"GET": Operation(_refusals, ("q", "limit"))},
    "/openapi.json": {"GET": Operation(_description)},
}


async def serve(request: ConsoleRequest, route: Segments) -> web.StreamResponse:
    name, *ids = route or ("",)
    methods = OPERATIONS.get(f"/{name}" + "/{id}" * len(ids))
    if methods is None:
        raise Refusal(Reason.NOT_FOUND, "The API has no such address. See openapi.json.")
    operation = methods.get("GET" if request.method == "HEAD" else request.method)
    if operation is None:
        raise Refusal(Reason.METHOD_NOT_ALLOWED, headers={"Allow": ", ".join(methods)})
    query = dict(read_query(request, operation.parameters))
    if ids:
        query["id"] = ids[0]
    answer = await operation.serve(request, query)
    request.note_allowed()
    if answer is None:
        return await request.response.send(operation.status, own_headers(), b"")
    return await request.response.send(
        operation.status, own_headers("application/json"), as_json(answer)
    )
