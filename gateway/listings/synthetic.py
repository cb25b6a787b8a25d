"""DAV answers for folders that no backend has: those above mounts, and mount points."""

from collections.abc import Iterable

from gateway.listings.xmltext import DECLARATION, as_text
from gateway.paths import Segments, encode


def collection(path: Segments) -> bytes:
    """One `response` element. It declares its namespace, so it fits in any multistatus."""
    return (
        f'<D:response xmlns:D="DAV:"><D:href>{encode(path, slash=True)}</D:href>'
        "<D:propstat><D:prop>"
        f"<D:displayname>{as_text(path[-1]) if path else ''}</D:displayname>"
        "<D:resourcetype><D:collection/></D:resourcetype>"
        "<D:lockdiscovery/><D:supportedlock/>"
        "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
    ).encode()


def multistatus(responses: Iterable[bytes]) -> bytes:
    opening = f'{DECLARATION}<D:multistatus xmlns:D="DAV:">'.encode()
    return b"".join((opening, *responses, b"</D:multistatus>"))
