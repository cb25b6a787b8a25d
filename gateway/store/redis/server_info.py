"""Settings of a Redis server under which it could lose what it has acknowledged."""

from contextlib import suppress

from gateway.refusals import Refusal
from gateway.store.redis.client import RedisClient


async def _info(client: RedisClient) -> dict[str, str]:
    """INFO, which hosted services allow more often than CONFIG."""
    lines = (await client.command("INFO")).decode(errors="replace").splitlines()
    return dict(line.split(":", 1) for line in lines if ":" in line)


async def version(client: RedisClient) -> str | None:
    with suppress(Refusal):
        info = await _info(client)
        for name in ("valkey", "redis"):  # Valkey gives both
            if number := info.get(f"{name}_version"):
                return f"{name.title()} {number}"
    return None


async def _setting(client: RedisClient, name: str) -> bytes | None:
    with suppress(Refusal, IndexError, KeyError):
        reply = await client.command("CONFIG", "GET", name)
        value: bytes = reply[name.encode()] if isinstance(reply, dict) else reply[1]
        return value
    return None


async def warnings(client: RedisClient) -> list[str]:
    try:
        info = await _info(client)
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
        unsaved = await _setting(client, "save") == b""
        loss = "everything" if unsaved else "all changes since its last snapshot"
        found.append(f"a restart of Redis can lose {loss}: set appendonly yes")
    elif await _setting(client, "appendfsync") == b"no":
        found.append("a power cut can lose Redis's latest changes: set appendfsync always")
    if "err" in (info.get("aof_last_write_status"), info.get("rdb_last_bgsave_status")):
        found.append("Redis's last write to disk failed: see its log")
    return found
