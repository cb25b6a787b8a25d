"""The Redis keys that a backup covers, handled whole and whatever their type."""

from collections.abc import Iterable

from gateway.store.account_ends import SEPARATOR
from gateway.store.redis.durable_state import DURABLE

COLLECTIONS = (*DURABLE, "accounts", "properties")
# What is counted. Expiries lie in `disabled`, and are no disabled accounts.
KINDS = (*COLLECTIONS, "expiries")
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
local function expiries()
  local found = 0
  if redis.call('TYPE', disabled).ok ~= 'set' then return found end
  for _, member in ipairs(redis.call('SMEMBERS', disabled)) do
    if member:find('{SEPARATOR}', 1, true) then found = found + 1 end
  end
  return found
end
"""

Counts = dict[str, int]


def counts(sizes: Iterable[int], expiries: int) -> Counts:
    found = dict(zip(COLLECTIONS, sizes, strict=True))
    return found | {"disabled": found["disabled"] - expiries, "expiries": expiries}


def sizes(held: Counts) -> list[int]:
    """Of each of COLLECTIONS."""
    return [held[each] + held["expiries"] * (each == "disabled") for each in COLLECTIONS]


def copies(token: str) -> list[str]:
    return [f"copy:{token}:{collection}" for collection in COLLECTIONS]
