"""DAV answers that no backend gives: for folders above mounts, and servers without WebDAV."""

from collections.abc import Iterable

from gateway.listings.elements import MULTISTATUS, Envelope
from gateway.listings.model import Child
from gateway.listings.xmltext import DECLARATION, as_text
from gateway.paths import Segments
from gateway.urls import UNMAPPED, UrlMap

ENVELOPE = Envelope(MULTISTATUS, '<D:multistatus xmlns:D="DAV:">', "</D:multistatus>")
OPENING, CLOSING = (DECLARATION + ENVELOPE.opening).encode(), ENVELOPE.closing.encode()
FINITE_DEPTH = b'<?xml version="1.0"?><error xmlns="DAV:"><propfind-finite-depth/></error>'


def collection(path: Segments, urls: UrlMap = UNMAPPED) -> bytes:
    """One `response` element. It declares its namespace, so it fits in any multistatus."""
    return (
        f'<D:response xmlns:D="DAV:"><D:href>{urls.href(path, slash=True)}</D:href>'
        "<D:propstat><D:prop>"
        f"<D:displayname>{as_text(urls.name(path))}</D:displayname>"
        "<D:resourcetype><D:collection/></D:resourcetype>"
        "<D:lockdiscovery/><D:supportedlock/>"
        "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
    ).encode()


def entry(path: Segments, child: Child, urls: UrlMap, *, only_names: bool = False) -> str:
    """A `response` for `ENVELOPE`, with every property that is known of `child`.

    With `only_names` the values will be dropped, so a file need not have been asked for them.
    """
    if only_names and not child.is_folder:
        child = child._replace(length=0, modified="-")
    values = (
        ("displayname", urls.name(path)),
        ("getcontentlength", "" if child.length is None else str(child.length)),
        ("getlastmodified", child.modified),
        ("getetag", child.etag),
    )
    known = "".join(f"<D:{name}>{as_text(text)}</D:{name}>" for name, text in values if text)
    return (
        f"<D:response><D:href>{urls.href(path, child.is_folder)}</D:href><D:propstat><D:prop>"
        f"<D:resourcetype>{'<D:collection/>' if child.is_folder else ''}</D:resourcetype>"
        f"{known}<D:lockdiscovery/><D:supportedlock/>"
        "</D:prop><D:status>HTTP/1.1 200 OK</D:status></D:propstat></D:response>"
    )


def multistatus(responses: Iterable[bytes]) -> bytes:
    return b"".join((OPENING, *responses, CLOSING))
