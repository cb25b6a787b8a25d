"""What the page offers its caller: all that the policy and the mount do not rule out."""

from collections.abc import Iterator, Sequence
from itertools import islice

from gateway.console.request import ConsoleRequest
from gateway.listings.model import Child
from gateway.paths import Segments, composed, fold_path, within
from gateway.policy import NO_FACTS, Rule, View
from gateway.policy.language.patterns import Wild, has_wildcard
from gateway.policy.language.rules import Effect
from gateway.policy.permissions import COPY, CREATE, DELETE, DOWNLOAD, LIST, MOVE, RENAME
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.subrequests import access_for
from gateway.upstream.mount import Mount

_MOST_SAMPLES = 64


class Offers:
    """For one folder and what is in it."""

    def __init__(self, request: ConsoleRequest, folder: Segments) -> None:
        self._request, self._folder = request, folder
        mounts = request.services.mounts
        self._mount = mounts.find(folder)
        self._writable = self._mount is not None and self._mount.profile.dav
        self.upload, self.new_folder = self._may_create("PUT"), self._may_create("MKCOL")
        self._has_destination = self.upload or (
            any(mount.profile.dav for mount in mounts) and self._creates_anywhere()
        )

    @property
    def shares(self) -> bool:
        request = self._request
        return request.services.settings.console and bool(request.me.name and not request.me.key)

    @property
    def trash(self) -> list[Mount]:
        """The mounts whose deleted files may be looked for. A hidden one is as good as none."""
        request, me = self._request, self._request.me
        if me.name is None or (me.key and me.key.kind == "link"):
            return []
        near = filter(None, (self._mount, *request.services.mounts.below(self._folder)))
        return [mount for mount in near if mount.settings.trash and self._leads_to(mount.path)]

    def _leads_to(self, path: Segments) -> bool:
        way = (path[:length] for length in range(len(self._folder) + 1, len(path) + 1))
        return all(self._request.access.judge(each, (NO_FACTS,)).visible for each in way)

    def of_itself(self, verdict: Verdict) -> list[str]:
        """For the path that the page is about."""
        words = ["download"] * bool(verdict.allowed & DOWNLOAD)
        return words + ["share"] * bool(self.shares and verdict.allowed & (DOWNLOAD | CREATE))

    async def of_entries(self, children: Sequence[Child]) -> list[list[str]]:
        kinds = {child.name: child.is_folder for child in children}
        by_view: dict[View, list[Verdict]] = {}
        columns = []
        for method in ("GET", "COPY", "MOVE", "DELETE"):
            access = access_for(self._request, method)
            if access.view not in by_view:
                by_view[access.view] = await access.verdicts_in(self._folder, kinds)
            columns.append(by_view[access.view])
        return list(map(self._of_entry, children, *columns))

    def _of_entry(
        self, child: Child, get: Verdict, copy: Verdict, move: Verdict, delete: Verdict
    ) -> list[str]:
        def holds(verdict: Verdict, needs: int) -> bool:
            return verdict.allowed & needs == needs

        mounts, path = self._request.services.mounts, (*self._folder, child.name)
        above_mounts = bool(mounts.below(path))
        changes = self._writable and not above_mounts and mounts.find(path) is self._mount
        renames = holds(move, RENAME if move.own_upload else RENAME | DOWNLOAD)
        offers = {
            "download": holds(get, DOWNLOAD),
            "share": self.shares and bool(get.allowed & (DOWNLOAD | CREATE * child.is_folder)),
            "rename": changes and self.upload and renames,
            "move": changes and self._has_destination and holds(move, MOVE | DOWNLOAD),
            "copy": not above_mounts and self._has_destination and holds(copy, COPY | DOWNLOAD),
            "delete": changes and holds(delete, DELETE),
        }
        return [word for word, offered in offers.items() if offered]

    def is_drop_box(self, verdict: Verdict) -> bool:
        return self.upload and not verdict.allowed & LIST

    def _may_create(self, method: str) -> bool:
        """Under any name, which may be one that only a pattern such as *.pdf allows."""
        if not self._writable:
            return False
        access = access_for(self._request, method)
        names = islice(self._sample_names(access.view), _MOST_SAMPLES)
        return any(access.judge((*self._folder, n), (NO_FACTS,)).allowed & CREATE for n in names)

    def _sample_names(self, view: View) -> Iterator[str]:
        yield "new"
        folder, user = fold_path(composed(self._folder)), self._request.me.name or ""
        for rule in self._creating_rules(view):
            last = rule.path.segments[-1] if rule.path.segments else ()
            if has_wildcard(last) and within(folder, fold_path(rule.path.anchor)):
                parts = (user if part is Wild.USER else part for part in last)
                yield "".join(part if isinstance(part, str) else "n" for part in parts)

    def _creating_rules(self, view: View) -> Iterator[Rule]:
        subjects = view.requester.subjects
        for rule in self._request.policy.rules:
            creates = rule.effect is Effect.ALLOW and rule.permissions & CREATE
            if creates and not rule.who.isdisjoint(subjects):
                yield rule

    def _creates_anywhere(self) -> bool:
        request, view = self._request, self._request.access.view
        if request.me.key and not request.me.key.permissions & CREATE:
            return False
        by_default = request.me.name is not None and view.options.default == "allow"
        return view.admin or by_default or any(self._creating_rules(view))
