"""`davgate store`, and what `davgate check` says of Redis."""

import asyncio
import json

import pytest
from click.testing import CliRunner

from gateway.cli import main
from gateway.store.connect import open_store
from tests.store.samples import fill
from tests.support.gateway import Gateway

HELD = (
    "1 key, 2 runtime rules, 1 disabled account, 1 owner, 1 visibility setting, "
    "1 remembered account"
)


def runner(folder, **settings):
    config = Gateway(folder, backend="http://127.0.0.1:1", **settings).config  # never started

    def run(*words, stdin=None):
        arguments = [*map(str, words), "--config", str(config)]
        return CliRunner().invoke(main, arguments, input=stdin, catch_exceptions=False)

    return run


@pytest.fixture
def run(scratch, redis):
    async def prepare():
        async with open_store(redis.settings, scratch / "state") as store:
            await fill(store)

    asyncio.run(prepare())
    return runner(scratch, redis=redis.url)


def test_status_tells_up_lost_and_down_apart(run, redis):
    up = run("store", "status")
    assert (up.exit_code, up.stdout.split()[:4]) == (0, ["state", "up", "address", redis.address])
    assert HELD in up.stdout
    redis.empty()
    lost = run("store", "status")
    assert lost.exit_code == 1
    assert "it is empty, but held durable state" in lost.stdout
    assert "davgate store import" in lost.stdout
    redis.kill()
    down = run("store", "status", "--json")
    assert down.exit_code == 1
    assert json.loads(down.stdout).items() >= {"state": "down", "holds": None}.items()


def test_a_backup_moves_the_state_to_the_embedded_server(run, scratch):
    embedded = runner(scratch / "embedded")
    assert HELD in embedded("store", "import", stdin=run("store", "export").stdout_bytes).stdout
    assert HELD in embedded("store", "status").stdout


def test_a_failed_export_spares_the_last_backup(run, redis, scratch):
    file = scratch / "backups" / "store.jsonl"
    assert "cannot write" in run("store", "export", file).stderr
    file.parent.mkdir()
    assert HELD in run("store", "export", file).stderr
    assert file.stat().st_mode & 0o777 == 0o600
    good = file.read_bytes()
    redis.empty()
    assert run("store", "export", file).exit_code == 1
    assert [path.read_bytes() for path in file.parent.iterdir()] == [good]
    assert run("store", "import", file).exit_code == 0
    again = run("store", "import", file)
    assert (again.exit_code, "--replace" in again.stderr) == (2, True)


def test_importing_an_outdated_backup_says_so(run, scratch, redis):
    async def revoke():
        async with open_store(redis.settings, scratch / "state") as store:
            await store.keys.remove("k1")

    data = run("store", "export").stdout_bytes
    asyncio.run(revoke())
    assert "Revoke again the keys" in run("store", "import", "--replace", stdin=data).stderr


def test_a_reset_needs_consent_and_is_audited(run, redis, scratch):
    redis.empty()
    assert run("store", "reset", stdin="y\n").exit_code == 2
    assert run("store", "status").exit_code == 1
    assert "1 runtime rule, 1 disabled account" in run("store", "reset", "--yes").stdout
    assert json.loads((scratch / "audit.jsonl").read_text())["action"] == "store_reset"
    assert run("store", "status").exit_code == 0


@pytest.mark.parametrize(
    ("settings", "warning"),
    [
        ([], "OK, 0 warnings"),
        (["appendfsync", "everysec"], "OK, 0 warnings"),
        (["maxmemory-policy", "allkeys-lru"], "may evict keys, visibility settings and rules"),
        (["maxmemory-policy", "volatile-lru", "maxmemory", "1gb"], "may evict logouts"),
        (["appendonly", "no"], "can lose everything"),
        (["appendonly", "no", "save", "60 1"], "since its last snapshot"),
        (["appendfsync", "no"], "a power cut"),
    ],
)
def test_check_warns_of_settings_that_lose_state(scratch, redis, settings, warning):
    if settings:
        redis.call("CONFIG", "SET", *settings)
    checked = runner(scratch, redis=redis.url)("check")
    assert (checked.exit_code, warning in checked.stdout) == (0, True), checked.output
    assert not (scratch / "state").exists()
