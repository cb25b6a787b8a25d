"""A record as one line: JSON for programs, columns for people.

Whatever a client put in a name or a header, the line is valid UTF-8, is one line by every
definition of a line, and holds nothing that a terminal would act on.
"""

import re
import time
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import orjson

from gateway.dav.methods import METHODS
from gateway.problems import printable
from gateway.telemetry.record import VERSION, Record

# Legal in JSON as they are: DEL, C1 controls, line separators and direction overrides.
_ACTIVE = re.compile("[\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")
_AGENT = 512  # characters. No rule is tried on more, and anyone can send 32 KiB
_MILLIS = [f".{millis:03}Z" for millis in range(1000)]
_ALWAYS = """time request_id user key client_ip user_agent method action path destination decision
    reason rule policy cache mount status bytes_in bytes_out hidden duration_ms backend_ms"""
# Filling a copy takes half the time of a literal of this size, which is grown step by step.
_BLANK: dict[str, Any] = {"version": VERSION, **dict.fromkeys(_ALWAYS.split())}


def entry(record: Record) -> dict[str, Any]:
    """The record as it is logged. Spelled out, because this runs for every request."""
    second, millis = divmod(int(record.time * 1000), 1000)
    fields = _BLANK.copy()
    fields["time"] = _second(second) + _MILLIS[millis]
    fields["request_id"] = record.request_id
    fields["user"] = record.user
    fields["key"] = record.key
    fields["client_ip"] = record.client_ip
    agent = record.user_agent
    fields["user_agent"] = f"{agent[:_AGENT]}…" if agent and len(agent) > _AGENT else agent
    fields["method"] = record.method
    fields["action"] = record.action
    fields["path"] = record.path
    fields["destination"] = record.destination
    fields["decision"] = record.decision
    fields["reason"] = record.reason
    fields["rule"] = record.rule
    fields["policy"] = record.policy
    fields["cache"] = record.cache
    fields["mount"] = record.mount
    fields["status"] = record.status
    fields["bytes_in"] = record.bytes_in
    fields["bytes_out"] = record.bytes_out
    fields["hidden"] = record.hidden
    fields["duration_ms"] = int(record.duration_ms * 1000) / 1000
    fields["backend_ms"] = int(record.backend_ms * 1000) / 1000
    if record.detail:
        fields["detail"] = record.detail
    if record.groups:
        fields["groups"] = record.groups
    if record.doubt:
        fields["doubt"] = record.doubt
    if record.protocol:
        fields["protocol"] = record.protocol
    if record.checks:
        fields["checks"] = record.checks
    if record.unlocked:
        fields["unlocked"] = record.unlocked
    if record.shadow:
        fields["shadow"] = record.shadow
    if record.change:
        fields["change"] = record.change
    return fields


@lru_cache(maxsize=64)
def _second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


def as_json(fields: Mapping[str, Any]) -> bytes:
    try:
        line = orjson.dumps(fields, option=orjson.OPT_APPEND_NEWLINE)
    except TypeError:
        line = orjson.dumps(_plain(fields), option=orjson.OPT_APPEND_NEWLINE)
    if line.isascii() and 0x7F not in line:
        return line
    return _ACTIVE.sub(lambda found: f"\\u{ord(found[0]):04x}", line.decode()).encode()


def _plain(value: object) -> object:
    """`value` with what JSON cannot hold made into text: an odd field must not cost the record.

    A lone surrogate is spelled out rather than escaped, since strict parsers refuse the escape.
    """
    if isinstance(value, Mapping):
        return {_plain(str(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, float) or (isinstance(value, int) and abs(value) < 2**63):
        return value
    return str(value).encode("utf-8", "backslashreplace").decode()


def as_text(fields: Mapping[str, Any]) -> str:
    """Columns for a terminal, without the final newline. Tolerates missing fields."""
    get = fields.get
    target = f"{get('path') or '-'}"
    if destination := get("destination"):
        target += f" -> {destination}"
    notes = f"{get('reason') or '-'}"
    for name in ("rule", "key", "hidden"):
        if value := get(name):
            notes += f" {name}={value}"
    if (action := get("action")) and action != METHODS.get(str(get("method")), "other"):
        notes += f" action={action}"
    if detail := get("detail"):
        notes += f" ({detail})"
    if (doubt := get("doubt")) and isinstance(doubt, Mapping) and doubt.get("unknown_groups"):
        notes += f" (groups unknown: {doubt['unknown_groups']})"
    for name in ("shadow", "change"):
        if value := get(name):
            notes += f" {name}={as_json(value).decode().rstrip()}"
    return printable(
        f"{get('time') or '-'} {get('status') or '-'!s:>3} {get('decision') or '-'!s:<5} "
        f"{get('user') or '-'!s:<10} {get('method') or '-'!s:<8} {target}  {notes}  "
        f"{get('duration_ms', 0)}ms {get('client_ip') or '-'} {get('request_id') or '-'}"
    )
