"""Where a backend does more than store and serve files, which no path rule can control."""

import secrets
from contextlib import suppress
from typing import NamedTuple

from gateway.paths import encode
from gateway.refusals import Refusal
from gateway.upstream.doctor.scratch import Scratch
from gateway.upstream.probes import head
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession
from gateway.upstream.type_maps import TypeMap
from gateway.upstream.versions import size_of

_PAGE_LIMIT = 4 * 1024 * 1024
_OWN_PAGES = {
    "server-status": (b"Server Status for", "the paths that others request, hidden ones too"),
    "server-info": (b"Apache Server Information", "its whole configuration"),
}
_TARGET = "target.txt"
_TYPE = "text/x-davgate-doctor"


class _Program(NamedTuple):
    """An upload that shows `_TARGET`, from its own folder, if the server interprets it."""

    suffix: str
    content: str
    taken_for: str
    remedy: str


_PROGRAMS = (
    _Program(
        ".var",
        f"URI: {_TARGET}\nContent-Type: text/plain\n",
        "a type map",
        "On Apache, add `RemoveHandler .var` to the site's <Directory>.",
    ),
    _Program(
        ".shtml",
        f'<!--#include virtual="{_TARGET}" -->\n',
        "a page with server-side includes",
        "Take `Includes` out of Apache's `Options`, or set `ssi off` in nginx.",
    ),
    _Program(
        ".php",
        f"<?php readfile(__DIR__ . '/{_TARGET}');\n",
        "a PHP script",
        "On Apache, add `SetHandler default-handler` to the site's <Location />. On nginx, remove "
        "the location for .php.",
    ),
)


async def own_pages(backend: BackendSession) -> list[str]:
    """The server's pages about itself that lie inside the mount. Only reads."""
    leaks = []
    for name, (title, shows) in _OWN_PAGES.items():
        path = (*backend.mount.path, name)
        with suppress(Refusal), await backend.send("GET", path, False, READABLE) as reply:
            generated = reply.status == 200 and "ETag" not in reply.headers  # not a saved copy
            if generated and title in await read_whole(reply, _PAGE_LIMIT):
                leaks.append(
                    f"It serves its own page at {encode(path)}, which shows {shows}. Run "
                    f"`a2dismod {name.removeprefix('server-')}`, or add `SetHandler "
                    "default-handler` to the site's <Location />."
                )
    return leaks


async def interpreted_uploads(scratch: Scratch) -> list[str]:
    folder, secret = await scratch.new_folder(), secrets.token_hex(16).encode()
    await scratch.must("PUT", (*folder, _TARGET), secret)
    leaks = []
    for program in _PROGRAMS:
        path = (*folder, f"upload{program.suffix}")
        # A server may refuse such a name, or hand the PUT itself to the interpreter.
        if (await scratch.send("PUT", path, body=program.content.encode())).status >= 300:
            draft = await scratch.new_file(program.content.encode())
            await scratch.send("MOVE", draft, scratch.to(path, False, "F"))
        try:
            interpreted = secret in await scratch.read("GET", path)
        except TypeMap:  # also for a plain file, if the server sends no ETags
            interpreted = size_of(await head(scratch.backend, path)) != len(program.content)
        if interpreted:
            leaks.append(
                f"It runs an uploaded {program.suffix} file as {program.taken_for}, so anyone who "
                f"may upload can read files that the policy denies. {program.remedy}"
            )
    return leaks


async def htaccess(scratch: Scratch) -> tuple[list[str], list[str]]:
    """Ways around the policy, and lesser findings."""
    remedy = "Set `AllowOverride None` in the site's <Directory>."
    # Apache answers 500 if it reads the file and does not allow the directive. One of each class.
    for number, line in enumerate(
        (f"ForceType {_TYPE}", "Options None", "DirectoryIndex disabled")
    ):
        folder = await scratch.new_folder()
        await scratch.must("PUT", path := (*folder, _TARGET))
        await scratch.send("PUT", (*folder, ".htaccess"), body=f"{line}\n".encode())
        reply = await head(scratch.backend, path)
        if reply.status == 500:
            continue
        if number == 0 and _TYPE not in reply.headers.get("Content-Type", ""):
            return [], []
        effect = "anyone who may upload can change how it serves files"
        return [f"It obeys an uploaded .htaccess, so {effect}. {remedy}"], []
    return [], [f"An uploaded .htaccess can make its whole folder answer 500. {remedy}"]
