"""What every format of folder index has in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple


class Child(NamedTuple):
    """An entry of a folder. Its size and date are text for people, and empty if unknown.
    `length` and `modified` are exact, and like `etag` are as PROPFIND gives them."""

    name: str
    is_folder: bool
    size: str = ""
    date: str = ""
    length: int | None = None
    modified: str = ""
    etag: str = ""


@dataclass(frozen=True, slots=True)
class Index(ABC):
    """A backend's answer to GET on a folder, waiting for a verdict on each of `names`."""

    format: str
    names: list[str]
    folders: list[bool]
    inlines: bool = field(default=False, kw_only=True)  # it embeds the content of some file

    @property
    def children(self) -> list[Child]:
        return list(map(Child, self.names, self.folders))

    @property
    def may_list_by_script(self) -> bool:
        """Whether the entries may be in a script, where `names` misses them."""
        return False

    def described(self) -> list[Child]:
        """`children`, with what the index states exactly. A time without a zone is a `date`."""
        return self.children

    def render(
        self, keep: Sequence[bool], *, inlined: bool, extra: Sequence[str] = ()
    ) -> tuple[bytes, str]:
        """The filtered body and its Content-Type.

        `inlined` says that the caller may download whichever file is embedded. `extra` names
        folders to add, which replace any entry of the same name.
        """
        if len(keep) != len(self.names):
            raise ValueError("each name needs one verdict")
        if extra:
            keep = [kept and name not in extra for name, kept in zip(self.names, keep, strict=True)]
        return self._write(keep, inlined, extra)

    @abstractmethod
    def _write(
        self, keep: Sequence[bool], inlined: bool, extra: Sequence[str]
    ) -> tuple[bytes, str]: ...
