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


def _unseen(name: str, wanted: str) -> str:
    return (
        f"Redis's {name} cannot be checked, as CONFIG GET does not give it: see that it is "
        f"{wanted}, or add `+config|get` to its user's ACL, which also shows it Redis's passwords"
    )


async def warnings(client: RedisClient) -> list[str]:
    """Raises Refusal if the server does not answer."""
    if not await client.offers("INFO"):
        return [
            "Redis refuses INFO, so its eviction and persistence settings cannot be checked, and "
            "no change waits for a replica: add `+info` to its user's ACL, and let any proxy "
            "pass it"
        ]
    info = await _info(client)
    found = [
        f"Redis's {name} cannot be checked, as INFO does not give it: see that it is {wanted}"
        for field, name, wanted in (
            ("maxmemory_policy", "maxmemory-policy", "noeviction"),
            ("aof_enabled", "appendonly", "yes"),
        )
        if field not in info
    ]
    eviction = info.get("maxmemory_policy", "")
    if eviction.startswith("allkeys"):
        found.append(
            f"Redis may evict keys, visibility settings and rules (maxmemory-policy {eviction}): "
            "set it to noeviction"
        )
    elif eviction.startswith("volatile") and info.get("maxmemory") != "0":
        found.append(
            "Redis may evict logouts, login throttles and the records of running uploads "
            "(maxmemory-policy "
            f"{eviction}): set it to noeviction"
        )
    if info.get("aof_enabled") == "0":
        save = await _setting(client, "save")
        loss = "everything" if save == b"" else "all changes since its last snapshot"
        found.append(f"a restart of Redis can lose {loss}: set appendonly yes")
        if save is None:
            found.append(_unseen("save", "not empty"))
    elif (fsync := await _setting(client, "appendfsync")) is None:
        found.append(_unseen("appendfsync", "always"))
    elif fsync == b"no":
        found.append("a power cut can lose Redis's latest changes: set appendfsync always")
    if "err" in (info.get("aof_last_write_status"), info.get("rdb_last_bgsave_status")):
        found.append("Redis's last write to disk failed: see its log")
    return found
