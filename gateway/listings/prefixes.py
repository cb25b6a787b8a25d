"""Where a mount lies in the public name space and on its backend."""

from dataclasses import dataclass

from gateway.paths import Segments, within


@dataclass(frozen=True, slots=True)
class Prefixes:
    public: Segments
    backend: Segments

    @property
    def same(self) -> bool:
        """Whether every path is the same on both sides."""
        return self.public == self.backend

    def to_public(self, path: Segments) -> Segments | None:
        """The public name of a backend path; None if it lies outside the mount."""
        if not within(path, self.backend):
            return None
        return self.public + path[len(self.backend) :]

    def to_backend(self, path: Segments) -> Segments:
        """The backend's name for a public path, which must lie in the mount."""
        if not self.public:
            return self.backend + path
        if not within(path, self.public):
            raise ValueError("the path is outside the mount")
        return self.backend + path[len(self.public) :]
