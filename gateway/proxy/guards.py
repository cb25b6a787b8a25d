"""Checks that the path which was judged is the one that the backend will touch."""

from gateway.dav.headers import is_own, parse_if, write_if
from gateway.paths import Segments, Target, show, within
from gateway.policy.permissions import LIST
from gateway.proxy.exchange import Exchange
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind, kind_of


async def check_ancestors(exchange: Exchange, path: Segments, needs: int) -> None:
    """Where /file/x means /file, a grant on the first must not open the second.

    Once an ancestor turns out to be a folder, all above it are.
    """
    if not exchange.dialect.extra_path:
        return
    access = exchange.access
    for length in range(len(path) - 1, len(exchange.errand.mount.path), -1):
        ancestor = path[:length]
        decision = access.view.decide(ancestor)
        held = decision.allowed & ~decision.varies
        if access.scope is not None:
            held &= access.scope.permissions(ancestor)
        if needs & ~held:
            kind = await kind_of(exchange.errand, ancestor)
            if kind is Kind.FILE:
                exchange.record.detail = f"{show(ancestor)} is a file"
                raise access.missing(path)
            if kind is Kind.FOLDER:
                return


async def if_header(exchange: Exchange) -> str:
    """The If header as a line for the backend, with its resources mapped; or nothing."""
    value = exchange.header("If")
    if value is None:
        return ""
    clauses = parse_if(value)
    resources = {clause.resource for clause in clauses if clause.resource is not None}
    for resource in resources:
        if not await _may_test(exchange, resource):
            message = "The If header names a resource that is not here."
            raise Refusal(Reason.PRECONDITION_FAILED, message, detail=show(resource.path))
    own = {resource.path for resource in resources} == {exchange.target.path}
    if own and exchange.dialect.misreads_if_tags:  # no tag means the same (RFC 4918 10.4.2)
        clauses = [clause._replace(resource=None) for clause in clauses]

    def url(resource: Target) -> str:
        mount = exchange.services.mounts.find(resource.path)
        assert mount is not None
        return mount.url(resource.path, resource.slash)

    return f"If: {write_if(clauses, url)}\r\n"


async def _may_test(exchange: Exchange, resource: Target) -> bool:
    """A condition on a hidden resource would reveal its ETag, or that it exists."""
    mount = exchange.services.mounts.find(resource.path)
    if mount is None or not mount.shares_backend(exchange.errand.mount):
        return False
    if not is_own(resource.authority, exchange.client.host):
        return False
    if any(within(path, resource.path) for path in exchange.paths):
        return True
    return (await exchange.access.verdict(resource.path, LIST)).visible
