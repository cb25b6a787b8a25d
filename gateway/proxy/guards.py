"""Checks that the path which was judged is the one that the backend will touch."""

from gateway.dav.headers import is_own, parse_if, write_if
from gateway.dav.methods import READS
from gateway.paths import Segments, Target, show, within
from gateway.policy.permissions import LIST
from gateway.proxy.access import FOLDER_SIDECAR, SIDECAR
from gateway.proxy.exchange import Exchange
from gateway.refusals import Reason, Refusal
from gateway.upstream.errand import Errand
from gateway.upstream.probes import Kind, is_missing, kind_of


async def check_ancestors(
    exchange: Exchange, path: Segments, needs: int, errand: Errand | None = None
) -> None:
    """Where /file/x means /file, a grant on the first must not open the second.

    Once an ancestor turns out to be a folder, all above it are. `errand` is for a path on
    another mount than the request's.
    """
    access, errand = exchange.access, errand or exchange.errand
    if not errand.mount.profile.dialect.extra_path:
        return
    for length in range(len(path) - 1, len(errand.mount.path), -1):
        ancestor = path[:length]
        decision = access.view.decide(ancestor)
        held = decision.allowed & ~decision.varies
        if access.scope is not None:
            held &= access.scope.permissions(ancestor)
        # More than the policy's decision stands between a caller and a sidecar.
        sidecar = ancestor[-1].startswith(SIDECAR) or ancestor[-1].lower() == FOLDER_SIDECAR
        if sidecar or needs & ~held:
            kind = await kind_of(errand, ancestor)
            if kind is Kind.FILE:
                exchange.record.detail = f"{show(ancestor)} is a file"
                raise access.missing(path)
            if kind is Kind.FOLDER:
                return


async def refuse_if_missing(exchange: Exchange) -> None:
    """Comes before any answer to a read that a hidden path would not get."""
    path = exchange.target.path
    if not exchange.services.mounts.below(path) and await is_missing(exchange.errand, path):
        raise exchange.access.missing(path)


async def if_header(exchange: Exchange) -> str:
    """The If header as a line for the backend, with its resources mapped; or nothing."""
    try:
        value = exchange.header("If")
        return "" if value is None else f"If: {await _mapped(exchange, value)}\r\n"
    except Refusal:
        if exchange.record.method in READS:
            await refuse_if_missing(exchange)
        raise


async def _mapped(exchange: Exchange, value: str) -> str:
    """A list about a resource that is not here counts as false, so it is left out."""
    clauses = parse_if(value)
    resources = {clause.resource for clause in clauses if clause.resource is not None}
    absent = {resource for resource in resources if not await _is_here(exchange, resource)}
    clauses = [clause for clause in clauses if clause.resource not in absent]
    if not clauses:
        message = "The If header names a resource that is not here."
        raise Refusal(Reason.PRECONDITION_FAILED, message, detail=show(min(absent).path))
    own = {resource.path for resource in resources - absent} == {exchange.target.path}
    if own and exchange.dialect.misreads_if_tags:  # no tag means the same (RFC 4918 10.4.2)
        clauses = [clause._replace(resource=None) for clause in clauses]

    def url(resource: Target) -> str:
        mount = exchange.services.mounts.find(resource.path)
        assert mount is not None
        return mount.url(resource.path, resource.slash)

    return write_if(clauses, url)


async def _is_here(exchange: Exchange, resource: Target) -> bool:
    """A condition on a hidden resource would reveal its ETag. A missing one must fare alike."""
    mount = exchange.services.mounts.find(resource.path)
    if mount is None or not mount.shares_backend(exchange.errand.mount):
        return False
    if not is_own(resource.authority, exchange.client.host):
        return False
    if any(within(path, resource.path) for path in exchange.paths):
        return True
    if not (await exchange.access.verdict(resource.path, LIST)).visible:
        return False
    return not await is_missing(exchange.errand.to(mount), resource.path)
