"""The only way to durable state, which is never read from a store that has lost some of it.

Each script carries the caller's `Witness` and first checks, atomically, that the store's history
has come at least that far. An emptied or rolled-back store thus fails the very next operation,
with no gap until a poll. The gateway that notices leaves a note, so that those which know less
refuse too.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal, NamedTuple

from gateway.background import in_background
from gateway.problems import InvalidFile
from gateway.refusals import Reason, Refusal
from gateway.store.redis.client import BRIEF, RedisClient, Script, unavailable
from gateway.store.redis.coalescing import Coalesced
from gateway.store.redis.state_dir import Snapshot, Witness, snapshot_file, witness_file
from gateway.store.rule_records import RuleTable

log = logging.getLogger(__name__)

SCHEMA = 1
POLL = 0.25
SPREAD = 3 * POLL  # time for the other gateways to learn of a change
DURABLE = ("access_keys", "disabled", "rules", "owners", "marks")
LOSS_REMEDY = "restore it with `davgate store import`, or run `davgate store reset`"
_QUICK_TO_READ = 4096  # bytes of rules

StoreState = Literal["up", "down", "lost"]

# `touch(topic)` must precede a write. It returns the new revision, and gives the topic
# ('keys', 'snapshot' or 'properties') a new generation, which tells gateways to fetch it again.
_GUARDED = """
local writes, nonce = table.remove(ARGV) == '1', table.remove(ARGV)
local declared, revision = tonumber(table.remove(ARGV)), tonumber(table.remove(ARGV))
local epoch = table.remove(ARGV)
local m = redis.call('HMGET', meta, 'schema', 'epoch', 'revision', 'declared', 'parts', 'lost')
local function parts() return redis.call('EXISTS', {durable}) end
local function lost(why)
  local noted = {note} and redis.pcall('HSET', meta, 'lost', why)
  if type(noted) == 'table' and string.find(noted.err, 'READONLY') then return noted end
  return {{'lost', why}}
end
if m[1] and m[1] ~= '{schema}' then return {{'schema', m[1]}} end
if m[6] then return {{'lost', m[6]}} end
if epoch ~= '' and not m[2] then return lost('it is empty, but held durable state') end
if m[2] == epoch and tonumber(m[3]) < revision then return lost('it was rolled back') end
if parts() ~= tonumber(m[5] or 0) then return lost('some of its keys were evicted or deleted') end
if epoch ~= '' and m[2] ~= epoch and tonumber(m[4] or 0) <= declared then
  -- No note: the store may be sound, and this gateway's state_dir come from elsewhere.
  return {{'lost', 'it is not the store that this state_dir knows'}}
end
local function touch(topic)
  if not m[2] then redis.call('HSET', meta, 'schema', '{schema}', 'epoch', nonce) end
  if topic then redis.call('HSET', meta, topic, nonce) end
  return redis.call('HINCRBY', meta, 'revision', 1)
end
local result = (function() {body} end)()
-- Always a write, so that a WAIT after it covers all that the reply tells of.
if writes then redis.call('HSET', meta, 'parts', parts()) end
m = redis.call('HMGET', meta, 'epoch', 'revision', 'declared', 'keys', 'snapshot', 'properties')
return {{'ok', m[1] or '', m[2] or 0, m[3] or 0, m[4] or '', m[5] or '', m[6] or '', result or 0}}
"""


def guarded(body: str, keys: Sequence[str] = (), *, notes_loss: bool = True) -> Script:
    """A script for `DurableState`. It sees `meta`, the durable keys, `keys` and `touch`."""
    note = "true" if notes_loss else "false"
    source = _GUARDED.format(body=body, schema=SCHEMA, durable=", ".join(DURABLE), note=note)
    return Script(("meta", *DURABLE, *keys), source)


# `rule_log` has a line for each of the last changes: the generation before it, the one after it,
# and the rules that it set. With it a gateway fetches only those, or all if a line is damaged.
_CHANGING_RULES = r"""
local before, changed = redis.call('HGET', meta, 'snapshot') or '', nil
local function is_current(basis) return basis == before end
local function touch_snapshot()
  if not changed then touch('snapshot') end
  changed = changed or {{}}
end
local function set_rule(name, text)
  touch_snapshot()
  changed[#changed + 1] = name
  if text == '' then redis.call('HDEL', rules, name) else redis.call('HSET', rules, name, text) end
end
local result = (function() {body} end)()
if changed then
  redis.call('LPUSH', rule_log, cmsgpack.pack(before, nonce, changed))
  redis.call('LTRIM', rule_log, 0, 255)
end
return result
"""


def changing_rules(body: str, keys: Sequence[str] = ()) -> Script:
    """Like `guarded`. It also sees `is_current`, `set_rule` and `touch_snapshot`."""
    return guarded(_CHANGING_RULES.format(body=body), ("rule_log", *keys))


_NOTHING = guarded("")
_LOOK = guarded("", notes_loss=False)
# Names and rules come as one string, which is far quicker to read than many.
_SNAPSHOT = guarded(
    """
local at, words, seen, n = redis.call('HGET', meta, 'snapshot') or '', {}, {}, 0
while at ~= ARGV[1] do
  local line = redis.pcall('LRANGE', rule_log, n, n)[1] or ''
  local _, before, after, names = pcall(cmsgpack.unpack, line)
  if after ~= at or type(names) ~= 'table' then break end
  for _, name in ipairs(names) do seen[tostring(name)] = true end
  at, n = before, n + 1
end
local whole = at ~= ARGV[1]
if whole then words = redis.call('HGETALL', rules) end
for name in pairs(whole and {} or seen) do
  table.insert(words, name)
  table.insert(words, redis.call('HGET', rules, name) or '')
end
return {table.concat(words, ARGV[2]), whole and 1 or 0, redis.call('SMEMBERS', disabled),
        redis.call('HEXISTS', meta, 'files')}
""",
    ["rule_log"],
)


def _guard(known: Witness, *, writes: bool) -> tuple[str | int, ...]:
    """The last arguments of every guarded script."""
    return known.epoch, known.revision, known.declared, secrets.token_hex(8), int(writes)


def _newer_schema(version: bytes) -> str:
    return f"its schema is version {version.decode()}, not {SCHEMA}: upgrade davgate"


class _GuardedReply(NamedTuple):
    seen: Witness
    generation: str
    result: Any


class DurableState:
    def __init__(self, client: RedisClient, folder: Path) -> None:
        self.client = client
        self._witness_file = witness_file(folder)
        self._snapshot_file = snapshot_file(folder)
        self.witness = self._witness_file.read() or Witness()
        saved = self._snapshot_file.read()
        self.snapshot = saved or Snapshot()
        self.informed = saved is not None
        self.on_snapshot: Callable[[], None] = lambda: None
        self._fetched = False  # whether `snapshot` is from Redis, and not from its file
        self.keys_generation = self.properties_generation = ""
        self.polled = float("-inf")  # when the last poll that succeeded was sent
        self.answered = False  # whether Redis has ever given a verdict on its state
        self._lost: str | None = None
        self._fault: str | None = None
        self._refreshing = asyncio.Lock()
        self._saving = asyncio.Lock()
        self._unsaved = False
        self._latest = Coalesced(self._ask_revision)

    @property
    def state(self) -> StoreState:
        if self._lost:
            return "lost"
        return "down" if self.client.fault or self._fault else "up"

    @property
    def problem(self) -> str | None:
        return self._lost or self.client.fault or self._fault

    def require(self) -> None:
        if self._lost:
            message = "The gateway's store has lost data, and an operator must restore it."
            raise Refusal(Reason.STORE_LOST, message, detail=self._lost)
        if self.problem:
            raise unavailable(self.problem)

    async def read(
        self, script: Script, *args: Any, keys: Sequence[str] = (), timeout: float | None = None
    ) -> Any:
        self.require()
        return (await self._run(script, args, keys=keys, timeout=timeout)).result

    async def read_at(self, script: Script, *args: Any) -> tuple[Any, Witness]:
        """Like `read`, with the point in the store's history at which it was true."""
        self.require()
        reply = await self._run(script, args)
        return reply.result, reply.seen

    def revision(self) -> Awaitable[Witness]:
        """How far the store's history has come now. All who ask at once share a round trip."""
        self.require()
        return self._latest()

    async def _ask_revision(self) -> Witness:
        return (await self._run(_NOTHING)).seen

    async def catch_up(self) -> None:
        """Learn now what the next poll would tell, if the store answers promptly."""
        with suppress(Refusal):
            self.require()
            reply = await self._run(_NOTHING, timeout=BRIEF)
            if reply.generation != self.snapshot.generation:
                await self.refresh()

    async def write(self, script: Script, *args: Any, timeout: float | None = None) -> Any:
        """When this returns, replicas have the change and this process's snapshot shows it."""
        self.require()
        epoch = self.witness.epoch
        reply = await self._run(script, args, writes=True, timeout=timeout)
        if reply.generation != self.snapshot.generation:
            await self.refresh()
            await self.save()
        elif epoch != self.witness.epoch:
            await self.save()
        return reply.result

    async def poll(self) -> None:
        await self.client.check()
        if self.client.fault:
            return
        started = time.monotonic()
        try:
            seen, generation, _ = await self._run(_NOTHING)
            if generation != self.snapshot.generation or not self._fetched:
                await self.refresh()
        except Refusal as refusal:
            # One failure of a healthy store is passed over; `polled` bounds what that can cost.
            if refusal.reason is Reason.STORE_UNAVAILABLE and started > self.polled + 1:
                self._fail(refusal.detail)
            return
        if self._lost or self._fault:
            log.info("The store is usable again")
        self._lost = self._fault = None
        self.polled = started
        if seen.follows(self.witness):
            with suppress(Refusal):
                await self._run(_NOTHING, writes=True, timeout=POLL)

    async def look(self) -> tuple[StoreState, str | None]:
        """The state that a poll would find, and why, but with no note of a loss. Raises Refusal."""
        status, why, *_ = await self.client.run(_LOOK, *_guard(self.witness, writes=False))
        if status == b"lost":
            return "lost", why.decode()
        return ("down", _newer_schema(why)) if status == b"schema" else ("up", None)

    async def refresh(self) -> None:
        async with self._refreshing:
            held, separator = self.snapshot, secrets.token_hex(16).encode()
            known = held.generation if self._fetched else "?"
            seen, generation, reply = await self._run(_SNAPSHOT, (known, separator))
            text, whole, disabled, files = reply

            def read() -> RuleTable:
                words = text.split(separator) if text else []
                names = [name.decode(errors="replace") for name in words[::2]]
                texts = dict(zip(names, words[1::2], strict=True))
                return held.rules.changed(generation, texts, whole=whole)

            rules = await in_background(read) if len(text) > _QUICK_TO_READ else read()
            names = frozenset(name.decode(errors="replace") for name in disabled)
            self._adopt(Snapshot(seen, generation, rules, names, bool(files)))
            self._fetched = True

    def _adopt(self, snapshot: Snapshot) -> None:
        self.snapshot, self.informed = snapshot, True
        self.on_snapshot()

    async def save(self) -> None:
        """Exchange what we know with the other processes of this `state_dir`."""
        async with self._saving:
            try:
                witness, snapshot = await asyncio.to_thread(self._merge_files)
            except (OSError, InvalidFile) as error:
                if not self._unsaved:
                    log.error("The store's snapshot cannot be saved: %s", error)
                self._unsaved = True
                return
        self._unsaved = False
        self._advance(witness or self.witness)
        if snapshot and self.state != "up" and snapshot.follows(self.snapshot):
            self._adopt(snapshot)
            self._fetched = False

    def _merge_files(self) -> tuple[Witness | None, Snapshot | None]:
        known, snapshot = self.witness, self.snapshot
        self._witness_file.merge(known)
        # Saved too soon, one that a failover then undid would pass for later than its successors.
        if self.informed and not snapshot.witness.follows(known):
            self._snapshot_file.merge(snapshot)
        return self._witness_file.read(), None if self.state == "up" else self._snapshot_file.read()

    async def _run(
        self,
        script: Script,
        args: Sequence[Any] = (),
        *,
        keys: Sequence[str] = (),
        writes: bool = False,
        timeout: float | None = None,
    ) -> _GuardedReply:
        guard = _guard(self.witness, writes=writes)
        status, *reply = await self.client.run(
            script, *args, *guard, keys=keys, replicated=writes, timeout=timeout
        )
        self.answered = True
        if status == b"lost":
            self._lose(reply[0].decode())
        elif status == b"schema":
            self._fail(_newer_schema(reply[0]))
        if status != b"ok":
            self.require()
        epoch, revision, declared, keys, generation, properties, result = reply
        seen = Witness(epoch.decode(), int(revision), int(declared))
        self.keys_generation, self.properties_generation = keys.decode(), properties.decode()
        # A failover may rightly drop a write that no replica had yet, so that is no evidence.
        if writes or not self.client.replicas:
            self._advance(seen)
        return _GuardedReply(seen, generation.decode(), result)

    def _advance(self, witness: Witness) -> None:
        if witness.follows(self.witness):
            self.witness = witness

    def _lose(self, why: str) -> None:
        if not self._lost:
            log.error("The store has lost data: %s; %s", why, LOSS_REMEDY)
        self._lost = why

    def _fail(self, why: str | None) -> None:
        if why != self._fault:
            log.error("The store is unusable: %s", why)
        self._fault = why
