"""The Redis keys that a backup covers, handled whole and whatever their type."""

from collections.abc import Iterable

from gateway.store.redis.durable_state import DURABLE

COLLECTIONS = (*DURABLE, "accounts", "properties")
SETS = ("disabled",)
HASHES = frozenset({"access_keys", "rules", "accounts"})
# Copies that a command leaves behind, should it be killed, go by themselves.
COPY_SECONDS = 3600
# For the steps whose time grows with the store.
PATIENCE = 60.0

# `collections` has the keys of COLLECTIONS, and `copies` as many that follow the named keys.
LUA = f"""
local collections = {{{", ".join(COLLECTIONS)}}}
local copies = {{unpack(KEYS, #KEYS - {len(COLLECTIONS) - 1})}}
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
    return dict(zip(COLLECTIONS, sizes, strict=True))


def copies(token: str) -> list[str]:
    return [f"copy:{token}:{collection}" for collection in COLLECTIONS]
