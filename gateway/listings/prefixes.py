"""Where a mount lies in the public name space and on its backend."""

from dataclasses import dataclass

from gateway.paths import Segments, within
from gateway.urls import UNMAPPED, UrlMap


@dataclass(frozen=True, slots=True)
class Prefixes:
    public: Segments
    backend: Segments
    urls: UrlMap = UNMAPPED  # how public paths are written for the caller

    def under(self, urls: UrlMap) -> "Prefixes":
        """For one caller, to whom all that lies outside their root is outside the mount."""
        if urls == UNMAPPED:
            return self
        top = urls.root if within(urls.root, self.public) else self.public
        return Prefixes(top, self.to_backend(top), urls)

    @property
    def same(self) -> bool:
        """Whether every path is the same on both sides."""
        return self.public == self.backend and self.urls == UNMAPPED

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
