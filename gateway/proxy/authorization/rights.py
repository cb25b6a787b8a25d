"""The one place where a caller's rights are judged: direct access, listings and the API."""

import asyncio
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence

from gateway.identity.model import Identity
from gateway.paths import Segments
from gateway.policy import NO_FACTS, Decision, FileFacts, View
from gateway.policy.permissions import ALL, BITS, COPY, CREATE, DOWNLOAD, LIST, MODIFY, READ
from gateway.proxy.authorization.decision_cache import DecisionCache
from gateway.proxy.authorization.key_scope import KeyScope
from gateway.proxy.authorization.readings import Readings, is_ordinary, readings_of
from gateway.proxy.authorization.sidecars import is_folder_sidecar, is_sidecar, subject_of
from gateway.proxy.authorization.verdict import Verdict
from gateway.refusals import Reason, Refusal
from gateway.store.connect import Store
from gateway.store.files.entries import Spelling
from gateway.telemetry.record import Record
from gateway.upstream.digest import Credentials
from gateway.upstream.folders import list_folder
from gateway.upstream.mount import Mount
from gateway.upstream.mounts import Mounts
from gateway.upstream.probes import Kind, kind_of
from gateway.upstream.session import BackendSession

_BATCH = 250
_LONGEST_LOOK = 1024 * 1024  # bytes of a listing that is read to learn that it hides nothing


def unowned(files: tuple[FileFacts, ...]) -> tuple[FileFacts, ...]:
    return tuple(file._replace(owner=None) for file in files)


class Rights:
    """Lives for one request. It answers questions, and refuses nothing."""

    __slots__ = (
        "_cache",
        "_mounts",
        "_record",
        "file",
        "found",
        "identity",
        "login",
        "scope",
        "store",
        "view",
    )

    def __init__(
        self,
        view: View,
        identity: Identity,
        store: Store,
        cache: DecisionCache,
        record: Record,
        mounts: Mounts | None = None,
        login: Credentials | None = None,
    ) -> None:
        self.login = login  # the caller's own, for a backend that has accounts
        self.view = view
        self.identity = identity
        self.store = store
        self.scope = None if identity.key is None else KeyScope(identity.key)
        self.file: Segments | None = None  # the path of a download, once it counts as a file's
        self.found: Segments | None = None  # where the backend has said that a file is
        self._cache = cache
        self._mounts = mounts
        self._record = record

    @property
    def admin(self) -> bool:
        """An admin's key carries rights over files, not the office."""
        return self.view.admin and self.scope is None

    @property
    def began(self) -> float:
        """When the request arrived, and so before any backend was asked."""
        return self._record.time

    @property
    def creator(self) -> str:
        """Who an upload window belongs to. Each visitor of a link has their own."""
        if self.identity.key is not None:
            key, visitor = self.identity.key, self.identity.visitor or self._record.client_ip
            return f"link:{key.id}:{visitor}" if key.kind == "link" else f"key:{key.id}"
        if self.identity.name is not None:
            return f"user:{self.identity.name}"
        return f"address:{self._record.client_ip}"

    def backend(self, mount: Mount) -> BackendSession:
        """For the gateway's own questions on this caller's behalf."""
        record = self._record
        return BackendSession(
            mount, f"X-Request-Id: {record.request_id}\r\n", record.user, self.login
        )

    def spelling(self, path: Segments) -> Spelling:
        mount = self._mounts.find(path) if self._mounts else None
        declared = self.view.options.case == "sensitive"
        if mount is None:
            return Spelling(None, declared)
        return Spelling(mount.profile.folds_case, declared, len(mount.path))

    async def facts(self, path: Segments) -> tuple[FileFacts, ...]:
        return await self.store.files.facts(path, self.spelling(path))

    async def facts_in(self, folder: Segments, names: Sequence[str]) -> list[tuple[FileFacts, ...]]:
        """For names that the backend has listed during this request."""
        return await self.store.files.children(folder, names, self.began, self.spelling(folder))

    async def verdict(self, path: Segments, asked: int, as_written: bool = False) -> Verdict:
        """Exact for the permissions in `asked`, where LIST stands for visibility too.

        It holds under every reading of the path, unless `as_written`. The store is consulted only
        if it could change that much of the answer.
        """
        key = self.view.key(path)
        decision = self._cache.remembered(key)
        if decision is None:
            decision = await self._fetch(key, path)
        elif self._record.cache is None:
            self._record.cache = "memory"
        if decision.varies & asked:
            verdict = await self._by_facts(path, asked)
        else:
            verdict = Verdict(decision.allowed, decision.visible, (decision,))
            if self.scope is not None:
                verdict = self._scoped(path, verdict)
        if path and path[-1][0] == "." and asked & READ:
            verdict = await self._as_sidecar(path, asked, verdict)
        wanting = asked & ~verdict.allowed & ~(LIST if verdict.visible else 0)
        if wanting and wanting & verdict.window_would_add:
            verdict = await self.with_own_upload(path, verdict)
        if as_written or is_ordinary(path):
            return verdict
        return await self._under_every_reading(path, asked, verdict)

    async def verdicts_in(
        self, folder: Segments, children: Mapping[str, bool], asked: int = ALL
    ) -> list[Verdict]:
        """`verdict` for names that were just listed (name: is it a folder), by the batch."""
        names, verdicts = list(children), list[Verdict]()
        for start in range(0, len(names), _BATCH):
            await asyncio.sleep(0)
            some = names[start : start + _BATCH]
            judged = [self.judge((*folder, name), (NO_FACTS,)) for name in some]
            if any(each.decisions[0].varies & asked for each in judged):
                judged = [
                    self.judge((*folder, name), unowned(files) if children[name] else files)
                    for name, files in zip(some, await self.facts_in(folder, some), strict=True)
                ]
            own: Collection[str] = ()
            if any(each.window_would_add & asked for each in judged):
                own = await self.store.leases.windows(folder, self.creator)
            misread = self.misread(folder, some)
            for name, verdict in zip(some, judged, strict=True):
                exact = name in misread or name in own or is_sidecar(name)
                verdicts.append(await self.verdict((*folder, name), asked) if exact else verdict)
        return verdicts

    async def _under_every_reading(self, path: Segments, asked: int, verdict: Verdict) -> Verdict:
        try:
            found = self._readings(path)
        except Refusal:
            return verdict.under([(path, verdict.limited(0, False, Reason.UNSAFE_NAME))])
        if found is None:
            return verdict
        readings = [(each, await self.verdict(each, asked, True)) for each in found.others]
        for root in found.histories:  # which may hold a copy of anything below `root`
            held = sum(bit for bit in BITS.values() if self._proves_as_written(root, bit))
            held = held if held & LIST else 0
            readings.append((path, verdict.limited(held, bool(held), Reason.CLOSED_HISTORY)))
        return verdict.under(readings)

    def _readings(self, path: Segments) -> Readings | None:
        if self._mounts is None or self.admin or is_ordinary(path):
            return None
        return readings_of(self._mounts, path)

    def misread(self, folder: Segments, children: Sequence[str]) -> set[str]:
        """Those of `children` whose verdict may be narrower than the policy's decision."""
        mount = self._mounts.find(folder) if self._mounts and not self.admin else None
        if mount is None or not mount.may_misread(folder, "/".join(children)):
            return set()

        def has_readings(path: Segments) -> bool:
            try:
                return self._readings(path) is not None
            except Refusal:
                return True

        return {name for name in children if has_readings((*folder, name))}

    async def _by_facts(self, path: Segments, asked: int) -> Verdict:
        """Only a file has an owner, and the store cannot tell one from a folder or a free name."""
        files = await self.facts(path)
        verdict = self.judge(path, files)
        if path == self.file or all(file.owner != self.identity.name for file in files):
            return verdict
        if (mount := self._mounts.find(path) if self._mounts else None) is None:
            return verdict
        other = self.judge(path, unowned(files))
        differs = verdict.allowed ^ other.allowed | (
            LIST if verdict.visible != other.visible else 0
        )
        if not differs & asked:
            return verdict
        if await kind_of(self.backend(mount), path) is not Kind.FILE:
            return other
        self.found = path
        if asked == DOWNLOAD and self._record.action == "download":
            self.file = path
        return verdict

    def judge(self, path: Segments, files: tuple[FileFacts, ...]) -> Verdict:
        """The verdict when the facts are at hand, with no window and no I/O."""
        if len(files) == 1:
            decision = self.view.decide(path, files[0])
            verdict = Verdict(decision.allowed, decision.visible, (decision,), files[0])
        else:
            verdict = Verdict.of([self.view.decide(path, file) for file in files], files[0])
        return verdict if self.scope is None else self._scoped(path, verdict)

    def are_alike(self, folder: Segments, names: Segments) -> bool:
        """Whether these names in `folder` surely get one verdict, upload windows aside."""
        plain = self.scope is None and is_ordinary(folder + names)
        return plain and self.view.decides_alike(folder, names)

    def may_modify(self, path: Segments, owns: bool, marks: Iterable[str | None]) -> bool:
        """By the policy, where the caller `owns` a file or not, and it has one of these marks."""
        owner = self.identity.name if owns else None
        files = tuple(FileFacts(owner, mark or "unset") for mark in marks)
        return bool(self.judge(path, files).allowed & MODIFY)

    async def _fetch(self, key: Hashable, path: Segments) -> Decision:
        first = self._record.cache in (None, "memory")  # one round trip for a request at most
        decision, tier = await self._cache.fetch(key, self.view, path, ask_redis=first)
        if first:
            self._record.cache = tier
        return decision

    def _scoped(self, path: Segments, verdict: Verdict) -> Verdict:
        assert self.scope is not None
        permissions, shown = self.scope.permissions(path), self.scope.shows(path)
        return verdict.limited(permissions, shown, Reason.KEY_SCOPE)

    async def _as_sidecar(self, path: Segments, asked: int, verdict: Verdict) -> Verdict:
        folder, name = path[:-1], path[-1]
        if is_folder_sidecar(name) and verdict.allowed and not await self.hides_nothing(folder):
            # Finder looks at the one it writes. To a reader it is missing, as in the listing.
            seen = self._record.method != "GET"
            return verdict.limited(~(DOWNLOAD | COPY), seen, Reason.PROTECTED_CONTENT)
        if subject := subject_of(name):
            main = await self.verdict((*folder, subject), asked & READ)
            return verdict.limited(main.allowed | ~READ, main.visible, Reason.PROTECTED_CONTENT)
        return verdict

    async def hides_nothing(self, folder: Segments) -> bool:
        """Whether all that is in `folder` now is visible: by the policy's proof, or by looking."""
        if self.shows_all(folder, 1):
            return True
        mount = self._mounts.find(folder) if self._mounts else None
        if mount is None or not (await self.verdict(folder, LIST)).allowed & LIST:
            return False
        if mount.profile.may_omit_dotfiles and not self.proves_dotted(folder, LIST):
            return False
        children = await list_folder(self.backend(mount), folder, _LONGEST_LOOK)
        if children is None:
            return False
        listed = [child.name for child in children if not is_folder_sidecar(child.name)]
        listed += filter(None, map(subject_of, tuple(listed)))
        facts = await self.facts_in(folder, listed) if self.view.varies_below(folder, 1) else None
        return not self.misread(folder, listed) and all(self.view.visible_in(folder, listed, facts))

    async def with_own_upload(self, path: Segments, verdict: Verdict) -> Verdict:
        if not path or not verdict.allowed & CREATE:
            return verdict
        own = await self.store.leases.windows(path[:-1], self.creator)
        return verdict.with_window() if path[-1] in own else verdict

    def proves(self, path: Segments, permissions: int, depth: int | None = None) -> bool:
        """Whether `permissions` are held on all that could be below `path`."""
        return self._holds(path, permissions, lambda at: self.view.proves(at, permissions, depth))

    def proves_dotted(self, path: Segments, permissions: int) -> bool:
        """Like `proves`, for the children whose names start with a dot and all below them."""
        return self._holds(path, permissions, lambda at: self.view.proves_dotted(at, permissions))

    def plain_readings(self, path: Segments, permissions: int) -> list[Segments]:
        """All that `path` may lead to. Empty unless the policy alone decides `permissions` there:
        beyond a key's scope, or in a folder of old versions."""
        try:
            others, histories = self._readings(path) or ((), ())
        except Refusal:
            return []
        paths = [path, *others]
        plain = not histories and all(self._in_scope(each, permissions) for each in paths)
        return paths if plain else []

    def shows_all(self, path: Segments, depth: int | None) -> bool:
        """Whether all that could be below `path` is visible."""
        return self.proves(path, LIST, depth)

    def _holds(self, path: Segments, permissions: int, proof: Callable[[Segments], bool]) -> bool:
        """Whether `proof` succeeds under every reading of `path`."""
        try:
            found = self._readings(path)
        except Refusal:
            return False
        others, histories = found or ((), ())
        return all(
            self._in_scope(each, permissions) and proof(each) for each in (path, *others)
        ) and all(self._proves_as_written(root, permissions | LIST) for root in histories)

    def _proves_as_written(self, path: Segments, permissions: int) -> bool:
        return self._in_scope(path, permissions) and self.view.proves(path, permissions, None)

    def _in_scope(self, path: Segments, permissions: int) -> bool:
        return self.scope is None or not permissions & ~self.scope.permissions(path)
