"""Files in which servers keep the properties and locks of another file, beside it."""

import re

from gateway.paths import Segments

_SUFFIXES = r"\.(?:nephelemeta|webdav)"  # of Nephele and ASGI WebDAV

_ENDING = re.compile(rf"{_SUFFIXES}\Z", re.IGNORECASE).search
may_name_one = re.compile(_SUFFIXES, re.IGNORECASE).search


def described_by(path: Segments) -> Segments | None:
    """What `path` would be the property file of. With no name of its own, it is its folder's."""
    ending = _ENDING(path[-1]) if path else None
    if ending is None:
        return None
    name = path[-1][: ending.start()]
    return path[:-1] if name in ("", ".", "..") else (*path[:-1], name)
