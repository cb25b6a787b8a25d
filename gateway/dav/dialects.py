"""Servers whose habits were measured, and how to tell them by what they write.

A Server header names only the outermost program, so it never suffices for a server that is also
used as a proxy. Every default is the cautious choice.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from gateway.dav.traits import Trait


class Fingerprint(NamedTuple):
    """What a backend wrote. A part is empty if it could not be had."""

    server: str = ""
    multistatus: str = ""  # the start of its answer to the gateway's own PROPFIND
    page: str = ""  # the format of its page for a folder
    etag: str = ""  # of a file


@dataclass(frozen=True, slots=True)
class Dialect:
    name: str
    # A pattern for each part. Without one for `server`, any proxy may stand in front.
    marks: Fingerprint = field(default_factory=Fingerprint)
    # What cannot be probed without writing, or before the server holds a file.
    facts: Mapping[Trait, bool] = field(default_factory=dict)
    # Its answers were measured: a listing names only the folder's children, hrefs are paths,
    # a validator marks a file, and a request's body is never read as the next request.
    known: bool = False
    index_files: tuple[str, ...] = (
        *("index.html", "index.htm", "index.txt", "default.htm", "index.xhtml", "default.html"),
    )
    # COPY, MOVE and DELETE of a folder need the final slash.
    folder_slash: bool = True
    # The Destination of a folder needs the final slash too.
    destination_slash: bool = False
    # DELETE without that slash removes a symbolic link to a folder, and never a folder.
    unlinks: bool = False
    # It misreads some URLs in an If header, so they are left out where they say nothing.
    misreads_if_tags: bool = False
    # When it serves a file under another name, it says so in Content-Location.
    names_variants: bool = False
    # A listing may embed files of the folder, such as README.html.
    inlines: bool = True
    # A listing loads icons or styles from outside the mount.
    loads_assets: bool = True
    # A generated listing may carry Last-Modified.
    dates_listings: bool = True


UNKNOWN = Dialect("unknown")
_PLAIN = Dialect(
    "plain",
    known=True,
    index_files=("index.html", "index.htm"),
    folder_slash=False,
    inlines=False,
    loads_assets=False,
    dates_listings=False,
)
# These hold or not with the server's version, its settings and its file system.
_LEFT_OPEN = (Trait.MISSING_AS_207, Trait.GUESSES_CHARSET, Trait.DROPS_PROPERTIES)
# A server has these unless it is said to be `free_of` them.
_USUAL = (Trait.PARTIAL_LOCKS, Trait.SPARSE_PROPFIND, Trait.LOOSE_COPIES, Trait.IGNORES_RANGES)


def _known(
    name: str, marks: Fingerprint, *has: Trait, free_of: Sequence[Trait] = (), **habits: Any
) -> Dialect:
    facts = {trait: trait in _USUAL for trait in Trait if trait not in _LEFT_OPEN}
    facts |= dict.fromkeys(has, True) | dict.fromkeys(free_of, False)
    return replace(_PLAIN, name=name, marks=marks, facts=facts, **habits)


def _library(name: str, multistatus: str, **facts: bool) -> Dialect:
    """Many products are built on it, so little is known of each."""
    marks = Fingerprint(multistatus=multistatus)
    return Dialect(name, marks, {Trait(key): value for key, value in facts.items()})


_GO = r'\?><D:multistatus xmlns:D="DAV:"><D:response>.*<D:collection xmlns:D="DAV:"/>'

DIALECTS = {
    dialect.name: dialect
    for dialect in (
        _known(
            "apache",
            Fingerprint(
                r"^Apache(/|$)",
                r'<D:response [^>]*xmlns:lp\d="http://apache.org/dav/props/"',
                "^apache-",
                r'^(W/)?"([0-9a-f]+-){1,2}[0-9a-f]{13}"$',
            ),
            free_of=(*_USUAL, Trait.DROPS_PROPERTIES),
            folder_slash=True,
            names_variants=True,
            inlines=True,
            loads_assets=True,
        ),
        _known(
            "nginx",
            Fingerprint(
                r"^(nginx|openresty)",
                r'" \?>\n<D:multistatus xmlns:D="DAV:">\n.*\n<D:resourcetype><D:collection/><',
                "^nginx",
                r'^"[0-9a-f]{8}-[0-9a-f]+"$',
            ),
            Trait.HIDES_DOTFILES,
            Trait.IGNORES_CONDITIONS,
            Trait.DROPS_PROPERTIES,
            Trait.COARSE_ETAGS,
            folder_slash=True,
            destination_slash=True,
            unlinks=True,
            misreads_if_tags=True,
        ),
        _known(
            "lighttpd",
            Fingerprint(
                r"^lighttpd",
                r'<D:multistatus xmlns:D="DAV:" xmlns:ns0="urn:uuid:c2f41010-[^>]*>\n',
                "^lighttpd",
                r'^"-?\d{1,10}"$',
            ),
            Trait.EXTRA_PATH,
            Trait.MERGES,
            folder_slash=True,
            misreads_if_tags=True,
            inlines=True,
        ),
        _known(
            "caddy",
            Fingerprint(r"^Caddy", "", "^caddy", r'^"[0-9a-z]{7,20}"$'),
            Trait.WRITES_IN_PLACE,
            Trait.GETS_ANYTHING,
            index_files=("index.html", "index.txt"),
        ),
        _known(
            "rclone",
            Fingerprint(r"^rclone|^$", _GO, "^rclone"),
            Trait.MAPS_PICTURES,
            Trait.WRITES_IN_PLACE,
            Trait.REPEATS_MKCOL,
            Trait.DROPS_PROPERTIES,
            Trait.IGNORES_CONDITIONS,
            free_of=[Trait.LOOSE_COPIES],
            index_files=(),
            dates_listings=True,
        ),
        _known(
            "wsgidav",
            Fingerprint(r"^WsgiDAV", r"<\?xml version='1.0' encoding='(?i:utf-8)'\?>"),
            Trait.CUTS_DESTINATION,
            Trait.WRITES_IN_PLACE,
            Trait.IGNORES_CONDITIONS,
            Trait.COARSE_ETAGS,
            free_of=[Trait.PARTIAL_LOCKS],
            index_files=(),
            loads_assets=True,
        ),
        _known("python", Fingerprint(r"^SimpleHTTP", "", "^python"), Trait.OMITS_ETAGS),
        Dialect(
            "iis",
            Fingerprint(r"^Microsoft-IIS", r'xmlns:\w+="DAV:"', "^iis"),
            {Trait.WINDOWS_NAMES: True, Trait.HIDES_DOTFILES: False},
            index_files=("Default.htm", "Default.asp", "index.htm", "index.html", "iisstart.htm"),
        ),
        _library("go", _GO, hides_dotfiles=False, computes_properties=False),
        _library("sabre", r'xmlns:s="http://sabredav.org/ns"', hides_dotfiles=False),
        _library("subversion", r'="http://subversion.tigris.org/xmlns/', hides_dotfiles=False),
        _library(
            "tomcat",
            r"<D:status>HTTP/1.1 200 </D:status>",
            hides_dotfiles=False,
            computes_properties=False,
            partial_locks=False,
        ),
        _library(
            "copyparty",
            r'\?>\n<D:multistatus xmlns:D="DAV:"><D:response>.*<D:collection xmlns:D="DAV:"/>',
            trims_new_names=True,
        ),
        UNKNOWN,
    )
}


def recognise(seen: Fingerprint) -> Dialect:
    makers = [dialect for dialect in DIALECTS.values() if _made(dialect.marks, seen)]
    for dialect in makers:
        if re.search(dialect.marks.server, seen.server):
            return dialect
    # Another program can add habits, but takes none away, and does not change what is listed.
    for dialect in filter(lambda dialect: dialect.known and seen.multistatus, makers):
        own = {Trait.HIDES_DOTFILES, Trait.HIDES_NAMES, Trait.COMPUTES_PROPERTIES}
        own |= {Trait.PARTIAL_LOCKS, Trait.DROPS_PROPERTIES}
        return replace(
            UNKNOWN,
            name=f"{dialect.name} behind a proxy",
            facts={trait: has for trait, has in dialect.facts.items() if has or trait in own},
            destination_slash=dialect.destination_slash,
            unlinks=dialect.unlinks,
            misreads_if_tags=dialect.misreads_if_tags,
        )
    return UNKNOWN


def _made(marks: Fingerprint, seen: Fingerprint) -> bool:
    def found(pattern: str, text: str) -> bool:
        return bool(pattern and re.search(pattern, text, re.DOTALL))

    by_page = found(marks.page, seen.page)
    if not seen.multistatus:
        return by_page or found(marks.etag, seen.etag)
    # Go's WebDAV package writes the same for every program that uses it.
    shared = marks.multistatus == _GO and marks.server
    named = by_page or bool(seen.server and found(marks.server, seen.server))
    return found(marks.multistatus, seen.multistatus) and (named or not shared)
