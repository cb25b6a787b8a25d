"""What is at the request's path, asked of the backend only where the answer matters."""

from gateway.paths import Target
from gateway.proxy.request import RoutedRequest
from gateway.refusals import Reason, Refusal
from gateway.upstream.probes import Kind, is_missing, kind_of


async def refuse_if_missing(request: RoutedRequest) -> None:
    """Comes before any answer to a read that a hidden path would not get."""
    path = request.target.path
    if not request.services.mounts.below(path) and await is_missing(request.backend, path):
        raise request.access.missing(path)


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
