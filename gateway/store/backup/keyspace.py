"""The Redis keys that a backup covers, handled whole and whatever their type."""

from collections.abc import Iterable

from gateway.store.redis.durable_state import DURABLE

PARTS = (*DURABLE, "accounts")
HASHES = frozenset({"access_keys", "rules", "accounts"})
# Copies that a command leaves behind, should it be killed, go by themselves.
COPY_SECONDS = 3600
# For the steps whose time grows with the store.
PATIENCE = 60.0

# `parts` lists the keys in the order of PARTS, and `copies` the six that follow the named keys.
LUA = f"""
local parts, copies = {{{", ".join(PARTS)}}}, {{unpack(KEYS, #KEYS - {len(PARTS) - 1})}}
local counters = {{hash = 'HLEN', set = 'SCARD', zset = 'ZCARD'}}
local function size(key)
  local counter = counters[redis.call('TYPE', key).ok]
  return counter and redis.call(counter, key) or 0
end
local function sizes(keys)
  local found = {{}}
  for n, key in ipairs(keys) do found[n] = size(key) end
  return found
end
"""

Counts = dict[str, int]


def counts(sizes: Iterable[int]) -> Counts:
    return dict(zip(PARTS, sizes, strict=True))


def copies(token: str) -> list[str]:
    return [f"copy:{token}:{part}" for part in PARTS]
