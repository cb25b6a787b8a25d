"""Values and waiting for the store's tests."""

import asyncio
import inspect
import io
import re
import time
from contextlib import contextmanager

import pytest
from redis import Redis

from gateway.dav.validators import SetTime
from gateway.refusals import Refusal
from gateway.store.access_keys import AccessKey
from gateway.store.accounts import LastLogin
from gateway.store.backup import dump, recovery
from gateway.store.backup.archive import ArchiveReader
from gateway.store.files.entries import ANY_SPELLING
from gateway.store.rule_records import RuleRecord, StoredRule
from gateway.tracking import carriers, kinds, properties
from gateway.tracking.properties import Quota
from gateway.tracking.write import Arrival, Write
from gateway.upstream.probes import Kind


def key(name, user="ana"):
    return AccessKey(name, user, "htpasswd", "00ff", (("a", "é"),), 7, None, 1.5, "phone", "app")


def rule(name, path, effect="allow", expires=None):
    return StoredRule(name, {"path": path, "who": "ben", effect: ["read"]}, "ana", 1.0, expires)


def rule_paths(store):
    records = store.rules.table.records.values()
    return {r.rule.id: r.path for r in records if not r.suspended_by and time.time() < r.end}


async def set_rules(store, *rules, remove=()):
    """Past the gate, as a replica of any release might have stored them."""
    records = dict.fromkeys(remove) | {each.id: RuleRecord(each) for each in rules}
    while not await store.rules.swap(store.rules.table, records):
        pass


def _names(path):
    return path if isinstance(path, tuple | None) else tuple(filter(None, path.split("/")))


async def begin(store, target, owner="mia", *, source=None, vacated=None, **given):
    """Stage a write of owners and marks, as a request would. Returns what finishes it."""
    target, source, vacated = map(_names, (target, source, vacated))
    copy = carriers.route(source, target) if source and not vacated else None
    number = await store.journal.take([p for p in (target, vacated) if p], copy=copy)
    arrivals = (Arrival(0, target, given.pop("replaces", Kind.MISSING)),) if target else ()
    usual = {"began": time.time(), "is_folder": False, "mark": None}
    usual |= {"payer": owner or "", "quota": 2**20}
    usual |= {"spelling": lambda _: ANY_SPELLING, "may_modify": lambda *_: True}
    ends = {"arrivals": arrivals, "source": source, "vacated": vacated}
    write = Write(number, actor=owner or "", owner=owner, **ends, **usual | given)

    async def note():
        return b""

    await kinds.stage(store, write, note)
    return lambda outcomes="dd": store.journal.finish(number, outcomes)


async def write(store, target, owner="mia", **given):
    await (await begin(store, target, owner, **given))()


async def put(store, path, owner, mark=None, new=True):
    await write(store, path, owner, mark=mark, replaces=Kind.MISSING if new else Kind.FILE)


async def move(store, source, target, owner="mia", **given):
    await write(store, target, owner, source=source, vacated=source, **given)


async def delete(store, path, owner="mia", **given):
    await write(store, None, owner, vacated=path, **given)


async def fill(store):
    """One or two of each kind of durable state."""
    await store.keys.add(key("k1"))
    await set_rules(store, rule("yes", "/a"), rule("no", "/a/hr", "deny"))
    await store.accounts.disable("eve")
    await store.accounts.remember(LastLogin("zoë", "jwt", frozenset({"staff"}), 1.0, 1.0))
    await put(store, "/a/diary", "ana", "private")


async def exercise(store):
    """Use every part of the store once."""
    await fill(store)
    await move(store, "/a/diary", "/b", "ben")
    assert await store.journal.lapsed() == []
    async with store.leases.hold(("b",), "ben", exclusive=True):
        await store.leases.open_window(("b",), "ben", 60)
    assert await store.leases.windows((), "ben") == {"b"}
    assert await store.counters.add("c", 60) == 1
    store.decisions.put("k", b"yes")
    await store.decisions.flush()
    assert await until(lambda: store.decisions.get("k")) == b"yes"
    await dump.write_backup(store.durable, file := io.BytesIO())
    await recovery.restore(
        store.durable, ArchiveReader(file.getvalue().splitlines(True)), replace=True
    )
    assert await store.keys.list("ana") == [key("k1")]
    assert await facts(store, "/b") == {("ben", "private")}
    assert rule_paths(store) == {"yes": "/a", "no": "/a/hr"}


def embedded_call(state_dir, *command):
    with Redis(unix_socket_path=str(state_dir / "store/server.sock"), protocol=2) as client:
        client.response_callbacks.clear()
        return client.execute_command(*command)


def embedded_pid(state_dir):
    return int(re.search(rb"process_id:(\d+)", embedded_call(state_dir, "INFO", "server"))[1])


def changes(server):
    """How many writes a server that never dumps has taken."""
    return int(re.search(rb"changes_since_last_save:(\d+)", server.call("INFO", "persistence"))[1])


async def facts(store, path, spelling=ANY_SPELLING):
    return {tuple(each) for each in await store.files.facts(_names(path), spelling)}


async def until(condition, timeout=30):
    """Poll, without blocking the loop, until `condition()` is true and raises no Refusal."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            value = condition()
            value = await value if inspect.isawaitable(value) else value
        except Refusal:
            value = None
        if value:
            return value
        assert time.monotonic() < deadline, "the condition never held"
        await asyncio.sleep(0.02)


@contextmanager
def refused(reason):
    with pytest.raises(Refusal) as caught:
        yield caught
    assert caught.value.reason is reason


async def set_property(store, path, payer, colour):
    def edit(old):
        values = {"{urn:x}colour": f'<colour xmlns="urn:x">{colour}</colour>'}
        return old._replace(payer=payer, values=values, set_time=SetTime(1_000_000_000, 4, 2**31))

    ticket = await store.journal.take([path], below=False)
    await properties.change(store, ticket, path, ANY_SPELLING, Quota(4096, 65536), edit)
