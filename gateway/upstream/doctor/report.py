"""What the operator is told about one mount."""

from dataclasses import dataclass, field


@dataclass(frozen=True, slots=True)
class ReportedFact:
    value: bool | None  # None: unknown
    meaning: str
    evidence: str


@dataclass(slots=True)
class Report:
    mount: str
    backend: str
    error: str | None = None
    server: str | None = None
    dialect: str | None = None
    dav: str | None = None  # the backend's own classes
    offered: str | None = None  # the classes that clients are told
    listing: str | None = None
    login: str | None = None  # the scheme in use
    wrote: bool = False  # whether the experiments ran
    supplied: dict[str, str] = field(default_factory=dict)  # by its key under `complete`
    facts: dict[str, ReportedFact] = field(default_factory=dict)
    settings: dict[str, bool] = field(default_factory=dict)  # to keep under the mount's `facts`
    leaks: list[str] = field(default_factory=list)  # ways around the policy that stay open
    warnings: list[str] = field(default_factory=list)  # found on this backend
    blind_spots: list[str] = field(default_factory=list)  # no probe can rule these out
