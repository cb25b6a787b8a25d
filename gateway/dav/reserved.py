"""The names that the gateway keeps for itself on a backend. No client can list or reach them.

They are reserved in every folder, since one mount's root may lie inside another's.
"""

import re
import secrets

from gateway.paths import Segments, fold

TRASH = ".davgate-trash"
STAGING = ".davgate-part-"  # starts the name of a copy that is not whole yet

_is_reserved = re.compile(f"{re.escape(TRASH)}$|{re.escape(STAGING)}").match


def is_reserved(name: str) -> bool:
    return name[:1] == "." and _is_reserved(fold(name)) is not None


def holds_reserved(path: Segments) -> bool:
    return any(map(is_reserved, path))


def staging_beside(path: Segments) -> Segments:
    return (*path[:-1], STAGING + secrets.token_hex(8))
