"""Reads that one of the gateway's own pages makes for its caller.

Invariant: each is judged and sent by the code that serves a client's request for that path, as the
same caller under the same policy. A page has no other way to a file's name or content.
"""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace

from aiohttp import hdrs, web
from multidict import CIMultiDict

from gateway.listings.model import Child
from gateway.paths import Segments, Target, show
from gateway.proxy.authorization.access import Access
from gateway.proxy.methods import folder_entries
from gateway.proxy.request import AuthenticatedRequest
from gateway.proxy.response import ResponseWriter
from gateway.proxy.routing import dispatch, prepare, route, serve_outside_mounts
from gateway.refusals import Reason, Refusal
from gateway.telemetry.record import Record


class Receiver:
    """Takes the place of a client. This one keeps the head, and no body."""

    def __init__(self) -> None:
        self.status = 0
        self.headers: Mapping[str, str] = {}

    async def begin(self, status: int, headers: Mapping[str, str]) -> None:
        self.status, self.headers = status, headers

    async def write(self, block: bytes | memoryview) -> bool:
        """False if it wants no more."""
        return False


class _Enough(Exception):
    pass


class _Writer(ResponseWriter):
    __slots__ = ("_receiver",)

    def __init__(self, http: web.BaseRequest, record: Record, receiver: Receiver) -> None:
        super().__init__(http, record, 0)
        self._receiver = receiver

    async def begin(self, status: int, headers: CIMultiDict[str]) -> web.StreamResponse:
        self._record.status = status
        self.streaming = web.StreamResponse(status=status)
        await self._receiver.begin(status, headers)
        return self.streaming

    async def write(self, block: bytes | memoryview) -> None:
        wants_more = await self._receiver.write(block)
        self._record.bytes_out += len(block)
        if not wants_more:
            raise _Enough


def access_for(request: AuthenticatedRequest, method: str, record: Record | None = None) -> Access:
    """The caller's rights in a request with this method, which a rule's condition may name."""
    access, services = request.access, request.services
    view = request.policy.view(access.identity.caller, request.context._replace(method=method))
    return services.access(view, access.identity, record or request.record, access.login)


def _at(request: AuthenticatedRequest, method: str, path: Segments) -> AuthenticatedRequest:
    """With a record of its own."""
    cause = request.record
    record = Record(time.time(), cause.request_id, method, cause.user, cause.key, cause.client_ip)
    me = request.access.identity
    record.policy = request.policy.revision
    record.groups, record.doubt = tuple(sorted(me.groups)), me.logged_doubt
    record.user_agent, record.protocol = cause.user_agent, cause.protocol
    record.path, record.unlocked = show(path), cause.unlocked
    access = access_for(request, method, record)
    return replace(request, record=record, target=Target(path), access=access)


async def list_folder(request: AuthenticatedRequest) -> list[Child] | None:
    """What a listing of the request's own path shows, which its record tells. None for a file."""
    request.record.action = "list"
    if (routed := route(request)) is None:
        return await folder_entries.entries(request)
    try:
        await prepare(routed)
        return await folder_entries.entries(routed)
    finally:
        request.record.backend_ms += routed.backend.seconds * 1000


async def list_below(request: AuthenticatedRequest, folder: Segments) -> list[Child] | None:
    """Like `list_folder`, for another path. It leaves no record, but adds to what was hidden."""
    inner = _at(request, "GET", folder)
    found = await list_folder(inner)
    request.record.hidden += inner.record.hidden
    request.record.backend_ms += inner.record.backend_ms
    return found


async def describe(request: AuthenticatedRequest, children: Sequence[Child]) -> list[Child]:
    """For entries that `list_folder` gave."""
    if (routed := route(request)) is None:
        return list(children)
    return await folder_entries.described(routed, children)


async def read(
    request: AuthenticatedRequest,
    method: str,
    path: Segments,
    receiver: Receiver,
    headers: Mapping[str, str] | None = None,
) -> None:
    """GET or HEAD of a file. It has an audit record of its own, with the page's request id."""
    sent = {hdrs.USER_AGENT: "davgate", hdrs.ACCEPT_ENCODING: "identity", **(headers or {})}
    http = request.http.clone(method=method, headers=sent)
    inner, started = _at(request, method, path), time.perf_counter()
    record = inner.record
    record.action = "download"
    try:
        writer = _Writer(http, record, receiver)
        await _answer(replace(inner, http=http, response=writer), receiver)
    except _Enough:
        pass
    except Refusal as refusal:
        record.note_refusal(refusal)
        record.status = record.status or refusal.status
        raise
    except BaseException:
        record.reason = Reason.INTERNAL_ERROR
        raise
    finally:
        record.duration_ms = (time.perf_counter() - started) * 1000
        request.record.backend_ms += record.backend_ms
        request.services.emit(record)


async def _answer(request: AuthenticatedRequest, receiver: Receiver) -> None:
    routed = route(request)
    response = await (dispatch(routed) if routed else serve_outside_mounts(request))
    if isinstance(response, web.Response):
        await receiver.begin(response.status, response.headers)
        if isinstance(response.body, bytes) and request.method == "GET":
            await receiver.write(response.body)
