"""What else a path may lead to on its backend, and so must be allowed with it."""

import re
from functools import lru_cache
from typing import NamedTuple

from gateway.dav import names, property_files
from gateway.dav.traits import Trait
from gateway.paths import RESERVED, Segments
from gateway.upstream.mount import Mount
from gateway.upstream.mounts import Mounts

# Of the plain names, only these can hold old versions, trash or another file's properties.
_NOTABLE_WORD = re.compile("trash|versions|meta|uploads|webdav").search


class Readings(NamedTuple):
    others: list[Segments]
    # The folders whose old versions or trash lie at the path, under any of its readings.
    histories: list[Segments]


@lru_cache(maxsize=256)  # routing asks, and then each verdict
def is_ordinary(path: Segments) -> bool:
    """Whether the path means only itself on every backend. False in doubt."""
    text = "/".join(path)
    return names.is_plain(text) and not _NOTABLE_WORD(text.lower())


def readings_of(mounts: Mounts, path: Segments) -> Readings | None:
    """None if there are none. Raises Refusal if they cannot be judged."""
    mount = mounts.find(path)
    if mount is None:
        return None
    others = other_paths(mounts, mount, path, names.LOOKUP)
    if not mount.profile.dialect.known:
        others += [it for each in (path, *others) if (it := property_files.described_by(each))]
    roots = (mount.history_root(each) for each in (path, *others))
    histories = [root for root in roots if root is not None]
    return Readings(others, histories) if others or histories else None


def other_paths(
    mounts: Mounts, mount: Mount, path: Segments, use: frozenset[Trait]
) -> list[Segments]:
    """No rule speaks of what the backend holds where another mount covers it."""
    others = mount.readings(path, use)
    if any(mounts.find(other) is not mount or other[:1] == (RESERVED,) for other in others):
        causes = names.changing(path[len(mount.path) :], use & mount.profile.possible)
        raise names.unsafe_name("The file server may interpret this name as another one.", causes)
    return others
