"""A read-only examination of one backend, for its operator."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import ip_address

from gateway.listings.index import parse_index
from gateway.refusals import Refusal
from gateway.upstream.mounts import Mount
from gateway.upstream.probes import children_of
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession

_TRASH = re.compile(
    r"[.#@$_]?(trash(es|bin)?(-\d+)?|recycle[dr]?([._ ]?bin)?|(st)?versions|snapshots?)"
    r"|\.(zfs|hist|git)",
    re.IGNORECASE,
).fullmatch
_SAMPLES = 3


@dataclass(slots=True)
class Report:
    mount: str
    backend: str
    error: str | None = None
    server: str | None = None
    dialect: str | None = None
    dav: str | None = None
    listing: str | None = None
    warnings: list[str] = field(default_factory=list)  # found on this backend
    blind_spots: list[str] = field(default_factory=list)  # no probe can rule these out


async def examine(mount: Mount, index_limit: int) -> Report:
    report = Report(mount.label, mount.url(mount.path, slash=True))
    try:
        if fault := await mount.detect():
            raise fault
        profile, backend = mount.profile, BackendSession(mount)
        report.server, report.dialect = profile.server or None, profile.dialect.name
        report.dav = ", ".join(profile.classes) or None
        report.listing, entries = await _listing(backend, index_limit)
        if profile.dav:
            with suppress(Refusal):
                async for batch in children_of(backend, mount.path):
                    entries.update(batch)
        report.warnings += _from_profile(mount)
        report.warnings += await _from_entries(backend, entries)
        report.warnings += await _direct_access(mount)
        report.blind_spots += _blind_spots(mount)
    except Refusal as refusal:
        report.error = refusal.detail or str(refusal)
    return report


async def _listing(backend: BackendSession, limit: int) -> tuple[str, dict[str, bool]]:
    mount = backend.mount
    with await backend.send("GET", mount.path, True, READABLE) as reply:
        if reply.status != 200:
            return f"none: GET of the root gives {reply.status}", {}
        if "ETag" in reply.headers:
            return "not seen: the root has an index file", {}
        try:
            body, kind = await read_whole(reply, limit), reply.headers.get("Content-Type", "")
            index = parse_index(body, kind, mount.path, mount.prefixes)
        except Refusal as refusal:
            return f"cannot be filtered, so it is refused: {refusal.detail}", {}
    name = (
        "unknown HTML, shown as the gateway's own page" if index.format == "html" else index.format
    )
    return name, dict(zip(index.names, index.folders, strict=True))


def _from_profile(mount: Mount) -> list[str]:
    profile, dialect = mount.profile, mount.profile.dialect
    findings = (
        (
            not dialect.known,
            "This server's habits were not measured, so the cautious choice applies throughout: "
            "more probes, spooled uploads, and no names that Windows would alias.",
        ),
        (not profile.dav, "It does not speak WebDAV: browsers and plain HTTP clients only."),
        (profile.dav and not profile.locks, "It has no locks: Office and Finder will not save."),
        (
            profile.dav and dialect.hides_dotfiles,
            "PROPFIND may leave out dot-files, so a folder operation that the policy cannot prove "
            "safe is refused. If no rule protects a dot-file, set `hides_dotfiles: false`.",
        ),
        (
            profile.dav and dialect.writes_in_place and mount.settings.spool is False,
            "It writes in place and `spool` is off: a cut upload destroys the old file.",
        ),
    )
    return [text for found, text in findings if found]


async def _from_entries(backend: BackendSession, entries: dict[str, bool]) -> list[str]:
    warnings = []
    if trash := sorted(name for name, folder in entries.items() if folder and _TRASH(name)):
        warnings.append(
            f"Trash or version folders may hold copies of protected files: {', '.join(trash)}. "
            "Forbid them in the policy."
        )
    files = [name for name, folder in entries.items() if not folder]
    stems = [name.rpartition(".")[0] for name in files]
    if await _answers(backend, [stem for stem in stems if stem and stem not in entries]):
        warnings.append(
            "MultiViews is on: a file is also served under its name without the extension. "
            "Turn it off."
        )
    if await _answers(
        backend, [name.swapcase() for name in files if name.swapcase() not in entries]
    ):
        warnings.append("Names ignore letter case: do not use `case: sensitive` in the policy.")
    if not backend.mount.profile.dialect.windows_names and await _answers(
        backend, [f"{name}." for name in files if f"{name}." not in entries]
    ):
        warnings.append("A final dot in a name is ignored, as on Windows: set `names: windows`.")
    return warnings


async def _answers(backend: BackendSession, names: list[str]) -> bool:
    """Whether the backend serves something under a name that it does not list."""
    for name in names[:_SAMPLES]:
        with await backend.send("HEAD", (*backend.mount.path, name), False, READABLE) as reply:
            if reply.status == 200:
                return True
    return False


async def _direct_access(mount: Mount) -> list[str]:
    url = mount.settings.backend
    headers = f"Host: {url.authority}\r\n{READABLE}"
    with await mount.pool.send("HEAD", mount.target(mount.path, slash=True), headers) as reply:
        if reply.status == 401:
            return []
    local = url.host == "localhost"
    with suppress(ValueError):
        local = ip_address(url.host).is_loopback
    who = "Any process on this machine" if local else f"Whoever can reach {url.authority}"
    return [f"{who} has direct access to the backend: it asks for no login."]


def _blind_spots(mount: Mount) -> list[str]:
    spots = [
        "Symlinks and hard links serve a file under another path, with that path's rules.",
        "MultiViews, rewrite rules and precompressed siblings (NAME.gz) do the same.",
        "Trash, version and snapshot folders hold copies that the originals' rules do not cover.",
        "Direct access to the backend, by another address or protocol, bypasses the policy.",
    ]
    if not mount.profile.dialect.windows_names:
        spots.append("If the backend runs on Windows or serves an SMB share, set `names: windows`.")
    return spots
