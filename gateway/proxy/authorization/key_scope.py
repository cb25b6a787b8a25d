"""The part of its user's rights that an access key carries."""

from gateway.paths import Segments, composed, within
from gateway.policy.permissions import CREATE, LIST
from gateway.store.access_keys import AccessKey


class KeyScope:
    def __init__(self, key: AccessKey) -> None:
        self._paths = tuple(map(composed, key.paths))
        self._permissions = key.permissions

    def permissions(self, path: Segments) -> int:
        """What the key allows at `path` and everywhere below it."""
        path = composed(path)
        return self._permissions if any(within(path, root) for root in self._paths) else 0

    def shows(self, path: Segments) -> bool:
        """Like a rule, a key to list or create opens a way to its paths."""
        if self.permissions(path) & LIST:
            return True
        path = composed(path)
        opens_ways = bool(self._permissions & (LIST | CREATE))
        return opens_ways and any(within(root, path) for root in self._paths)
