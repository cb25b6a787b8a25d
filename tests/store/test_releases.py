"""What earlier releases wrote must open for ever. Add a folder to releases/; never change one."""

import io
import shutil
from pathlib import Path

import pytest

from gateway.identity.access_keys import describe, verify_key
from gateway.policy.permissions import READ
from gateway.store.accounts import LastLogin
from gateway.store.backup import archive, dump, recovery
from gateway.store.connect import open_store
from gateway.store.files.entries import ANY_SPELLING
from tests.store.samples import facts, put, rule_paths

RELEASES = Path(__file__).parent / "releases"
SECRET = f"dgk_{'0' * 12}_{'0' * 48}"

every_release = pytest.mark.parametrize(
    "release", sorted(RELEASES.glob("[0-9]*")), ids=lambda folder: folder.name
)


def assert_snapshot(store, release):
    assert rule_paths(store) == {"shut": "/docs/hr", "share": "/docs/*.pdf"}
    assert store.accounts.is_disabled("eve")
    assert store.files.in_use
    assert store.accounts.ends == ({"cy": 1_900_000_000} if int(release.name) >= 3 else {})


async def assert_everything(store, release):
    assert_snapshot(store, release)
    key = await verify_key(store, SECRET)
    assert await store.keys.list() == [key]
    assert (key.user, key.permissions, describe(key)["paths"]) == ("ana", READ, ["/docs/résumé"])
    assert [login.groups for login in await store.accounts.recall("zoë")] == [{"staff"}]
    assert await facts(store, "/docs/Résumé") == {("ana", "private")}
    assert await facts(store, "/final/plan") == {("zoë", "protected")}
    assert await facts(store, "/drafts/plan") == {(None, "unset")}
    assert {("ana", "public"), ("ben", "private")} < await facts(store, "/docs/news")
    await put(store, "/docs/news", "ben", "public")
    assert await facts(store, "/docs/news") == {("ben", "public")}


async def assert_properties(store, release):
    path = ("docs", "Résumé")
    record = (await store.properties.at([path], ANY_SPELLING)).record(path)
    if release.name == "1":
        assert (record, store.properties.in_use) == (None, False)
        return
    assert record.values == {"{urn:x}colour": '<colour xmlns="urn:x">bleu</colour>'}
    assert (record.set_time.seconds, store.properties.in_use) == (1_000_000_000, True)
    assert await store.properties.usage("zoë") == len(record.encode())


@every_release
async def test_its_backup_imports(release, store):
    with (release / "backup.jsonl").open("rb") as file:
        await recovery.restore(store.durable, archive.ArchiveReader(file), replace=False)
    await assert_everything(store, release)
    await assert_properties(store, release)


@every_release
async def test_its_state_folder_opens(release, scratch):
    shutil.copytree(release / "state_dir", scratch / "state")
    async with open_store(None, scratch / "state", standalone=True) as store:
        await assert_properties(store, release)
        await assert_everything(store, release)


@every_release
async def test_its_snapshot_serves_when_redis_has_lost_everything(release, scratch, connect):
    shutil.copytree(release / "state_dir", scratch / "state")
    store = await connect("state")
    assert store.state == "lost"
    assert_snapshot(store, release)


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
async def test_the_format_does_not_change_without_a_new_version(scratch, version):
    release = RELEASES / str(version)
    shutil.copytree(release / "state_dir", scratch / "state")
    async with open_store(None, scratch / "state", standalone=True) as store:
        await dump.write_backup(store.durable, file := io.BytesIO())
    now, then = file.getvalue().splitlines(), (release / "backup.jsonl").read_bytes().splitlines()
    assert archive.ArchiveReader(now).header.version == version
    assert sorted(now[1:-1]) == sorted(then[1:-1])


async def test_a_backup_keeps_the_doubt_about_an_accounts_groups(store):
    login = LastLogin("Tom", "oidc", frozenset({"staff"}), 1.0, 3.0, 3.0, frozenset({"temps"}), 2.0)
    await store.accounts.remember(login)
    await dump.write_backup(store.durable, file := io.BytesIO())
    await store.accounts.remember(LastLogin("Tom", "oidc", frozenset(), 4.0, 4.0))
    file.seek(0)
    await recovery.restore(store.durable, archive.ArchiveReader(file), replace=True)
    assert await store.accounts.recall("Tom") == [login]
