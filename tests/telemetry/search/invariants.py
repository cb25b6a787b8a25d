"""What a scan must find, said as plainly as possible."""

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
    changed = (entry["path"] or "").startswith("/.davgate/") and entry.get("change", {}).get("path")
    return bool(changed) and within(_names(changed), ours)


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
