"""Measures a backend with read-only requests, and keeps its profile up to date."""

import asyncio
import time
from collections import deque
from collections.abc import Sequence
from contextlib import aclosing, suppress
from dataclasses import replace
from urllib.parse import urlsplit

from gateway.dav.dialects import Fingerprint, recognise
from gateway.dav.names import is_plain
from gateway.dav.reserved import TRASH
from gateway.dav.traits import Trait
from gateway.listings.model import Child
from gateway.paths import Segments, encode
from gateway.refusals import Reason, Refusal
from gateway.upstream.folders import UNLISTABLE, read_index
from gateway.upstream.mount import Mount
from gateway.upstream.pool import Reply
from gateway.upstream.probes import adds_slash, children_of, head, propfind, unused_name
from gateway.upstream.profile import Fact, Facts, Observations, SamplePath
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE, BackendSession
from gateway.upstream.spellings import (
    PROBED,
    answers_any_name,
    probe_spellings,
    probe_suffixes,
)

LIFETIME = 600  # seconds, after which a request has the profile renewed in the background

_GREETING_SECONDS = 5
_GREETING_PAUSE = 5
_SURVEY_SECONDS = 10
_MOST_FOLDERS = 8
_MOST_ENTRIES = 200  # of each
_PAGE_LIMIT = 1024 * 1024
_FINGERPRINT_LIMIT = 64 * 1024


async def keep_current(backend: BackendSession) -> None:
    mount = backend.mount
    if not mount.surveyed:
        await survey(backend)
    elif time.time() - mount.surveyed > LIFETIME:
        _start(backend, ())
    backend.doubts = mount.doubts


async def survey(backend: BackendSession, hints: Sequence[Segments] = ()) -> Refusal | None:
    """Returns what went wrong, if anything did. `hints` are paths that may be files."""
    return await asyncio.shield(_start(backend, hints))


async def check_health(mount: Mount) -> Refusal | None:
    """One request, unless the backend has changed."""
    backend = BackendSession(mount)
    try:
        async with asyncio.timeout(_GREETING_SECONDS):
            options = await _greet(backend, "OPTIONS")
    except TimeoutError:
        return _too_slow()
    except Refusal as refusal:
        # Such a backend is surveyed with the login of its first user.
        awaits_user = mount.settings.pass_login and mount.login is None
        return None if awaits_user and refusal.reason is Reason.BACKEND_LOGIN else refusal
    if mount.surveyed and _classes(options) == mount.profile.observed.classes:
        return None
    return await survey(backend)


async def look_for_dav(backend: BackendSession) -> None:
    """Before WebDAV is refused: it can be turned on without a change in any other answer."""
    mount, now = backend.mount, time.time()
    if now - max(mount.surveyed, mount.greeted) > _GREETING_PAUSE:
        mount.greeted = now
        await check_health(mount)


async def probe_again(
    backend: BackendSession, traits: frozenset[Trait], hints: Sequence[Segments]
) -> None:
    """Measure `traits` now. Whatever cannot be measured is unknown from then on."""
    mount, sample = backend.mount, backend.mount.profile.observed.sample
    mount.probed |= dict.fromkeys(traits, time.time())
    facts = sample and await probe_spellings(_surveyor(backend), sample, traits)
    if facts is None:
        await survey(backend, hints)
    else:
        mount.learn(facts)


def _surveyor(backend: BackendSession) -> BackendSession:
    """A backend with accounts may show the gateway itself nothing."""
    settings = backend.mount.settings
    has_accounts = settings.user_header or (settings.pass_login and not settings.login)
    return backend.to(backend.mount) if has_accounts else BackendSession(backend.mount)


def _start(backend: BackendSession, hints: Sequence[Segments]) -> asyncio.Task[Refusal | None]:
    mount = backend.mount
    if mount.survey is None or mount.survey.done():
        mount.survey = asyncio.create_task(_Survey(_surveyor(backend), hints).run())
    return mount.survey


def _classes(options: Reply) -> tuple[str, ...]:
    return tuple(options.headers.getall("DAV", ()))


def _too_slow() -> Refusal:
    return Refusal(Reason.BACKEND_TIMEOUT, detail="the backend did not answer OPTIONS")


async def _greet(backend: BackendSession, method: str) -> Reply:
    headers = READABLE + ("Depth: 0\r\n" if method == "PROPFIND" else "")
    with await backend.send(method, backend.mount.path, True, headers) as reply:
        if reply.status >= 500 and reply.status != 501:
            detail = f"the backend answered {method} with {reply.status}"
            raise Refusal(Reason.BACKEND_BROKEN, detail=detail)
        return reply


class _Survey:
    def __init__(self, backend: BackendSession, hints: Sequence[Segments]) -> None:
        self._backend, self._mount = backend, backend.mount
        self._hints = [*filter(None, [backend.mount.last_file]), *hints[:4]]
        self._files: list[Segments] = []
        self._folders: list[Segments] = []
        self._seen = Fingerprint()
        self._found = Observations()

    async def run(self) -> Refusal | None:
        mount = self._mount
        try:
            async with asyncio.timeout(_GREETING_SECONDS):
                await self._identify()
        except (TimeoutError, Refusal) as fault:
            mount.doubt()
            return fault if isinstance(fault, Refusal) else _too_slow()
        # What there was no time or no answer for stays unknown.
        with suppress(TimeoutError):
            async with asyncio.timeout(_SURVEY_SECONDS):
                for step in (self._read_root, self._explore, self._probe_names, self._probe_rest):
                    with suppress(Refusal):
                        await step()
        dotfiles = mount.profile.observed.facts.get(Trait.HIDES_DOTFILES)
        self._note({Trait.HIDES_DOTFILES: dotfiles} if dotfiles else {})
        kept = mount.profile.observed.in_doubt().facts
        mount.adopt(replace(self._found, dialect=recognise(self._seen)).with_facts(kept))
        mount.surveyed = time.time()
        return None

    def _note(self, facts: Facts) -> None:
        self._found = self._found.with_facts(facts)

    async def _identify(self) -> None:
        mount, before = self._mount, self._mount.profile.observed
        options = await _greet(self._backend, "OPTIONS")
        classes, server = _classes(options), options.headers.get("Server", "")
        status = 207 if classes else (await _greet(self._backend, "PROPFIND")).status
        self._seen = Fingerprint(server)
        self._found = Observations(server, status == 207, classes)
        if status in (200, 405, 501):
            evidence = f"PROPFIND of the root gives {status}"
            self._note({Trait.GETS_ANYTHING: Fact(status == 200, evidence)})
        elif status == 207:
            self._note({Trait.GETS_ANYTHING: Fact(False, "it speaks WebDAV")})
        if "(Win" in server or server.startswith("Microsoft-"):
            self._note({Trait.WINDOWS_NAMES: Fact(True, f"it calls itself {server}")})
        if (before.server, before.classes, before.dav) != (server, classes, status == 207):
            mount.servers = {options.headers.get("Server")}
            mount.surveyed = 0.0
            mount.adopt(self._found)

    async def _read_root(self) -> None:
        backend, root = self._backend, self._mount.path
        if self._found.dav:
            with await propfind(backend, root, slash=True, depth=0) as reply:
                if reply.status == 207:
                    body = await read_whole(reply, _FINGERPRINT_LIMIT)
                    # An answer that cannot be read still means that no page may speak for it.
                    self._seen = self._seen._replace(multistatus=body.decode("latin-1") or " ")
        page = await head(backend, root, slash=True)
        self._seen = self._seen._replace(etag=page.headers.get("ETag", ""))
        if page.status == 200 and "ETag" not in page.headers:
            self._seen = self._seen._replace(
                page=(await read_index(backend, root, _PAGE_LIMIT)).format
            )

    async def _explore(self) -> None:
        """Find a file in a folder. An index file's name may be redirected, so it will not do."""
        top, avoided = len(self._mount.path), self._mount.profile.dialect.index_files
        unread = deque([self._mount.path])
        for _ in range(_MOST_FOLDERS):
            if not unread or any(len(path) > top + 1 for path in self._files):
                break
            folder = unread.popleft()
            children = await self._list(folder)
            if folder == self._mount.path and len(children) < _MOST_ENTRIES:
                has_trash = any(child.name == TRASH for child in children)
                self._found = replace(self._found, has_trash=has_trash)
            for child in children:
                if is_plain(child.name) and child.name not in avoided:
                    (self._folders if child.is_folder else self._files).append(
                        (*folder, child.name)
                    )
                    unread += self._folders[-1:] if child.is_folder else []

    async def _list(self, folder: Segments) -> list[Child]:
        found: list[Child] = []
        try:
            if not self._found.dav:
                found = (await read_index(self._backend, folder, _PAGE_LIMIT)).children
            else:
                async with aclosing(children_of(self._backend, folder)) as batches:
                    async for batch in batches:
                        found += batch
                        if len(found) >= _MOST_ENTRIES:
                            break
        except Refusal as refusal:
            if refusal.reason not in (*UNLISTABLE, Reason.BACKEND_LOGIN):
                raise
        return sorted(found[:_MOST_ENTRIES])

    async def _probe_names(self) -> None:
        backend, top = self._backend, len(self._mount.path)
        hints = [path for path in self._hints if path[top:] and is_plain("/".join(path[top:]))]
        files = [*sorted(self._files, key=len, reverse=True)[:3], *hints]
        folders = sorted(self._folders, key=len, reverse=True)[:2]
        for sample in (
            *(SamplePath(p, False) for p in files),
            *(SamplePath(p, True) for p in folders),
        ):
            if await answers_any_name(backend, sample.path[:-1]):
                return
            if (facts := await probe_spellings(backend, sample, PROBED)) is not None:
                self._note(facts)
                self._found = replace(self._found, sample=sample)
                break
        else:
            return
        if not sample.is_folder:
            etag = (await head(backend, sample.path)).headers.get("ETag", "")
            self._seen = self._seen._replace(etag=etag)
            evidence = f"{encode(sample.path)} comes with {'an' if etag else 'no'} ETag"
            self._note({Trait.OMITS_ETAGS: Fact(not etag, evidence)})
            facts, suffixes = await probe_suffixes(backend, [*self._files, sample.path])
            self._note(facts)
            self._found = replace(self._found, suffixes=suffixes)

    async def _probe_rest(self) -> None:
        backend, sample = self._backend, self._found.sample
        if self._found.dav:
            missing = (*self._mount.path, unused_name())
            with await propfind(backend, missing, slash=False, depth=0) as reply:
                if reply.status in (207, 404):
                    evidence = f"PROPFIND of a name that is not there gives {reply.status}"
                    self._note({Trait.MISSING_AS_207: Fact(reply.status == 207, evidence)})
        elif sample is not None and Trait.GETS_ANYTHING not in self._found.facts:
            self._note(await probe_method(backend, sample.path))
        for folder in self._folders[:1]:
            reply = await head(backend, folder)
            if adds_slash(reply, folder):
                with suppress(ValueError):
                    port = urlsplit(reply.headers["Location"]).port
                    self._found = replace(self._found, own_port=port)


async def probe_method(backend: BackendSession, path: Segments) -> Facts:
    """Whether a server without WebDAV takes PROPFIND of `path` for GET."""
    with await backend.send("PROPFIND", path, False, f"{READABLE}Depth: 0\r\n") as reply:
        status = reply.status
    if status == 200 or (await head(backend, path)).status == 200:
        evidence = f"PROPFIND of {encode(path)} gives {status}"
        return {Trait.GETS_ANYTHING: Fact(status == 200, evidence)}
    return {}
