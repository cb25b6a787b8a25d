"""What a comparison of two policies finds."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Example:
    """A request that the two policies decide differently. What is None does not matter."""

    method: str
    path: str
    user: str | None
    groups: tuple[str, ...] = ()
    ip: str | None = None
    time: str | None = None
    protocol: str | None = None
    user_agent: str | None = None
    unlocked: tuple[str, ...] = ()  # fingerprints of the folder passwords that it gives
    owner: str | None = None
    visibility: str | None = None

    def __str__(self) -> str:
        facts = (
            (f"as {self.user}" if self.user else "without a login", True),
            (f"in {', '.join(self.groups)}", self.groups),
            (f"from {self.ip}", self.ip),
            (f"at {self.time}", self.time),
            (f"over {self.protocol}", self.protocol),
            (f"with User-Agent {self.user_agent!r}", self.user_agent is not None),
            ("with the folder password", self.unlocked),
            ("on their own file", self.owner),
            (f"with visibility {self.visibility}", self.visibility),
        )
        return " ".join([self.method, self.path, *(text for text, given in facts if given)])


@dataclass(frozen=True, slots=True)
class AccessChange:
    gain: bool
    who: tuple[str, ...]
    permissions: tuple[str, ...]
    where: str  # where the paths of the two deciding rules meet
    example: Example  # for one of `who`
    before: str
    after: str


@dataclass(frozen=True, slots=True)
class Diff:
    changes: tuple[AccessChange, ...]  # gains first
    undecided: tuple[str, ...]  # where there may be more

    @property
    def gains(self) -> bool:
        return any(change.gain for change in self.changes)
