"""What the gateway needs of a server, and which of it an ACL or a proxy withholds.

Nothing here writes. A script asks the ACL about every command on every key, without running any.
A proxy is unknown to the ACL, so what is sent outside scripts is also tried, on a missing key.
"""

from dataclasses import dataclass

from gateway.store.redis.client import RedisClient

KEYS = (
    *("meta", "access_keys", "disabled", "rules", "owners", "marks", "accounts", "rule_log"),
    *("tickets", "ticket_paths", "ticket_log", "properties", "property_usage"),
    *("locks", "lock_log", "lock_ends", "staging", "trashes", "homes", "shown:*"),
    *("hold:*", "windows", "window_ends", "departed", "departures", "refusals"),
    *("decision:*", "count:*", "text:*", "copy:*", "session:*"),
)

# Each command with arguments that fit it, in which KEY stands for a key.
_SENT = (
    *("DEL KEY", "EXISTS KEY", "UNLINK KEY", "GET KEY", "SET KEY 0 XX", "LRANGE KEY 0 0"),
    *("HGET KEY 0", "HSCAN KEY 0", "SSCAN KEY 0", "ZRANGEBYLEX KEY - +", "ZREM KEY 0"),
    *("SMEMBERS KEY", "SREM KEY 0"),
)
_SCRIPTED = (
    *("TIME", "TYPE KEY", "COPY KEY KEY", "RENAME KEY KEY", "INCR KEY"),
    *("EXPIRE KEY 1", "PEXPIRE KEY 1", "PERSIST KEY", "PTTL KEY", "LPUSH KEY 0", "LTRIM KEY 0 0"),
    *("HDEL KEY 0", "HEXISTS KEY 0", "HGETALL KEY", "HINCRBY KEY 0 1", "HLEN KEY", "HMGET KEY 0"),
    *("HSET KEY 0 0", "HSETNX KEY 0 0"),
    *("SADD KEY 0", "SCARD KEY", "SUNIONSTORE KEY KEY"),
    *("ZADD KEY 0 0", "ZCARD KEY", "ZCOUNT KEY 0 0", "ZRANGE KEY 0 0"),
    *("ZRANGEBYSCORE KEY 0 0", "ZREMRANGEBYSCORE KEY 0 0", "ZSCORE KEY 0"),
)
COMMANDS = {form.split()[0]: form for form in (*_SENT, *_SCRIPTED)}

# For each command, the places in the list of keys at which it is denied. A command that was
# renamed away raises an error. The keys are arguments, as a denied one in KEYS stops the script.
_ASK = """
if not redis.acl_check_cmd then return {} end
local denied = {}
for form in ARGV[1]:gmatch('[^,]+') do
  local places = {}
  for n = 2, #ARGV do
    local words = {}
    for word in form:gmatch('%S+') do words[#words + 1] = word == 'KEY' and ARGV[n] or word end
    local known, allowed = pcall(redis.acl_check_cmd, unpack(words))
    if not (known and allowed) then places[#places + 1] = n - 2 end
  end
  denied[#denied + 1] = places
end
return denied
"""


@dataclass(frozen=True, slots=True)
class Withheld:
    """Each with its remedy. `faults` make some of the store's work fail now; `risks` may later."""

    faults: list[str]
    risks: list[str]


async def withheld(client: RedisClient) -> Withheld:
    """Raises Refusal if the server does not answer."""
    found = Withheld([], [])
    meta = client.key("meta")
    scripting = ("EVAL", "return 0", 1, meta), ("EVALSHA", "0" * 40, 1, meta)
    commands = {command[0] for command in scripting if not await client.offers(*command)}
    keys: list[str] = []
    if "EVAL" not in commands:
        if answer := await _ask_acl(client):
            commands, keys = commands | answer[0], answer[1]
        else:
            found.risks.append("the rights of Redis's user cannot be checked: use Redis 7 or later")
    if client.key("copy:*") not in keys:
        commands |= await _try_commands(client)

    if commands or keys:
        found.faults.append(_describe(client, sorted(commands), keys))
    if not await client.offers("WAIT", 0, 1):
        remedy = "add `+wait` to its user's ACL, and let any proxy pass it"
        if client.replicas:
            why = "Redis refuses WAIT and has a replica, so every change is refused"
            found.faults.append(f"{why}: {remedy}")
        else:
            why = "Redis refuses WAIT, so every change will be refused once it has a replica"
            found.risks.append(f"{why}: {remedy}")
    return found


async def _ask_acl(client: RedisClient) -> tuple[set[str], list[str]] | None:
    """The commands that are denied on every key, and the keys on which another is denied."""
    keys = [client.key(name) for name in KEYS]
    samples = [key.replace("*", "0") for key in keys]
    reply = await client.command("EVAL", _ASK, 1, keys[0], ",".join(COMMANDS.values()), *samples)
    if not reply:
        return None
    denied = dict(zip(COMMANDS, reply, strict=True))
    commands = {name for name, places in denied.items() if len(places) == len(keys)}
    closed = {place for name in denied.keys() - commands for place in denied[name]}
    return commands, [keys[place] for place in sorted(closed)]


async def _try_commands(client: RedisClient) -> set[str]:
    missing = client.key("copy:never-written")
    tries = ([missing if word == "KEY" else word for word in form.split()] for form in _SENT)
    return {command[0] for command in tries if not await client.offers(*command)}


def _describe(client: RedisClient, commands: list[str], keys: list[str]) -> str:
    what = ", ".join([*commands, *(f"the key {key}" for key in keys)])
    # A key that is closed to writing looks the same as a command that is.
    rights = " ".join([f"~{client.key('*')}", *(f"+{name.lower()}" for name in commands)])
    proxy = ", and let any proxy pass the same" if commands else ""
    return f"Redis refuses {what}, which the gateway needs: add `{rights}` to its user's ACL{proxy}"
