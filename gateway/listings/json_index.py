"""The JSON indexes of nginx and Caddy: an array with one flat object for each entry."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

from gateway.listings.charsets import to_utf8
from gateway.listings.errors import unfilterable
from gateway.listings.exact import http_date
from gateway.listings.links import Children, is_entry_name
from gateway.listings.model import Child, Index
from gateway.listings.prefixes import Prefixes
from gateway.paths import Segments, encode

JsonEntry = dict[str, Any]

# Other fields go: newer releases of Caddy give the target of a symbolic link, for one.
_FIELDS = {
    "nginx-json": {"name": str, "type": str, "mtime": str, "size": int},
    "caddy-json": {
        "name": str,
        "size": int,
        "url": str,
        "mod_time": str,
        "mode": int,
        "is_dir": bool,
        "is_symlink": bool,
    },
}
_GO_FOLDER_MODE = 1 << 31 | 0o555


@dataclass(frozen=True, slots=True)
class _JsonIndex(Index):
    items: list[JsonEntry]

    def described(self) -> list[Child]:
        return list(map(_described, self.children, self.items))

    def _write(
        self, keep: Sequence[bool], inlined: bool, extra: Sequence[str]
    ) -> tuple[bytes, str]:
        # With nothing shown, the answer must be that for an empty array, whose server is unknown.
        kind = self.format if any(keep) else None
        items = [*(_folder(name, kind) for name in extra), *compress(self.items, keep)]
        text = json.dumps(items, ensure_ascii=False, separators=(",", ":"))
        return to_utf8(text + "\n"), "application/json"


def _described(child: Child, item: JsonEntry) -> Child:
    if item.get("is_symlink") or item.get("type") == "other":  # these may describe the link itself
        return child
    size = item.get("size", -1)
    modified = item.get("mtime") or http_date(item.get("mod_time", ""))
    return child._replace(length=None if child.is_folder or size < 0 else size, modified=modified)


def _folder(name: str, kind: str | None) -> JsonEntry:
    nginx = {"name": name, "type": "directory", "mtime": "Thu, 01 Jan 1970 00:00:00 GMT"}
    caddy = {
        "name": name + "/",
        "size": 0,
        "url": "." + encode((name,), slash=True),
        "mod_time": "1970-01-01T00:00:00Z",
        "mode": _GO_FOLDER_MODE,
        "is_dir": True,
        "is_symlink": False,
    }
    return nginx if kind == "nginx-json" else caddy if kind == "caddy-json" else caddy | nginx


def parse_json(text: str, folder: Segments, prefixes: Prefixes) -> Index:
    try:
        array = json.loads(text, strict=False)  # names may hold raw control characters
    except (ValueError, RecursionError):
        raise unfilterable("the JSON index is malformed") from None
    if not isinstance(array, list) or not all(isinstance(item, dict) for item in array):
        raise unfilterable("the JSON index is not an array of objects")
    kind = "caddy-json" if array and "is_dir" in array[0] else "nginx-json"
    fields, children = _FIELDS[kind], Children(folder, prefixes)
    items = [
        {key: value for key, value in item.items() if type(value) is fields.get(key)}
        for item in array
    ]
    entries = [_caddy(item, children) if kind == "caddy-json" else _nginx(item) for item in items]
    return _JsonIndex(kind, [name for name, _ in entries], [flag for _, flag in entries], items)


def _nginx(item: JsonEntry) -> tuple[str, bool]:
    name = item.get("name", "")
    if not is_entry_name(name) or item.get("type") not in ("file", "directory", "other"):
        raise unfilterable("the JSON index is not in nginx's or Caddy's format")
    return name, item["type"] == "directory"


def _caddy(item: JsonEntry, children: Children) -> tuple[str, bool]:
    # `name` has lost any bytes that were not UTF-8; `url` has not.
    child = children.read(item.get("url", ""))
    if child is None or "is_dir" not in item:
        raise unfilterable("an entry of Caddy's JSON index is not a child of the folder")
    item["url"] = "." + encode(child[:1], slash=child[1])
    if item["is_dir"]:
        item["size"] = 0  # on ZFS and Btrfs, a folder's size counts its children
    return child[0], item["is_dir"]
