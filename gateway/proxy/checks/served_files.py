"""Spares a download the question whether its path is a folder.

An answer is trusted once it has come twice, and each time the backend has said that its path is a
file: once could be a folder's, made between the two requests. A later answer with the same
validators, length and type is that file again. After any other, the question is asked.
"""

from aiohttp import hdrs

from gateway.paths import Segments
from gateway.proxy.request import RoutedRequest
from gateway.upstream.pool import Reply

_DESCRIPTION = (hdrs.ETAG, hdrs.LAST_MODIFIED, hdrs.CONTENT_LENGTH, hdrs.CONTENT_TYPE)
_LONGEST = 512  # characters of a path


def was_file(request: RoutedRequest, path: Segments) -> bool:
    """An If header is judged before there is an answer to confirm this."""
    served = request.backend.mount.served_files.get(path)
    return served is not None and served[1] and "If" not in request.http.headers


def is_same(request: RoutedRequest, path: Segments, reply: Reply) -> bool:
    served = request.backend.mount.served_files
    if not (same := served.get(path) == (_fingerprint(reply), True)):
        served.pop(path, None)
    return same


def remember(request: RoutedRequest, path: Segments, reply: Reply) -> None:
    """A date alone may also be that of a folder's listing."""
    headers = reply.headers
    sized = reply.status == 200 and hdrs.LAST_MODIFIED in headers and hdrs.CONTENT_LENGTH in headers
    distinct = sized or (reply.status in (200, 206, 304) and hdrs.ETAG in headers)
    if distinct and hdrs.CONTENT_LOCATION not in headers and sum(map(len, path)) <= _LONGEST:
        served, fingerprint = request.backend.mount.served_files, _fingerprint(reply)
        before = served.get(path)
        served.keep(path, (fingerprint, before is not None and before[0] == fingerprint))


def _fingerprint(reply: Reply) -> int:
    return hash((reply.status, *map(reply.headers.get, _DESCRIPTION)))
