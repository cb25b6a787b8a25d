"""Apache answers a request for a type map with the file that the map names, in any folder.

Debian turns that on for `.var`, so an upload could read any file. The answer need not say which
file it is, but its ETag joins those of both files with a semicolon. With `FileETag None` nothing
tells, so no file with such a name is served.
"""

import re

from aiohttp import hdrs

from gateway.dav.traits import Trait
from gateway.paths import Segments
from gateway.refusals import Reason, Refusal
from gateway.upstream.mount import Mount
from gateway.upstream.pool import Reply

# A name's leading dots start no suffix, so Flatpak's `.var` folder is no map.
_IS_MAP = re.compile(r"[^/.]\.+var(?:[./]|$)", re.IGNORECASE).search


class TypeMap(Refusal):
    def __init__(self) -> None:
        super().__init__(
            Reason.UNFILTERABLE,
            "The file server may answer this with another file.",
            detail="the backend runs this file as a type map, or sends no ETag to show that it "
            "does not: add `RemoveHandler .var` to Apache's site, and remove `FileETag None`",
        )


def may_be_mapped(mount: Mount, folder: Segments) -> bool:
    """Whether a listing at this path may be that of a folder which a map names. With MultiViews,
    a map also answers to its name without the suffix."""
    profile = mount.profile
    if not (profile.dialect.names_variants and profile.dav):
        return False
    inner = "/".join(folder[len(mount.path) :])
    return bool(inner and (_IS_MAP(inner) or Trait.ADDS_SUFFIXES in profile.possible))


def refuse_type_map(path: Segments, slash: bool, reply: Reply) -> None:
    """For an answer of Apache's. One that names its variant is left to the caller to judge."""
    if reply.status not in (200, 206, 304) or not path:
        return
    tag = reply.headers.get(hdrs.ETAG, "")
    if _IS_MAP("/".join(path)) and not slash:
        mapped = not tag or ";" in tag
    else:
        mapped = ";" in tag and hdrs.CONTENT_LOCATION not in reply.headers
    if mapped:
        reply.close()
        raise TypeMap
