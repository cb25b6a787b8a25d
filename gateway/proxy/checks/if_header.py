"""The If header (RFC 4918 10.4), which may name other resources than the request's.

Whoever keeps the locks evaluates it: the gateway, or else the backend.
"""

from collections.abc import Sequence
from contextlib import suppress

from gateway.dav.headers import IfClause, conditions_in, is_own, parse_if, write_if
from gateway.dav.locks import Lock
from gateway.dav.methods import READS
from gateway.dav.names import LOOKUP
from gateway.paths import RESERVED, Segments, Target, show, within
from gateway.policy.permissions import LIST
from gateway.proxy.checks.ancestors import check_ancestors
from gateway.proxy.checks.existence import refuse_if_missing
from gateway.proxy.checks.spelling import check_spelling
from gateway.proxy.request import RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.mount import Mount
from gateway.upstream.probes import Kind, is_missing
from gateway.upstream.survey import keep_current
from gateway.upstream.versions import Seen, see
from gateway.urls import UNMAPPED

# Each may cost questions to the backend. A client names every lock in a folder that it moves.
_RESOURCES = 256
_NOT_HERE = (Reason.UNSAFE_NAME, Reason.NOT_FOUND, Reason.RESERVED_NAME)
_ELSEWHERE = Target((RESERVED,))  # stands for any URL that is no file of the caller's


async def if_header(request: RoutedRequest) -> str:
    """The If header as a line for the backend, with its resources mapped; or nothing.

    For a read, one that is the gateway's is evaluated here. For a write, `Conditions` does that.
    """
    if "If" not in request.headers:
        return ""
    try:
        if not _is_ours(request):
            return f"If: {await _mapped(request)}\r\n"
        if request.method in READS:
            await request.services.store.locks.catch_up()
            await check_if(request, ())
        return ""
    except Refusal:
        if request.method in READS:
            await refuse_if_missing(request)
        raise


def backend_tokens(request: RoutedRequest, mount: Mount, path: Segments) -> str:
    """An If header for a request of our own, with the caller's tokens for the backend's locks."""
    lists = [
        f"<{mount.url(lock.path, lock.is_folder)}> (<{lock.token}>)"
        for lock in submitted_locks(request)
        if lock.at_backend and within(lock.path, mount.path)
        if lock.lies_in(path) or lock.covers(path[:-1])
    ]
    return f"If: {' '.join(lists)}\r\n" if lists else ""


def _clauses(request: RoutedRequest) -> list[IfClause]:
    value = request.header("If")
    clauses = [] if value is None else parse_if(value)
    if len({clause.resource for clause in clauses}) > _RESOURCES:
        raise Refusal(Reason.BAD_HEADER, f"The If header may name at most {_RESOURCES} resources.")
    if request.urls == UNMAPPED:
        return clauses
    return [c._replace(resource=c.resource and _canonical(request, c.resource)) for c in clauses]


def _canonical(request: RoutedRequest, url: Target) -> Target:
    target = request.urls.below_base(url)
    return (target and request.urls.canonical(target)) or _ELSEWHERE


def named_tokens(request: RoutedRequest) -> list[str]:
    """To name a token anywhere in the header is to submit it (RFC 4918 10.4.1)."""
    conditions = (each for clause in _clauses(request) for each in conditions_in(clause))
    return [*dict.fromkeys(each.value for each in conditions if not each.is_tag)]


def named_locks(request: RoutedRequest) -> list[Lock]:
    return list(filter(None, map(request.services.store.locks.get, named_tokens(request))))


def submitted_locks(request: RoutedRequest) -> list[Lock]:
    """A token is no secret, so it counts only for the lock's holder (RFC 4918 6.4)."""
    return [lock for lock in named_locks(request) if lock.holder == request.lock_holder]


def _is_ours(request: RoutedRequest) -> bool:
    own_locks = any(not lock.at_backend for lock in named_locks(request))
    return own_locks or request.backend.mount.profile.supplied.locks or request.spans_backends


async def check_if(
    request: RoutedRequest, touched: Sequence[Segments], *, refusing: bool = False
) -> None:
    """Refuse unless it holds, or is the backend's to evaluate. With `refusing`, the request will
    not reach the backend anyway, and a false header comes first (RFC 4918 10.4.1)."""
    if not (refusing or _is_ours(request)):
        return
    here: dict[Target, bool] = {}
    versions: dict[Segments, Seen] = {}
    for clause in _clauses(request):
        if clause.resource is not None:
            if clause.resource not in here:
                here[clause.resource] = await _is_here(request, clause.resource, anywhere=True)
            if not here[clause.resource]:
                continue
        if await _holds(request, clause, touched, versions):
            return
    raise Refusal(Reason.PRECONDITION_FAILED, "The condition in If is not met.")


async def _holds(
    request: RoutedRequest,
    clause: IfClause,
    touched: Sequence[Segments],
    versions: dict[Segments, Seen],
) -> bool:
    """Clients leave the tag out for the lock of a destination, a parent or a member too."""
    path = (clause.resource or request.target).path
    for negated, is_tag, value in conditions_in(clause):
        if is_tag:
            if path not in versions:
                versions[path] = await version_of(request, path)
            version = versions[path].version
            found = version is not None and value != "*" and version.matches(value, weak=True)
        elif (lock := request.services.store.locks.get(value)) is None:
            found = False
        else:
            meant = [each for each in touched if clause.resource is None or each == path]
            found = lock.covers(path) or any(
                lock.covers(each) or lock.covers(each[:-1]) or lock.lies_in(each) for each in meant
            )
        if found == negated:
            return False
    return True


async def version_of(request: RoutedRequest, path: Segments) -> Seen:
    """With the time that a client set, if the store can tell."""
    seen, properties = await see(request.backend_at(path), path), request.services.store.properties
    if seen.kind is not Kind.MISSING and seen.version is not None and properties.in_use:
        with suppress(Refusal):
            stored = await properties.set_time(path, request.access.spelling(path))
            if stored is not None and stored.stands(seen.version.modified, seen.version.size):
                return seen._replace(version=seen.version._replace(set_time=stored.seconds))
    return seen


async def _mapped(request: RoutedRequest) -> str:
    """A list about a resource that is not here counts as false, so it is left out."""
    clauses = _clauses(request)
    resources = {clause.resource for clause in clauses if clause.resource is not None}
    absent = {resource for resource in resources if not await _is_here(request, resource)}
    clauses = [clause for clause in clauses if clause.resource not in absent]
    if not clauses:
        message = "The If header names a resource that is not here."
        raise Refusal(Reason.PRECONDITION_FAILED, message, detail=show(min(absent).path))
    own = {resource.path for resource in resources - absent} == {request.target.path}
    if own and request.dialect.misreads_if_tags:  # no tag means the same (RFC 4918 10.4.2)
        clauses = [clause._replace(resource=None) for clause in clauses]

    def url(resource: Target) -> str:
        return request.backend_at(resource.path).mount.url(resource.path, resource.slash)

    return write_if(clauses, url)


async def _is_here(request: RoutedRequest, resource: Target, *, anywhere: bool = False) -> bool:
    """A condition on a hidden resource would reveal its ETag. A missing one must fare alike."""
    mount = request.services.mounts.find(resource.path)
    if mount is None or not (anywhere or mount.shares_backend(request.backend.mount)):
        return False
    if resource == _ELSEWHERE or not is_own(resource.authority, request.client.host):
        return False
    if any(within(path, resource.path) for path in request.paths):
        return True
    backend = request.backend.to(mount)
    await keep_current(backend)
    try:
        await check_spelling(request, backend, resource.path, LOOKUP)
        if not (await request.access.verdict(resource.path, LIST)).visible:
            return False
        await check_ancestors(request, resource.path, LIST, backend)
    except Refusal as refusal:
        if refusal.reason not in _NOT_HERE:
            raise
        return False
    return not await is_missing(backend, resource.path)
