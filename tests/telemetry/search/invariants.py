"""What a scan must find, said as plainly as possible."""

import re
from datetime import datetime

from gateway.paths import fold_path, within
from gateway.telemetry.search import Filter, parse
from gateway.telemetry.search.scan import Scan


def _names(path):
    return fold_path(tuple(filter(None, str(path).split("/"))))


def _concerns(entry, path):
    ours = fold_path(path)
    ends = [_names(entry[end]) for end in ("path", "destination") if entry[end]]
    deep = entry["method"] in ("DELETE", "MOVE", "COPY")
    deep |= entry["action"] in ("trash_restore", "trash_purge")
    if any(within(end, ours) or (deep and within(ours, end)) for end in ends):
        return True
    return any(
        within(_names(place), ours) or (deep and within(ours, _names(place)))
        for place, deep in _changed(entry.get("change", {}), entry["path"])
        if place
    )


def _changed(change, path):
    """For rules without wildcards."""
    yield change.get("path"), False
    if "visibility" in change:
        yield change.get("path", path), True
    if lock := change.get("lock_broken"):
        yield lock["path"], lock["depth"] == "infinity"
    if key := change.get("key_created"):
        yield from ((each, each != "/" or key["kind"] == "link") for each in key["paths"])
    for added in change.get("rules_added", ()):
        yield re.sub(r"\\(.)", r"\1", added["rule"]["path"]), True


def is_wanted(entry, wanted: Filter) -> bool:
    """For a record whose fields have the types that the gateway gives them."""
    time = datetime.fromisoformat(entry["time"]).timestamp()
    return (
        wanted.user in (None, entry["user"] or "-")
        and entry["action"] in (wanted.actions or [entry["action"]])
        and entry["method"] in (wanted.methods or [entry["method"]])
        and wanted.decision in (None, entry["decision"])
        and wanted.reason in (None, entry["reason"])
        and entry["request_id"].startswith(wanted.request_id or "")
        and (wanted.since or 0) <= time < (wanted.until or 1e12)
        and (not wanted.shadow or "shadow" in entry)
        and (wanted.path is None or _concerns(entry, wanted.path))
    )


def check_scan(block: bytes, wanted: Filter, last: int) -> list:
    """For any whole lines, the shortcut finds what parsing all of them does."""
    entries = filter(None, map(parse, block.split(b"\n")))
    expected = list(filter(wanted.matches, entries))
    assert Scan(wanted).find(block) == expected
    assert Scan(wanted).find(block, last) == expected[::-1][:last][::-1]
    return expected
