"""Turns a verdict into going on or a refusal, and notes the reason for the audit log."""

from functools import lru_cache
from typing import Any

from gateway.identity.model import LOGGED_OUT
from gateway.paths import Segments, show
from gateway.policy import FileFacts
from gateway.policy.permissions import ALL, LIST, READ, names
from gateway.proxy.authorization.rights import Rights
from gateway.proxy.authorization.verdict import Verdict
from gateway.refusals import Reason, Refusal

_LEVELS = 16  # at which an open tree may begin. Each takes a decision
_SESSION_ENDED = "the browser's session has ended (a logout, its lifetime or a new password)"
_names = lru_cache(maxsize=ALL + 1)(names)


class Access(Rights):
    """Notes in the request's record what was asked, and why it was answered so."""

    __slots__ = ()

    async def require(self, path: Segments, needs: int) -> Verdict:
        return self.demand(path, needs, await self.verdict(path, needs))

    def demand(self, path: Segments, needs: int, verdict: Verdict) -> Verdict:
        """Go on if `verdict` holds all of `needs`; refuse if not."""
        self.note(path, needs, verdict)
        missing = needs & ~verdict.allowed
        if missing:
            reason, rule = verdict.grounds(missing & -missing)
            wanted = " and ".join(_names(missing))
            message = f"This needs the permission to {wanted}."
            if reason is Reason.CLOSED_HISTORY:
                message = "This name is for uploads, old versions or trash, and is closed here."
            detail = f"lacks {wanted} on {show(path)}{because(verdict, missing & -missing)}"
            raise self.refusal(reason, message, detail, rule)
        self._allow(*verdict.grounds(needs & -needs))
        return verdict

    def demand_visible(self, path: Segments, verdict: Verdict) -> None:
        """Go on if the path is visible; if not, answer as if nothing were there."""
        self._note(path, ("visible",), all(d.visible for d in verdict.decisions), verdict.file)
        if not verdict.visible:
            raise self.hidden(verdict, LIST, f"{show(path)} is not visible")
        self._allow(
            *(verdict.grounds(LIST) if verdict.allowed & LIST else (Reason.ON_THE_WAY, None))
        )

    def refusal(
        self, reason: Reason, message: str, detail: str | None = None, rule: str | None = None
    ) -> Refusal:
        """The policy's no. One who has not logged in is asked to."""
        if self.identity.name is None:
            return self._login_wanted(reason, detail, rule)
        return Refusal(reason, message, detail=detail, rule=rule, status=403)

    def absence(self, reason: Reason, detail: str | None, rule: str | None = None) -> Refusal:
        """What is hidden gets the same answer as what is missing."""
        if self.identity.name is None:
            return self._login_wanted(reason, detail, rule)
        return Refusal(reason, detail=detail, rule=rule, status=404)

    def _login_wanted(self, reason: Reason, detail: str | None, rule: str | None) -> Refusal:
        if self.identity.source == LOGGED_OUT.source:
            detail = "; ".join(filter(None, (_SESSION_ENDED, detail)))
        return Refusal(reason, detail=detail, rule=rule, status=401)

    def hidden(self, verdict: Verdict, permission: int, detail: str) -> Refusal:
        """For want of `permission`, the caller is told that nothing is there."""
        reason, rule = verdict.grounds(permission)
        return self.absence(reason, detail + because(verdict, permission), rule)

    def missing(self, path: Segments) -> Refusal:
        """The backend has nothing there.

        Anonymous callers get 401 for what is hidden, so they get 404 only in a tree in which
        nothing can be.
        """
        if self.identity.name is None:
            folders = (path[:length] for length in range(min(len(path), _LEVELS) + 1))
            top = next((f for f in folders if self.view.decide(f).allowed & READ), path[:_LEVELS])
            if not self.shows_all(top, None):
                return self.absence(Reason.NOT_FOUND, None)
        return Refusal(Reason.NOT_FOUND)

    def note(self, path: Segments, needs: int, verdict: Verdict) -> None:
        """Record what the policy alone said, for replay and the shadow policy to compare with."""
        by_policy = True
        for decision in verdict.decisions:
            by_policy &= decision.allowed & needs == needs
        self._note(path, _names(needs), by_policy, verdict.file)

    def note_subtree(self, path: Segments, needs: int, allowed: bool) -> None:
        self._note(path, _names(needs), allowed, None)["subtree"] = True

    def _note(
        self, path: Segments, needs: tuple[str, ...], allowed: bool, file: FileFacts | None
    ) -> dict[str, Any]:
        check: dict[str, Any] = {"path": show(path), "needs": needs, "allowed": allowed}
        if file is not None:
            check.update(owner=file.owner, visibility=file.visibility)
        if self._record.checks is None:
            self._record.checks = []
        self._record.checks.append(check)
        return check

    def _allow(self, reason: Reason, rule: str | None) -> None:
        """The first grant stands for the request; a later refusal overrides it."""
        record = self._record
        if record.decision != "allow":
            record.decision, record.reason, record.rule = "allow", reason, rule


def because(verdict: Verdict, permission: int) -> str:
    """For the log, where the rules for the path as written do not explain a refusal."""
    reading = verdict.refusing_reading(permission)
    if reading is None:
        return ""
    if reading[1].narrowed is Reason.CLOSED_HISTORY:
        return "; it contains old versions, trash or an upload: see the mount's `history`"
    return f"; the backend may interpret it as {show(reading[0])}: see `davgate doctor`"
