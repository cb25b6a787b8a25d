"""What is peculiar to each server. Every default is the cautious choice."""

import re
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True, slots=True)
class Dialect:
    name: str
    # Found in the Server header, or failing that in the Allow header of OPTIONS.
    signature: str = ""
    # Its answers were measured: a listing names only the folder's children, hrefs are paths,
    # a validator marks a file, and a request's body is never read as the next request.
    known: bool = False
    index_files: tuple[str, ...] = ("index.html", "index.htm", "index.txt", "default.htm")
    # A final dot or space, a colon or a short name may lead to another file.
    windows_names: bool = True
    # Names that the server turns into other names.
    rewrites: str = r"[\u2400-\u2421\u201b]|^ | $|%2[fF]"
    # It cuts a Destination at an encoded `?` or `;`.
    cuts_destination: bool = True
    # It serves /file for /file/anything.
    extra_path: bool = True
    # COPY, MOVE and DELETE of a folder need the final slash.
    folder_slash: bool = True
    # The Destination of a folder needs the final slash too.
    destination_slash: bool = False
    # It misreads some URLs in an If header, so they are left out where they say nothing.
    misreads_if_tags: bool = False
    # A cut upload leaves a partial file in place of the old one.
    writes_in_place: bool = True
    # COPY and MOVE onto a folder write into it instead of replacing it.
    merges: bool = True
    # MKCOL reports success for a folder that exists.
    repeats_mkcol: bool = True
    # PROPFIND leaves out dot-files, so a walk cannot see all that a folder holds.
    hides_dotfiles: bool = True
    # A listing may embed files of the folder, such as README.html.
    inlines: bool = True
    # A generated listing may carry Last-Modified.
    dates_listings: bool = True
    # Without WebDAV it answers every method as GET, so a PUT would seem to succeed.
    gets_anything: bool = False


_PLAIN = Dialect(
    "plain",
    known=True,
    index_files=("index.html", "index.htm"),
    windows_names=False,
    rewrites="",
    cuts_destination=False,
    extra_path=False,
    folder_slash=False,
    writes_in_place=False,
    merges=False,
    repeats_mkcol=False,
    hides_dotfiles=False,
    inlines=False,
    dates_listings=False,
)


def _measured(name: str, signature: str, **quirks: Any) -> Dialect:
    return replace(_PLAIN, name=name, signature=signature, **quirks)


UNKNOWN = Dialect("unknown")

DIALECTS = {
    dialect.name: dialect
    for dialect in (
        _measured("apache", r"^Apache(/|$)", folder_slash=True, inlines=True),
        _measured(
            "nginx",
            r"^(nginx|openresty)",
            folder_slash=True,
            destination_slash=True,
            misreads_if_tags=True,
            hides_dotfiles=True,
        ),
        _measured(
            "lighttpd",
            r"^lighttpd",
            folder_slash=True,
            misreads_if_tags=True,
            extra_path=True,
            merges=True,
            inlines=True,
        ),
        _measured(
            "caddy",
            r"^Caddy",
            index_files=("index.html", "index.txt"),
            writes_in_place=True,
            gets_anything=True,
        ),
        _measured(
            "rclone",
            r"^rclone|^OPTIONS, LOCK, DELETE, PROPPATCH, COPY, MOVE, UNLOCK, PROPFIND$",
            index_files=(),
            rewrites=r"[\u2400-\u2421\u201b]|^\uff0e{1,2}$|\uff0f",
            writes_in_place=True,
            repeats_mkcol=True,
            dates_listings=True,
        ),
        _measured(
            "wsgidav",
            r"^WsgiDAV",
            index_files=(),
            rewrites=r"%2[fF]",
            cuts_destination=True,
            writes_in_place=True,
        ),
        _measured("python", r"^SimpleHTTP"),
        Dialect(
            "iis",
            r"^Microsoft-IIS",
            index_files=("Default.htm", "Default.asp", "index.htm", "index.html", "iisstart.htm"),
            hides_dotfiles=False,
        ),
        UNKNOWN,
    )
}


def recognise(signature: str) -> Dialect:
    matching = (d for d in DIALECTS.values() if d.signature and re.search(d.signature, signature))
    return next(matching, UNKNOWN)
