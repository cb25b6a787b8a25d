"""The way in for callers who have a root: from the paths that they see to canonical ones."""

from contextlib import suppress
from dataclasses import replace

from multidict import CIMultiDictProxy

from gateway.identity.model import Identity
from gateway.identity.users import AccountEnded
from gateway.paths import MAX_DEPTH, RESERVED, show
from gateway.policy import Policy
from gateway.proxy.request import ParsedRequest
from gateway.refusals import Reason, Refusal
from gateway.urls import SHARED, UrlMap


async def identify_among_roots(request: ParsedRequest, headers: CIMultiDictProxy[str]) -> Identity:
    """A link counts under its own address. Under its full path it counts only if neither its maker
    nor the browser has a root, or an upload to one's own folder could land in the link's."""
    path, client = request.target.path, request.client
    identify, root = request.services.authenticator.identify, request.services.policies.current.root
    try:
        identity = await identify(headers, client, path)
    except AccountEnded as ended:
        with suppress(Refusal):  # for the full paths in the audit record
            with_root(request, request.services.policies.current, ended.identity)
        raise
    if path[:2] == SHARED:
        if identity.key is None or path[2:3] != (identity.key.id,):
            message = "This link is not open in this browser. Open the link again."
            raise Refusal(Reason.BAD_KEY, message, detail="the link was not opened", status=403)
    elif identity.by_link:
        own = await identify(headers, client)
        if root(own.caller) or root(identity.caller):
            return own
    return identity


def with_root(request: ParsedRequest, policy: Policy, identity: Identity) -> ParsedRequest:
    target, destination, record = request.target, request.destination, request.record
    link = target.path[:3] if target.path[:2] == SHARED else ()
    root = policy.root(identity.caller) if policy.roots else ()
    urls = UrlMap(request.urls.base, root, link)
    if target.path[:1] == (RESERVED,) and not link:
        return replace(request, urls=urls)
    if (found := urls.canonical(target)) is None:
        raise Refusal(Reason.NOT_FOUND)
    if found.path == root and request.method not in ("GET", "HEAD"):  # these are redirected
        found = found._replace(slash=True)
    if len(found.path) > MAX_DEPTH:
        raise Refusal(Reason.BAD_TARGET, "The path is too deep.")
    record.path = show(found.path)
    if destination is not None:
        destination = urls.canonical(destination)
        if destination is None or len(destination.path) > MAX_DEPTH:
            raise Refusal(Reason.BAD_DESTINATION, "Nothing can be copied or moved to that path.")
        record.destination = show(destination.path)
    return replace(request, target=found, destination=destination, urls=urls)
