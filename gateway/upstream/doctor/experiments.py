"""What only writing can show. All of it happens in one scratch folder, which is then removed."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from functools import partial

from gateway.dav.history import RECYCLE_BINS
from gateway.dav.names import DESTINATION, HABITS, readings
from gateway.dav.property_files import described_by
from gateway.dav.traits import Trait
from gateway.paths import encode, fold
from gateway.refusals import Reason, Refusal
from gateway.upstream.doctor.conformance import EXPERIMENTS, SET_NOTE, settle
from gateway.upstream.doctor.interpreting import htaccess, interpreted_uploads
from gateway.upstream.doctor.locking import locked
from gateway.upstream.doctor.scratch import CONTENT, Scratch
from gateway.upstream.pool import Stream
from gateway.upstream.probes import XML_BODY, head
from gateway.upstream.profile import Fact, SamplePath
from gateway.upstream.reading import read_whole
from gateway.upstream.session import READABLE
from gateway.upstream.spellings import PROBED, finds, probe_spellings, probe_suffixes

_CUT_AFTER = 4 * 1024 * 1024  # more than servers hold in memory
_SETTLE_SECONDS = 0.5

# Names that each habit would change. None can lead out of its folder.
_NEW_NAMES = {
    Trait.TRIMS_NEW_NAMES: (" a", "a ", "a\xa0", "\u3000a"),
    Trait.ALTERS_NEW_NAMES: ("a:b", "a?b", "a*b", "a<b>", 'a"b', "a|b", "a\\b", "a."),
    Trait.MAPS_PICTURES: ("a\u2401b", "a\u201bb"),
    Trait.GUESSES_CHARSET: ("gr\udcfcn",),
    Trait.CUTS_DESTINATION: ("a?b", "a;b"),
}
# What servers like to keep out of sight.
_CLUTTER = (*RECYCLE_BINS, "@eaDir", "Thumbs.db", "desktop.ini", "lost+found", "~$a.doc", "a.tmp")
# No server should change these, beyond the habits that it has been seen to have.
_OTHER_NAMES = (
    "a b",
    "a+b",
    "a%41",
    "a;b",
    "a#b",
    "a&b=c",
    "a'b,c",
    "a@b!$",
    "a[b]{c}",
    "\xe9\xdf",
)


class _CutOffError(Exception):
    pass


class Experiments:
    """`begin` before you `run`."""

    def __init__(self, scratch: Scratch) -> None:
        self._scratch, self._backend, self._root = scratch, scratch.backend, scratch.root
        self.sample = SamplePath((*self._root, "LongFileName.txt"), is_folder=False)
        self.facts: dict[Trait, Fact] = {}
        self.strays: list[str] = []  # names that were stored where no reading foresees
        self.interpreted: list[str] = []  # uploads that the server acted on
        self.troubles: list[str] = []

    async def begin(self) -> None:
        """Raises Refusal if the backend cannot be written to."""
        await self._scratch.make()
        await self._scratch.must("PUT", self.sample.path)

    async def run(self) -> None:
        steps: tuple[Callable[[], Awaitable[None]], ...] = (
            *(self._spellings, self._unlisted, self._new_names, self._windows_names),
            *(self._folders, self._locks, self._properties, self._uploads),
            *(partial(self._settle, trait) for trait in EXPERIMENTS),
            self._cut_upload,
        )
        for step in steps:
            try:
                await step()
            except Refusal as refusal:  # what it would have shown stays unknown
                if refusal.reason is Reason.BACKEND_UNREACHABLE:
                    crashed = "it stopped during the experiments, and may have crashed"
                    raise Refusal(refusal.reason, detail=f"{crashed}: {refusal.detail}") from None
                self.troubles.append(f"An experiment failed: {refusal.detail or refusal}.")

    async def _spellings(self) -> None:
        page = (*self._root, "page.html")
        await self._scratch.must("PUT", page)
        self.facts |= await probe_spellings(self._backend, self.sample, PROBED) or {}
        self.facts |= (await probe_suffixes(self._backend, [self.sample.path, page]))[0]

    async def _unlisted(self) -> None:
        folder = await self._scratch.new_folder()
        await self._scratch.must("PUT", (*folder, ".dot"))
        hidden = ".dot" not in await self._scratch.names(folder)
        evidence = f"a dot-file was written, and PROPFIND {'left it out' if hidden else 'lists it'}"
        self.facts[Trait.HIDES_DOTFILES] = Fact(hidden, evidence)
        stored = []
        for name in _CLUTTER:
            await self._scratch.send("PUT", (*folder, name), body=CONTENT)
            stored += [name] if (await head(self._backend, (*folder, name))).status == 200 else []
        left_out = sorted(set(stored) - set(await self._scratch.names(folder)))
        evidence = f"PROPFIND left out {', '.join(left_out) or 'none of the usual ones'}"
        self.facts[Trait.HIDES_NAMES] = Fact(bool(left_out), evidence)

    async def _new_names(self) -> None:
        for trait, names in _NEW_NAMES.items():
            fact = Fact(False, "each such name was stored as it is, or refused")
            for name in names:
                try:
                    stored = await self._stored_as(name, trait)
                except Refusal as refusal:
                    fact = Fact(None, f"{encode((name,))[1:]}: {refusal.detail}")
                    continue
                if stored not in (None, name):
                    fact = Fact(
                        True, f"{encode((name,))[1:]} was stored as {encode((stored,))[1:]}"
                    )
                    break
            self.facts[trait] = fact
        for name in _OTHER_NAMES:
            with suppress(Refusal):
                await self._stored_as(name)

    async def _stored_as(self, name: str, trait: Trait | None = None) -> str | None:
        """The name under which a new file is then found. None if the backend refused it."""
        folder = await self._scratch.new_folder()
        path = (*folder, name)
        if trait is Trait.CUTS_DESTINATION:
            await self._scratch.send("COPY", self.sample.path, self._scratch.to(path, False, "F"))
        else:
            await self._scratch.send("PUT", path, body=CONTENT)
        listed, foreseen = await self._scratch.names(folder), readings((name,), DESTINATION)
        for other in foreseen:  # a listing may undo the change
            if listed == [name] and other and await finds(self._backend, folder + other, path):
                return other[0]
        if not listed:
            return None
        if fold(listed[0]) == fold(name):
            return name
        # The gateway refuses such a name once it knows of the trait.
        refused = trait is not None and (HABITS[trait].lossy or trait is Trait.MAPS_PICTURES)
        if not refused and listed[0] not in (other[0] for other in foreseen if other):
            self._note_stray(name, listed[0], trait)
        return listed[0]

    def _note_stray(self, name: str, stored: str, trait: Trait | None) -> None:
        remedy = "Turn that off in the backend."
        if trait is Trait.ALTERS_NEW_NAMES:
            if Trait.WINDOWS_NAMES in self._backend.mount.profile.certain:
                return
            remedy = "Set the mount's `names: windows`, or turn that off in the backend."
        self.strays.append(
            f"It stores {encode((name,))[1:]} as {encode((stored,))[1:]}, so a rule for one name "
            f"does not cover the other. {remedy}"
        )

    async def _windows_names(self) -> None:
        """Samba makes short names that cannot be guessed, so only case can rule them out."""
        if await finds(self._backend, (*self._root, "LONGFI~1.TXT"), self.sample.path):
            self.facts[Trait.WINDOWS_NAMES] = Fact(True, "LONGFI~1.TXT finds LongFileName.txt")
            return
        folds = self.facts.get(Trait.FOLDS_CASE)
        if folds and folds.value is False and await self._stored_as("aux.c") == "aux.c":
            self.facts[Trait.WINDOWS_NAMES] = Fact(False, "it is case-sensitive, and stored aux.c")

    async def _folders(self) -> None:
        source, target = await self._scratch.new_folder(), await self._scratch.new_folder()
        status = (await self._scratch.send("MKCOL", target, slash=True)).status
        self.facts[Trait.REPEATS_MKCOL] = Fact(status < 300, f"a second MKCOL gives {status}")
        await self._scratch.must("PUT", (*source, "new"))
        await self._scratch.must("PUT", (*target, "old"))
        for method, overwrite in (("COPY", "F"), ("COPY", "T"), ("MOVE", "T")):
            await self._scratch.send(
                method, source, self._scratch.to(target, True, overwrite), slash=True
            )
            if len(await self._scratch.names(target)) > 1:
                self.facts[Trait.MERGES] = Fact(True, f"{method} onto a folder kept what was in it")
                return
            await self._scratch.send("DELETE", target, slash=True)
            await self._scratch.must("MKCOL", target)
            await self._scratch.must("PUT", (*target, "old"))
        self.facts[Trait.MERGES] = Fact(False, "COPY and MOVE onto a folder replace it, or fail")

    async def _settle(self, trait: Trait) -> None:
        self.facts[trait] = await settle(trait, self._scratch)

    async def _locks(self) -> None:
        path = await self._scratch.new_file()
        async with locked(self._scratch, path) as lock:
            if not lock.token:
                evidence = f"LOCK gives {lock.reply.status} and no token"
                self.facts[Trait.IGNORES_LOCKS] = Fact(True, evidence)
                return
            status = (await self._scratch.send("PUT", path, body=CONTENT)).status
        evidence = f"PUT of a locked file without its token gives {status}"
        self.facts[Trait.IGNORES_LOCKS] = Fact(status < 300, evidence)

    async def _properties(self) -> None:
        folder = await self._scratch.new_folder()
        await self._scratch.must("PUT", path := (*folder, "a.txt"))
        await self._scratch.send("PROPPATCH", path, XML_BODY, SET_NOTE)
        for name in await self._scratch.names(folder):
            if name.startswith("a.txt") and path not in (
                (*folder, name),
                described_by((*folder, name)),
            ):
                self.strays.append(
                    f"It keeps the properties of a.txt in {encode((name,))[1:]}, which a rule for "
                    "the first does not cover. Forbid such names in the policy."
                )

    async def _uploads(self) -> None:
        self.interpreted += await interpreted_uploads(self._scratch)
        leaks, troubles = await htaccess(self._scratch)
        self.interpreted += leaks
        self.troubles += troubles

    async def _cut_upload(self) -> None:
        async def part() -> AsyncIterator[bytes]:
            for _ in range(_CUT_AFTER // 65536):
                yield bytes(65536)
            await asyncio.sleep(_SETTLE_SECONDS)
            raise _CutOffError

        path = await self._scratch.new_file()
        with suppress(_CutOffError):
            status = (
                await self._scratch.send("PUT", path, body=Stream(part(), 2 * _CUT_AFTER))
            ).status
            raise Refusal(Reason.BACKEND_BROKEN, detail=f"a large PUT gives {status}")
        await asyncio.sleep(_SETTLE_SECONDS)
        kept = False
        if (await head(self._backend, path)).status == 200:
            with await self._backend.send("GET", path, False, READABLE) as reply:
                kept = await read_whole(reply, 2 * _CUT_AFTER) == CONTENT
        evidence = f"an interrupted upload {'left' if kept else 'destroyed'} the old file"
        self.facts[Trait.WRITES_IN_PLACE] = Fact(not kept, evidence)
