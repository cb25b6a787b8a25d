"""What is at the request's path, asked of the backend only where the answer matters."""

from gateway.paths import Segments, Target, composed
from gateway.proxy.request import AuthenticatedRequest, RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import list_folder
from gateway.upstream.probes import Kind, is_missing, kind_of
from gateway.upstream.session import BackendSession


async def refuse_if_missing(request: RoutedRequest) -> None:
    """Comes before any answer to a read that a hidden path would not get."""
    path = request.target.path
    if not request.services.mounts.below(path) and await is_missing(request.backend, path):
        raise request.access.missing(path)


async def is_listed(
    request: AuthenticatedRequest, backend: BackendSession, path: Segments
) -> bool | None:
    """Whether its folder lists `path` as it is spelled. None if a listing cannot tell."""
    children = await list_folder(backend, path[:-1], request.services.settings.limits.index_size)
    if children is None:
        return None
    if composed(path[-1:])[0] in composed(tuple(child.name for child in children)):
        return True
    return None if backend.mount.profile.may_omit_dotfiles and path[-1].startswith(".") else False


async def source_kind(request: RoutedRequest, ask: bool) -> Kind | None:
    """None if neither the verdict nor the handling depends on it."""
    if not ask and not request.dialect.folder_slash:
        return None
    kind = await kind_of(request.backend, request.target.path)
    if kind is Kind.MISSING:
        raise Refusal(Reason.NOT_FOUND)
    return kind


def needs_slash(target: Target, kind: Kind | None) -> bool:
    return target.slash if kind is None else kind is Kind.FOLDER
