"""Folders of files as dictionaries: `{"docs/a.txt": b"text", "empty/": None}`."""

import os
from contextlib import suppress
from pathlib import Path


def write_tree(root: Path, entries) -> Path:
    """Add entries to `root`. They get its owner, so a backend that is running can change them."""
    root.mkdir(parents=True, exist_ok=True)
    owner = root.stat()
    for name, content in entries.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content is None:
            path.mkdir(exist_ok=True)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        while path != root:
            os.chown(path, owner.st_uid, owner.st_gid)
            path = path.parent
    return root


def read_tree(root: Path) -> dict[str, bytes | None]:
    """Every file and empty folder below `root`, without the state that Apache keeps there."""
    for _ in range(20):
        with suppress(FileNotFoundError):  # the gateway's sweep may be removing something
            return _read_tree(root)
    return _read_tree(root)


def _read_tree(root: Path) -> dict[str, bytes | None]:
    entries = {}
    for path in root.rglob("*"):
        name = str(path.relative_to(root))
        if ".DAV" in path.parts:
            continue
        if path.is_file():
            entries[name] = path.read_bytes()
        elif all(child.name == ".DAV" for child in path.iterdir()):
            entries[f"{name}/"] = None
    return entries


def write_lines(path: Path, *lines: str) -> str:
    """For a server's configuration."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return str(path)
