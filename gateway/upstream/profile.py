"""What one backend is: its dialect and WebDAV classes, from its own answers and the settings."""

from dataclasses import dataclass, replace

from gateway.config.mounts import MountSettings
from gateway.dav.dialects import DIALECTS, UNKNOWN, Dialect, recognise


@dataclass(frozen=True, slots=True)
class Profile:
    dialect: Dialect
    detected: bool = False
    server: str = ""
    dav: bool = True
    classes: tuple[str, ...] = ("1, 2",)  # its DAV headers

    @property
    def locks(self) -> bool:
        return _has_class(self.classes, "2")


def undetected(settings: MountSettings) -> Profile:
    return Profile(_adjusted(UNKNOWN, settings))


def detected(
    settings: MountSettings, server: str, allow: str, classes: tuple[str, ...], dav: bool
) -> Profile:
    dialect = _adjusted(recognise(server or allow), settings, "(Win" in server)
    # Class 2 implies class 1, but nginx says only `2`, and clients then deny that it is WebDAV.
    stated = _has_class(classes, "1")
    classes = classes if stated else (", ".join(("1", *classes[:1])), *classes[1:])
    return Profile(dialect, True, server, dav, classes if dav else ())


def _has_class(headers: tuple[str, ...], name: str) -> bool:
    return any(name in map(str.strip, header.split(",")) for header in headers)


def _adjusted(dialect: Dialect, settings: MountSettings, windows: bool = False) -> Dialect:
    dialect = DIALECTS.get(settings.dialect, dialect)
    if settings.names != "auto":
        dialect = replace(dialect, windows_names=settings.names == "windows")
    elif windows:
        dialect = replace(dialect, windows_names=True)
    if settings.index_files is not None:
        dialect = replace(dialect, index_files=settings.index_files)
    if settings.hides_dotfiles is not None:
        dialect = replace(dialect, hides_dotfiles=settings.hides_dotfiles)
    return dialect
