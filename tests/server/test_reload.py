import asyncio
import gc
import sys
import weakref
from contextlib import suppress

import pytest

from gateway.problems import Mistake
from gateway.server import reload
from gateway.server.reload import Reloadable
from tests.support.processes import eventually


class Watched:
    def __init__(self, path):
        self.path = path
        self.applied = []
        self.while_loading = lambda: None
        self.source = Reloadable("policy", lambda: [path], self._load)

    def _load(self):
        text = self.path.read_text()
        self.while_loading()
        if text == "bad":
            raise Mistake("it is bad")
        return text

    def swap(self, text):
        """As Kubernetes does it: the file is a link through a link, which is replaced."""
        version = self.path.with_name(f"..{text}")
        version.mkdir()
        (version / "policy").write_text(text)
        self.path.with_name("..new").symlink_to(version)
        self.path.with_name("..new").replace(self.path.with_name("..data"))

    def failing(self):
        return list(self.source.samples())[-1].value


async def until(condition):
    await asyncio.to_thread(eventually, condition)


@pytest.fixture
async def watched(tmp_path, monkeypatch):
    monkeypatch.setattr(reload, "_POLL", 0.01)
    monkeypatch.setattr(reload, "_SETTLE", 0.01)
    (tmp_path / "..first").mkdir()
    (tmp_path / "..first/policy").write_text("first")
    (tmp_path / "..data").symlink_to("..first")
    (tmp_path / "policy").symlink_to("..data/policy")
    watched = Watched(tmp_path / "policy")
    task = asyncio.create_task(watched.source.watch(watched.applied.append))
    yield watched
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


async def test_a_symlink_swap_is_a_change_and_so_is_being_asked(watched):
    tuning = gc.get_threshold(), sys.getswitchinterval()
    watched.swap("second")
    await until(lambda: watched.applied == ["second"])
    watched.source.reload_soon()
    await until(lambda: watched.applied == ["second", "second"])
    assert (gc.get_threshold(), sys.getswitchinterval()) == tuning


async def test_bad_and_missing_files_are_loud_and_never_applied(watched, caplog):
    watched.swap("bad")
    await until(watched.failing)
    assert "the last good one stays in force:\nit is bad" in caplog.text
    watched.path.resolve().unlink()
    await until(lambda: "FileNotFoundError" in caplog.text)
    watched.swap("mended")
    await until(lambda: not watched.failing())
    assert watched.applied == ["mended"]
    assert [sample.value for sample in watched.source.samples()] == [1, 2, 0]


async def test_a_file_that_grows_while_it_is_read_is_read_again(watched):
    watched.while_loading = lambda: watched.path.write_text("half and the denies")
    watched.swap("half")
    await until(lambda: watched.applied)
    assert watched.applied == ["half and the denies"]


async def test_a_large_value_that_was_replaced_is_freed_although_nothing_else_happens(tmp_path):
    class Large:
        def __init__(self):
            self.parts = [[self] for _ in range(200_000)]

    loaded, current = weakref.WeakSet(), {}

    def apply(value):
        current["value"] = value
        loaded.add(value)

    source = Reloadable("policy", lambda: [tmp_path], Large)
    task = asyncio.create_task(source.watch(apply))
    for done in range(1, 4):
        source.reload_soon()
        await until(lambda done=done: next(source.samples()).value == done)
        await until(lambda: len(loaded) == 1)
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task
