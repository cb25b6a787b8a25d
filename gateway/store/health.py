"""Settings of a Redis server under which it could lose what it has acknowledged."""

from contextlib import suppress

from gateway.refusals import Refusal
from gateway.store.link import Link


async def _info(link: Link) -> dict[str, str]:
    """INFO, which hosted services allow more often than CONFIG."""
    lines = (await link.command("INFO")).decode(errors="replace").splitlines()
    return dict(line.split(":", 1) for line in lines if ":" in line)


async def version(link: Link) -> str | None:
    with suppress(Refusal):
        info = await _info(link)
        for name in ("valkey", "redis"):  # Valkey gives both
            if number := info.get(f"{name}_version"):
                return f"{name.title()} {number}"
    return None


async def _setting(link: Link, name: str) -> bytes | None:
    with suppress(Refusal, IndexError, KeyError):
        reply = await link.command("CONFIG", "GET", name)
        value: bytes = reply[name.encode()] if isinstance(reply, dict) else reply[1]
        return value
    return None


async def warnings(link: Link) -> list[str]:
    try:
        info = await _info(link)
    except Refusal as refusal:
        return [f"Redis's eviction and persistence settings cannot be checked: {refusal.detail}"]
    found = []
    eviction = info.get("maxmemory_policy", "")
    if eviction.startswith("allkeys"):
        found.append(
            f"Redis may evict keys, marks and rules (maxmemory-policy {eviction}): "
            "set it to noeviction"
        )
    elif eviction.startswith("volatile") and info.get("maxmemory") != "0":
        found.append(
            f"Redis may evict logouts, login throttles and upload leases (maxmemory-policy "
            f"{eviction}): set it to noeviction"
        )
    if info.get("aof_enabled") == "0":
        unsaved = await _setting(link, "save") == b""
        loss = "everything" if unsaved else "all changes since its last snapshot"
        found.append(f"a restart of Redis can lose {loss}: set appendonly yes")
    elif await _setting(link, "appendfsync") == b"no":
        found.append("a power cut can lose Redis's latest changes: set appendfsync always")
    if "err" in (info.get("aof_last_write_status"), info.get("rdb_last_bgsave_status")):
        found.append("Redis's last write to disk failed: see its log")
    return found
