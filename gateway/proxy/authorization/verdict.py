"""What one caller may do at one path: the policy's decision, and all that narrows or widens it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

from gateway.paths import Segments
from gateway.policy import Decision, FileFacts
from gateway.policy.permissions import ALL, CREATE, DELETE, LIST, MODIFY, RENAME
from gateway.refusals import Reason

# What the creator of a file may do with it for a while.
WINDOW = LIST | MODIFY | RENAME | DELETE


class Verdict(NamedTuple):
    allowed: int
    visible: bool
    # Several when the file's owner or mark is in doubt; then all of them must agree.
    decisions: tuple[Decision, ...]
    file: FileFacts | None = None
    # Why the caller holds less than the policy gives.
    narrowed: Reason = Reason.NO_RULE
    own_upload: bool = False
    # What else the backend may take the path for. Nothing is held that is not held there too.
    readings: tuple[tuple[Segments, "Verdict"], ...] = ()

    @classmethod
    def of(cls, decisions: Sequence[Decision], file: FileFacts | None) -> Self:
        allowed = ALL
        for decision in decisions:
            allowed &= decision.allowed
        return cls(allowed, all(d.visible for d in decisions), tuple(decisions), file)

    @property
    def window_would_add(self) -> int:
        """A window is for those who may create, and lifts no `forbid`."""
        missing = WINDOW & ~self.allowed if self.allowed & CREATE else 0
        for decision in self.decisions:
            missing &= ~decision.forbidden
        return missing

    def with_window(self) -> Self:
        allowed = self.allowed | self.window_would_add
        visible = self.visible or bool(allowed & LIST)
        return self._replace(allowed=allowed, visible=visible, own_upload=True).under(self.readings)

    def under(self, readings: Sequence[tuple[Segments, "Verdict"]]) -> Self:
        allowed, visible = self.allowed, self.visible
        for _, other in readings:
            allowed, visible = allowed & other.allowed, visible and other.visible
        return self._replace(allowed=allowed, visible=visible, readings=tuple(readings))

    def refusing_reading(self, permission: int) -> tuple[Segments, "Verdict"] | None:
        """The reading that takes away a permission which the policy gives the path as written."""
        if any(not decision.allowed & permission for decision in self.decisions):
            return None
        return next((each for each in self.readings if not each[1].allowed & permission), None)

    def limited(self, allowed: int, visible: bool, why: Reason) -> Self:
        allowed, visible = self.allowed & allowed, self.visible and visible
        if (allowed, visible) == (self.allowed, self.visible):
            return self
        return self._replace(allowed=allowed, visible=visible, narrowed=why)

    def grounds(self, permission: int) -> tuple[Reason, str | None]:
        """Why one permission is held or not, and by which rule."""
        held = self.allowed & permission
        for decision in self.decisions:
            if not decision.allowed & permission:
                return (Reason.OWN_UPLOAD, None) if held else decision.grounds(permission)
        if held:
            return self.decisions[0].grounds(permission)
        reading = self.refusing_reading(permission)
        return reading[1].grounds(permission) if reading else (self.narrowed, None)
