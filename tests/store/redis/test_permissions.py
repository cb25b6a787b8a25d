"""A server, or a proxy before it, that withholds some of what the gateway needs."""

import asyncio
import re
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from gateway.config.store import StoreSettings
from gateway.refusals import Reason
from gateway.store.connect import open_store, server_warnings
from gateway.store.redis import client, permissions
from tests.store.samples import changes, exercise, refused, until
from tests.support.gateway import Gateway
from tests.support.processes import HOST, eventually
from tests.support.redis import redis_server, valkey

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/reference/store.md").read_text(encoding="utf-8")
KEYS_PAGE = (ROOT / "docs/development/redis.md").read_text(encoding="utf-8")
[ACL] = re.findall(r"^user davgate .*", PAGE, re.MULTILINE)


def limited(server, *rights, port=None):
    """The settings for the documented user, with `rights` added or taken away."""
    server.call("ACL", "SETUSER", "davgate", "reset", *ACL.split()[2:], *rights)
    return StoreSettings.model_validate(f"redis://davgate:PASSWORD@{HOST}:{port or server.port}")


@pytest.fixture(scope="module", params=["Redis", "Valkey"])
def server(request, module_scratch):
    """Shared, so its tests leave its settings as they are."""
    program = valkey() if request.param == "Valkey" else None
    with redis_server(module_scratch, program=program) as server:
        yield server


@pytest.fixture
def replica(redis, scratch):
    with redis_server(scratch, f"replicaof {HOST} {redis.port}") as replica:
        eventually(lambda: redis.has_replicas(1), "the replica")
        yield replica


@asynccontextmanager
async def proxy(server, command, answer):
    """Gives `answer` to `command`, or with none hangs up. Yields its port."""

    async def copy(reader, writer, back=None):
        with suppress(OSError):
            while data := await reader.read(2**20):
                if not re.match(rb"\*\d+\r\n\$\d+\r\n%b\r\n" % command.encode(), data) or not back:
                    writer.write(data)
                elif answer:
                    back.write(answer)
                else:
                    break
        writer.close()

    async def relay(reader, writer):
        from_server, to_server = await asyncio.open_connection(HOST, server.port)
        await asyncio.gather(copy(reader, to_server, writer), copy(from_server, writer))

    async with await asyncio.start_server(relay, HOST, 0) as listening:
        yield listening.sockets[0].getsockname()[1]


async def test_the_documented_user_is_enough(server, scratch):
    settings = limited(server)
    async with open_store(settings, scratch) as store:
        await exercise(store)
    written = changes(server)
    assert await server_warnings(settings) == []
    assert changes(server) == written


@pytest.mark.parametrize(
    ("setting", "seen", "unseen"),
    [
        (("appendfsync", "no"), "a power cut can lose", "appendfsync cannot be checked"),
        (("appendonly", "no"), "can lose everything:", "save cannot be checked"),
    ],
)
async def test_a_setting_is_seen_by_the_documented_user_or_said_to_be_unseen(
    redis, setting, seen, unseen
):
    redis.call("CONFIG", "SET", *setting)
    [warning] = await server_warnings(limited(redis))
    assert seen in warning
    assert unseen in (await server_warnings(limited(redis, "-config")))[-1]


async def test_each_withheld_command_is_named_with_its_remedy(server):
    for name in {*permissions.COMMANDS, "EVAL", "EVALSHA", "WAIT", "INFO"} - {"EXISTS"}:
        [warning] = await server_warnings(limited(server, f"-{name}"))
        assert re.findall(r"\+(\w+)", warning) == [name.lower()], warning


async def test_each_withheld_key_is_named_with_its_remedy(server):
    for name in permissions.KEYS[1:]:
        others = [f"~{{davgate}}:{other}" for other in permissions.KEYS if other != name]
        settings = limited(server, "resetkeys", f"%R~{{davgate}}:{name}", *others)
        [warning] = await server_warnings(settings)
        assert re.findall(r"\{davgate\}:[\w:*]+", warning) == [f"{{davgate}}:{name}", "{davgate}:*"]


@pytest.mark.parametrize("rights", [["resetkeys", "~davgate:*"], ["-exists"], ["-@write"]])
async def test_a_user_that_can_do_next_to_nothing_is_told_the_remedy(server, rights):
    [warning] = await server_warnings(limited(server, *rights))
    [remedy] = re.findall(r"`(.+?)`", warning)
    assert await server_warnings(limited(server, *rights, *remedy.split())) == []


async def test_a_command_that_was_renamed_away_is_found(scratch):
    with redis_server(scratch, 'rename-command COPY ""') as server:
        [warning] = await server_warnings(server.settings)
    assert "refuses COPY" in warning


@pytest.mark.parametrize("setting", [("maxmemory", 1), ("min-replicas-to-write", 1)])
async def test_a_server_that_takes_no_writes_for_now_withholds_nothing(redis, setting):
    redis.call("CONFIG", "SET", *setting)
    assert await server_warnings(redis.settings) == []


def test_the_check_knows_every_command_and_key_that_the_store_uses(server):
    known = {name.decode().upper() for name in server.call("COMMAND", "LIST")}
    files = [file for file in (ROOT / "gateway/store").rglob("*.py") if file.stem != "permissions"]
    words = set(re.findall(r"""["']([A-Z]+)["']""", "".join(map(Path.read_text, files))))
    apart = {"EVAL", "EVALSHA", "WAIT", "INFO", "CONFIG", "CLUSTER", "SENTINEL"}
    apart |= {"PING", "SHUTDOWN", "READONLY"}  # two for the embedded server, and an error
    assert (words & known) - apart == set(permissions.COMMANDS)
    table = KEYS_PAGE.partition("Every Redis key starts with")[2].split("\n\n")[1]
    cells = [row.split("|")[1] for row in table.splitlines()]
    assert set(re.findall(r"`(.+?)`", "".join(cells))) == set(permissions.KEYS)


async def test_without_wait_a_write_is_refused_before_it_is_made(redis, replica, scratch):
    async def is_found_and_changes_nothing(settings):
        [warning] = await server_warnings(settings)
        assert re.search(r"refuses WAIT.* every change is refused.*\+wait", warning)
        async with open_store(settings, scratch / "state") as store:
            await until(lambda: store.durable.client.replicas)
            with refused(Reason.STORE_UNAVAILABLE) as caught:
                await store.accounts.disable("eve")
        assert redis.call("DBSIZE") == 0
        assert "WAIT" in caught.value.detail

    for answer in b"-ERR unsupported command\r\n", None:
        async with proxy(redis, "WAIT", answer) as port:
            await is_found_and_changes_nothing(limited(redis, port=port))
    await is_found_and_changes_nothing(limited(redis, "-wait"))

    url = f"redis://davgate:PASSWORD@{redis.address}"
    checked = Gateway(scratch / "gateway", backend=f"http://{HOST}:1", redis=url).cli("check")
    assert (checked.returncode, "+wait" in checked.stdout) == (0, True)


async def test_without_wait_a_master_with_no_replica_takes_writes(redis, scratch):
    async with open_store(limited(redis, "-wait"), scratch / "state") as store:
        assert await store.accounts.disable("eve")
        [warning] = await store.warnings()
    assert "once it has a replica" in warning


async def test_a_proxy_that_withholds_a_plain_command_is_found(server):
    async with proxy(server, "UNLINK", b"-ERR unknown command\r\n") as port:
        [warning] = await server_warnings(limited(server, port=port))
    assert "refuses UNLINK" in warning


async def test_no_write_is_made_while_a_replica_is_known_to_be_missing(
    redis, replica, scratch, monkeypatch
):
    monkeypatch.setattr(client, "REPLICA_GRACE", 3600)
    async with open_store(redis.settings, scratch / "state") as store:
        await until(lambda: store.durable.client.replicas)
        replica.kill()
        await until(lambda: redis.has_replicas(0))
        await store.durable.poll()
        with refused(Reason.STORE_UNAVAILABLE):
            await store.accounts.disable("eve")
    assert redis.call("DBSIZE") == 0
