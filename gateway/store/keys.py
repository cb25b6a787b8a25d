"""Access keys, of which only a digest is stored."""

from dataclasses import dataclass, field

from gateway.paths import Segments


@dataclass(frozen=True, slots=True)
class AccessKey:
    """A credential that acts as `user`, narrowed to `paths` and `permissions`."""

    id: str
    user: str
    source: str
    digest: str = field(repr=False)
    paths: tuple[Segments, ...]
    permissions: int
    expires: float | None
    created: float
    label: str
    kind: str
