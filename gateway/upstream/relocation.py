"""The gateway's own COPY, MOVE and DELETE on one backend, as every server takes them."""

from gateway.paths import Segments
from gateway.upstream.pool import Reply
from gateway.upstream.session import READABLE, BackendSession

# The server, or the one behind this proxy, may still be at work.
MAY_YET_HAPPEN = frozenset({202, 502, 503, 504})


def succeeded(reply: Reply) -> bool:
    return reply.status in (200, 201, 204)


async def relocate(
    backend: BackendSession,
    method: str,
    source: Segments,
    target: Segments,
    *,
    is_folder: bool,
    overwrite: bool = False,
    headers: str = "",
) -> Reply:
    """Both paths lie in the session's mount."""
    headers += f"{READABLE}Destination: {backend.mount.url(target, is_folder)}\r\n"
    headers += f"Depth: infinity\r\nOverwrite: {'T' if overwrite else 'F'}\r\n"
    return await backend.send(method, source, is_folder, headers)


async def remove(
    backend: BackendSession, path: Segments, *, is_folder: bool, headers: str = ""
) -> Reply:
    return await backend.send("DELETE", path, is_folder, READABLE + headers)


async def make_folder(backend: BackendSession, path: Segments, headers: str = "") -> Reply:
    return await backend.send("MKCOL", path, True, READABLE + headers)
