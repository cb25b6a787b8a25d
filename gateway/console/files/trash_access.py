"""Who may see an entry of the trash, and who may restore it.

Invariant: an entry is judged by today's policy file, with the owner, the marks and the runtime
refusals that it had, and without any share that was made since. So a deletion shows nobody a name.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import NamedTuple

from gateway.console import backend_lookup
from gateway.console.request import ConsoleRequest
from gateway.dav.locks import Touch
from gateway.paths import Segments, Target, fold_path, show, within
from gateway.policy import NO_FACTS, FileFacts, View
from gateway.policy.decision import MARKS
from gateway.policy.permissions import CREATE, DOWNLOAD, LIST, MANAGE, MODIFY, names
from gateway.proxy.authorization.access import Access
from gateway.proxy.authorization.sidecars import is_sidecar
from gateway.proxy.authorization.verdict import Verdict
from gateway.proxy.checks.conditions import Conditions
from gateway.proxy.checks.subtree import Need, require_listed
from gateway.proxy.subrequests import access_for
from gateway.refusals import Reason
from gateway.sharing.as_of import as_when_deleted
from gateway.sharing.in_force import RulesInForce
from gateway.store.rule_records import RuleRecord
from gateway.trash import restoring
from gateway.trash.catalogue import TrashItem
from gateway.trash.manifest import SavedState, read_state
from gateway.trash.state import newer_shares, restored_facts
from gateway.upstream.probes import Kind

_ANY_MARK = tuple(FileFacts(None, mark) for mark in MARKS)


class SeenItem(NamedTuple):
    item: TrashItem
    path: Segments
    state: SavedState
    verdict: Verdict

    @property
    def is_folder(self) -> bool:
        return self.item.entry.kind is Kind.FOLDER


class TrashAccess:
    """For the entries below the request's folder."""

    def __init__(self, request: ConsoleRequest, rules: RulesInForce) -> None:
        self._request, self._rules = request, rules
        self._views: dict[Hashable, View] = {}
        self._kinds: dict[Segments, Kind] = {}
        self._uploads, self._makes = access_for(request, "PUT"), access_for(request, "MKCOL")

    async def see(self, item: TrashItem) -> SeenItem | None:
        """None unless the caller's listings would have shown it."""
        request, access, path = self._request, self._request.access, item.path
        if path is None or not self._may_concern(item, path):
            return None
        try:
            state = read_state(await item.folder.manifest(item.entry))
        except ValueError:
            return None
        then = self._as_it_was(item, path, state)
        verdict = then.judge(path, await self._facts(item, path, state))
        if not verdict.visible:
            return None
        for length in range(len(request.target.path) + 1, len(path)):
            if not await self._shows_folder(then, path[:length], state):
                return None
        if access.misread(path[:-1], path[-1:]) and not (await access.verdict(path, LIST)).visible:
            return None
        return SeenItem(item, path, state, verdict)

    async def _shows_folder(self, then: Access, folder: Segments, state: SavedState) -> bool:
        """One above the entry. It is judged by the nearest mark, behind which it may have had any
        other. Where that matters, it must be in today's listing."""
        inherited = tuple(FileFacts(None, mark or "unset") for mark in state.inherited)
        was = then.judge(folder, inherited or (NO_FACTS,))
        if not (was.visible and (await self._request.access.verdict(folder, LIST)).visible):
            return False
        if not any(state.inherited) or then.judge(folder, _ANY_MARK).visible:
            return True
        if folder not in self._kinds:
            self._kinds[folder] = await backend_lookup.kind(self._request, folder)
        return self._kinds[folder] is Kind.FOLDER

    def _may_concern(self, item: TrashItem, path: Segments) -> bool:
        """What can be told without its manifest. A sidecar would name the file that it is about."""
        request, mount, found = self._request, item.folder.backend.mount, item.description
        folder = request.target.path
        if found is None or found.cause == "moved" or is_sidecar(path[-1]):
            return False
        if (
            path == folder
            or not within(path, folder)
            or request.services.mounts.find(path) is not mount
        ):
            return False
        if mount.settings.pass_login and found.user != request.me.name:
            return False  # the backend's own permissions may have hidden it
        decision = request.access.view.decide(path)
        return decision.visible or bool(decision.varies & LIST)

    def _as_it_was(self, item: TrashItem, path: Segments, state: SavedState) -> Access:
        request = self._request
        newer = frozenset(newer_shares(self._rules.table.near(path), state, item.time))
        refusals = tuple(restoring.saved_refusals(state))
        key = newer, tuple(record.text for record in refusals)
        if key not in self._views:
            policy = as_when_deleted(self._rules, newer, refusals)
            self._views[key] = policy.view(request.me.caller, request.context)
        services = request.services
        return Access(self._views[key], request.me, services.store, services.cache, request.record)

    async def _facts(
        self, item: TrashItem, path: Segments, state: SavedState
    ) -> tuple[FileFacts, ...]:
        """All that may be true of it. A folder above that has been closed since counts too."""
        access = self._request.access
        if not self._request.policy.uses_files:
            return (NO_FACTS,)
        if not state.owners:  # nothing was saved, and so nothing was taken from the store
            return (NO_FACTS, *await access.facts(path))
        owners = {each.value for each in state.owners if not each.inner}
        if item.entry.kind is Kind.FOLDER:
            owners = {None}
        own = [each for each in state.marks if not each.inner]
        marks = {each.value for each in own if each.value}
        if not own or not all(each.value and each.settled for each in own):
            marks |= {mark or "unset" for mark in state.inherited or (None,)}
            above = {each.visibility for each in await access.facts(path[:-1])}
            marks |= above - {"unset"}
        return tuple(FileFacts(owner, mark) for owner in owners or {None} for mark in marks)

    async def may_restore(self, seen: SeenItem) -> bool:
        writer = self._makes if seen.is_folder else self._uploads
        now = await writer.verdict(seen.path, CREATE)
        return bool(now.allowed & CREATE) and _obstacle(writer, seen) is None

    async def may_widen(self, seen: SeenItem) -> bool:
        """One who could have copied it there, or could share it, gives nothing new away."""
        access = self._request.access
        reads = seen.verdict.allowed & DOWNLOAD and (
            not seen.is_folder or access.proves(seen.path, DOWNLOAD)
        )
        return bool(reads or (await access.verdict(seen.path, MANAGE)).allowed & MANAGE)

    async def require_restore(self, seen: SeenItem) -> None:
        """As for an upload of all that it holds, and of the folders that have to be made for it."""
        path, folder = seen.path, seen.item.folder
        writer = self._makes if seen.is_folder else self._uploads
        await writer.require(path, CREATE)
        top = await restoring.highest_missing(folder.backend, path)
        for length in range(len(top), len(path)):
            await self._makes.require(path[:length], CREATE)
        for each in {w.view: w for w in (self._uploads, writer)}.values():
            request = replace(self._request, access=each, target=Target(path))
            if detail := _obstacle(each, seen):
                message = "This would bring back something that you may not put there or publish."
                raise each.refusal(Reason.PROTECTED_CONTENT, message, detail)
            if seen.is_folder:  # what the backend does not list goes back under its old rules
                content = folder.content(seen.item.entry, path)
                await require_listed(request, folder.backend, content, Need(path, CREATE))
        await Conditions(request.routed(folder.backend), Touch(top, deep=True)).check()
        if not writer.admin and self._revives_wider_rule(seen.state, top):
            message = "Only an admin can restore this, as a rule would come back with it."
            raise writer.refusal(Reason.NOT_PERMITTED, message)

    def _revives_wider_rule(self, state: SavedState, top: Segments) -> bool:
        table = self._rules.table
        for was, stand_in in restoring.refusals(state, top):
            anchor = RuleRecord(stand_in).anchor
            in_force = any(each.rule.body == was.body for each in table.about(anchor))
            if not in_force and not within(fold_path(anchor), fold_path(top)):
                return True
        return False


def _obstacle(writer: Access, seen: SeenItem) -> str | None:
    """Owners and marks come back too. A mark that may open a file needs `modify`, as in a PUT."""
    if writer.proves(seen.path, CREATE | MODIFY):
        return None
    for inner, files, opened in restored_facts(seen.state):
        path = seen.path + inner
        if lacking := (CREATE | MODIFY * opened) & ~writer.judge(path, files).allowed:
            return f"lacks {' and '.join(names(lacking))} on {show(path)} as it would come back"
    return None
