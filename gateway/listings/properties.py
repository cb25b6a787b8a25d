"""Which properties of a folder may be shown to a caller from whom it may hide something.

Servers compute counts, sizes, previews and even a README's text from what a folder holds, under
names of their own. So the properties that may stay are listed, not those that must go.
"""

from collections.abc import Callable
from typing import NamedTuple

from gateway.paths import Segments


def _in(namespace: str, names: str) -> frozenset[str]:
    return frozenset(f"{{{namespace}}}{name}" for name in names.split())


_OF_THE_FOLDER_ITSELF = (
    _in(
        "DAV:",
        """resourcetype displayname name href creationdate getlastmodified lastaccessed getetag
        getcontenttype getcontentlanguage contentclass lockdiscovery supportedlock source
        quota-available-bytes quota iscollection isfolder ishidden isreadonly isroot
        isstructureddocument owner group current-user-principal current-user-privilege-set
        supported-report-set supported-method-set supported-live-property-set""",
    )
    | _in(
        "urn:schemas-microsoft-com:",
        "Win32CreationTime Win32LastAccessTime Win32LastModifiedTime Win32FileAttributes",
    )
    | _in("http://apache.org/dav/props/", "executable")
    | _in("http://www.apple.com/webdav_fs/props/", "appledoubleheader")
    | _in("http://owncloud.org/ns", "id fileid permissions favorite owner-id owner-display-name")
)
# Some servers give these for a file too, or do not say that the resource is a folder.
_TOTALS = (
    _in(
        "DAV:",
        "childcount haschildren hassubs objectcount visiblecount quota-used-bytes quotaused",
    )
    | _in("http://owncloud.org/ns", "size")
    | _in("http://nextcloud.org/ns", "contained-file-count contained-folder-count rich-workspace")
)
# A backend's URL outside any href.
_NEVER = "{DAV:}parentname"


class Disclosure(NamedTuple):
    """`all_of(path)` says that nothing below it is hidden from the caller.

    `stored` says that the backend computes no property outside DAV:, so clients wrote those.
    """

    all_of: Callable[[Segments], bool]
    stored: bool

    def shows(self, name: str, path: Segments, *, folder: bool) -> bool:
        if name == _NEVER:
            return False
        harmless = not folder or name in _OF_THE_FOLDER_ITSELF
        written = self.stored and not name.startswith("{DAV:}")
        return ((harmless or written) and name not in _TOTALS) or self.all_of(path)


NOTHING = Disclosure(lambda path: False, stored=False)
