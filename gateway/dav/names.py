"""Names for which a backend would touch another path than the one that was checked."""

import re

from gateway.dav.dialects import Dialect
from gateway.paths import Segments
from gateway.refusals import Reason, Refusal

_WINDOWS_ALIAS = re.compile(
    r"""
    [. ]$                                           # dropped by Win32
    | :                                             # a stream, or a drive
    | [<>"*?]                                       # wildcards to the file system
    | ^(?=[^.]{1,8}(?:\.[^.]{1,3})?$)[^.]*~\d+(?:\.|$)   # an 8.3 short name
    | ^(?:con|prn|aux|nul|com\d|lpt\d)\ *(?:\.|$)   # a device
    """,
    re.VERBOSE | re.IGNORECASE,
)


def check_names(names: Segments, dialect: Dialect) -> None:
    if dialect.windows_names and any(map(_WINDOWS_ALIAS.search, names)):
        raise Refusal(
            Reason.UNSAFE_NAME,
            'A name here may not end in a dot or a space, hold : < > " * or ?, or look like a '
            "Windows short name or device.",
            detail="if the backend does not run on Windows, set the mount's `names: posix`",
        )
    if dialect.rewrites and any(re.search(dialect.rewrites, name) for name in names):
        raise Refusal(Reason.UNSAFE_NAME, "The file server would change this name.")


def check_destination(names: Segments, dialect: Dialect) -> None:
    check_names(names, dialect)
    if dialect.cuts_destination and names and (";" in names[-1] or any("?" in n for n in names)):
        message = "The file server cannot copy or move to a name that holds ? or ;."
        raise Refusal(Reason.UNSAFE_NAME, message)
