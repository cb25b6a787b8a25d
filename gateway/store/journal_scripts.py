"""The journal's side in Redis. No script handles much more than a page of steps."""

from gateway.store import properties
from gateway.store.redis.client import NOW, Script
from gateway.store.redis.durable_state import changing_rules, guarded
from gateway.store.rule_records import MEMORY

KEYS = ("tickets", "ticket_paths", "ticket_log")
LEASE = 3.0
_STEP_KEYS = (*KEYS, "departed", "departures", *properties.KEYS)
_STEP_WORDS = 6  # the fields of `journal.Step`

# `tickets` scores each by the end of its lease, and `ticket_log` has its fields as "TICKET:FIELD".
# `ticket_paths` sorts "PATH \0 TICKET \0 MODE", where the write changes the path itself (s) or all
# below it too (x), or copies from it and holds nothing (c).
_TICKETS = (
    NOW
    + f"local lease = {int(LEASE * 1000)}"
    + r"""
local function get(id, field) return redis.call('HGET', ticket_log, id .. ':' .. field) end
local function set(id, field, value) redis.call('HSET', ticket_log, id .. ':' .. field, value) end
local function unset(id, field) redis.call('HDEL', ticket_log, id .. ':' .. field) end
local function drop(id)
  for place in (get(id, 'places') or ''):gmatch('[^\n]+') do
    redis.call('ZREM', ticket_paths, place)
  end
  for n = 1, tonumber(get(id, 'pages') or 0) do unset(id, n) end
  for field in ('places pages note lapsed outcomes at watched'):gmatch('%S+') do
    unset(id, field)
  end
  redis.call('ZREM', tickets, id)
end
local function between(first, last)
  return redis.call('ZRANGEBYLEX', ticket_paths, '[' .. first, '(' .. last)
end
-- Visits each ticket, with its mode, at `key` or above it, and below it unless `mode` is s.
local function around(key, mode, visit, pattern)
  local ranges = {mode ~= 's' and between(key .. '/', key .. '0') or {}}
  for at in (key .. '/'):gmatch('()/') do
    ranges[#ranges + 1] = between(key:sub(1, at - 1) .. '\0', key:sub(1, at - 1) .. '\1')
  end
  for _, range in ipairs(ranges) do
    for _, place in ipairs(range) do
      local other, theirs = place:match(pattern or '%z(%d+)%z([xs])$')
      if other then visit(other, theirs) end
    end
  end
end
local function overlapping(id, visit)
  for key, mode in (get(id, 'places') or ''):gmatch('([^\n%z]*)%z%d+%z([xs])') do
    around(key, mode, function(other) if other ~= id then visit(other) end end)
  end
end
-- Whether a write that is under way, and numbered below `limit`, overlaps this one.
local function waiting(id, limit)
  local found = 0
  overlapping(id, function(other)
    if tonumber(other) < tonumber(limit) and not get(other, 'watched') then found = 1 end
  end)
  return found
end
-- Whether it must still wait, and the watched writes that overlap it.
local function turn(id)
  local watched, seen = {}, {}
  overlapping(id, function(other)
    local outcomes = not seen[other] and get(other, 'watched')
    if outcomes then table.insert(watched, {other, get(other, 'note') or '', 0, outcomes}) end
    seen[other] = true
  end)
  return {waiting(id, id), watched}
end
"""
)
TAKE = guarded(
    _TICKETS
    + r"""
local id, places = string.format('%d', touch()), {}
for n = 1, #ARGV, 2 do
  places[#places + 1] = ARGV[n] .. '\0' .. id .. '\0' .. ARGV[n + 1]
  redis.call('ZADD', ticket_paths, 0, places[#places])
end
set(id, 'places', table.concat(places, '\n'))
redis.call('ZADD', tickets, now + lease, id)
return {id, turn(id)}
""",
    KEYS,
)
TURN = Script(KEYS, _TICKETS + "return turn(ARGV[1])")
HELD = Script(
    KEYS,
    _TICKETS
    + """
local held = 0
around(ARGV[1], 's', function(other) if not get(other, 'watched') then held = 1 end end)
return held
""",
)
CARRIERS = Script(
    KEYS,
    _TICKETS
    + """
local found = {}
around(ARGV[1], 'x', function(id, mode)
  local outcomes = get(id, 'watched')
  if outcomes and outcomes:find('^[wp]') then
    table.insert(found, {id, '', get(id, 'note') or ''})
  elseif mode:sub(1, 1) == 'c' then
    table.insert(found, {id, mode:sub(2), ''})
  end
end, '%z(%d+)%z(.*)$')
return found
""",
)
RENEW = Script(
    KEYS,
    _TICKETS
    + """
for n = 3, #ARGV do
  local id, own = ARGV[n], ARGV[2] == 'own'
  if own or get(id, 'lapsed') then redis.call('ZADD', tickets, 'XX', now + ARGV[1], id) end
  if own and not get(id, 'watched') then unset(id, 'lapsed') end
end
""",
)
LAPSED = Script(
    KEYS,
    _TICKETS
    + """
local found = {}
for n, id in ipairs(redis.call('ZRANGEBYSCORE', tickets, '-inf', now, 'LIMIT', 0, 32)) do
  redis.call('ZADD', tickets, now + lease, id)
  redis.call('HSETNX', ticket_log, id .. ':lapsed', string.format('%d', now))
  found[n] = {id, get(id, 'note') or '', now - get(id, 'lapsed'), get(id, 'watched') or ''}
end
return found
""",
)
_STEPS = (
    _TICKETS
    + f"local memory, width = {MEMORY * 1000}, {_STEP_WORDS}"
    + properties.CHANGING
    + """
local sets = {owners = owners, marks = marks}
local function remove(kind, member)
  if member == '' then return end
  if sets[kind] then return redis.call('ZREM', sets[kind], member) end
  for _, key in ipairs({departed, departures}) do redis.call('ZREM', key, member) end
end
local function add(kind, member)
  if member == '' then return end
  if sets[kind] then return redis.call('ZADD', sets[kind], 0, member) end
  local old = redis.call('ZRANGEBYSCORE', departures, '-inf', now - memory, 'LIMIT', 0, 4)
  for _, each in ipairs(old) do remove(kind, each) end
  for key, score in pairs({[departed] = 0, [departures] = now}) do
    redis.call('ZADD', key, score, member)
    redis.call('PEXPIRE', key, memory)
  end
end
local function apply(outcome, kind, name, old, interim, new)
  if kind == 'rules' then
    local rule = redis.call('HGET', rules, name) or ''
    local wanted = ({staged = interim, d = new, u = old, w = old})[outcome]
    local untouched = rule == old or rule == interim
    if untouched and wanted and wanted ~= rule then set_rule(name, wanted) end
  elseif kind == 'properties' then
    if outcome == 'd' then change_properties(old, new) end
  elseif outcome == 'staged' then
    if redis.call('HSETNX', meta, 'files', 1) == 1 then touch_snapshot() end
    add(kind, interim)
  elseif outcome ~= 'k' and not (outcome == 'w' and name == 'free') then
    remove(kind, interim)
    if outcome == 'd' then
      remove(kind, old)
      add(kind, new)
    elseif kind == 'marks' then
      add('departed', interim)  -- the backend may have shown a file for a moment
    end
  end
end
"""
)
STAGE = changing_rules(
    _STEPS
    + """
local id, role, basis, note = unpack(ARGV, 1, 4)
local watched = get(id, 'watched')
if not redis.call('ZSCORE', tickets, id) or get(id, 'outcomes') or (watched and role == 'own') then
  return 'gone'
end
if basis ~= '?' and not is_current(basis) then return 'stale' end
touch()
if not watched then unset(id, 'lapsed') end
if note ~= '' then set(id, 'note', note) end
local page = {unpack(ARGV, 5)}
set(id, redis.call('HINCRBY', ticket_log, id .. ':pages', 1), cmsgpack.pack(page))
for n = 1, #page, width do
  if not watched or watched:find('^p') or page[n + 2] == 'free' then
    apply('staged', unpack(page, n + 1, n + width - 1))
  end
end
return 'ok'
""",
    _STEP_KEYS,
)
# About a page at each call. Outcomes are recorded first, so that whoever goes on does the same.
FINISH = changing_rules(
    _STEPS
    + """
local id, outcomes, own = ARGV[1], get(ARGV[1], 'outcomes'), ARGV[3] ~= 'lapsed'
if not redis.call('ZSCORE', tickets, id) or not (own or get(id, 'lapsed')) then return 'gone' end
-- What the backend shows may be the work of another write that is under way.
local unsure = not (own or outcomes) and get(id, 'watched')
if unsure and waiting(id, math.huge) == 1 then return 'gone' end
touch()
outcomes = outcomes or ARGV[2]
set(id, 'outcomes', outcomes)
local room, given = tonumber(ARGV[4]), get(id, 'watched')
for at = (get(id, 'at') or 0) + 1, tonumber(get(id, 'pages') or 0) do
  if room <= 0 then return 'more' end
  -- The records of a damaged page stay in doubt, but its paths must not stay held.
  local sound, page = pcall(cmsgpack.unpack, get(id, at) or '')
  if not sound or type(page) ~= 'table' or #page % width > 0 then page = {} end
  for n = 1, #page, width do
    local at_end = page[n] + 1
    local outcome = outcomes:sub(at_end, at_end)
    if not given or outcome ~= given:sub(at_end, at_end) then
      apply(({[''] = 'u', p = 'staged'})[outcome] or outcome, unpack(page, n + 1, n + width - 1))
    end
  end
  set(id, 'at', at)
  room = room - #page / width
end
if not outcomes:find('[wp]') then drop(id) return 'ok' end
set(id, 'watched', outcomes)
for _, field in ipairs({'outcomes', 'at'}) do unset(id, field) end
return outcomes == ARGV[2] and 'ok' or 'more'
""",
    _STEP_KEYS,
)
