"""The files that policies are loaded from: each one's own, and the group file that all share."""

import logging
from functools import partial
from pathlib import Path

from gateway.config.policy import load_groups, load_policy, policy_files
from gateway.policy import Caller, Policy
from gateway.policy.language.group_file import NO_GROUPS, GroupFile
from gateway.problems import InvalidFile
from gateway.server.reload import Reloadable

log = logging.getLogger(__name__)


class PolicyFiles:
    """The group file reloads on its own, so that a broken one holds back no new rule."""

    def __init__(self, htgroup: Path | None) -> None:
        self._last_good = NO_GROUPS
        self._policies: list[Reloadable[Policy]] = []
        self.groups: Reloadable[GroupFile] | None = None
        if htgroup:
            self.groups = Reloadable("groups", lambda: [htgroup], partial(self._read, htgroup))

    def policy(self, name: str, path: Path) -> Reloadable[Policy]:
        self._policies.append(Reloadable(name, partial(_files, path), partial(self._load, path)))
        return self._policies[-1]

    def use(self, groups: GroupFile) -> None:
        self._last_good = groups
        for policy in self._policies:
            policy.reload_soon()

    def _read(self, path: Path) -> GroupFile:
        return load_groups(path).following(self._last_good)

    def _load(self, path: Path) -> Policy:
        policy = load_policy(path, self._last_good, partial(log.warning, "%s"))
        # This builds the indexes of members here in the thread, and not in the first request.
        policy.possible(Caller("anyone"))
        return policy


def _files(path: Path) -> list[Path]:
    try:
        return policy_files(path)
    except (InvalidFile, OSError):  # loading will say what is wrong
        return []
