"""The file page in Chromium: a folder of 10,000 entries, and 2 GB up and down."""

import asyncio
import os
import random
import threading
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from statistics import median

from tests.benchmarks.report import Row, ratio
from tests.benchmarks.rig import (
    HIDDEN_SUFFIX,
    OTHER_CORE,
    PASSWORD,
    PROXY_CORE,
    USERS,
    Rig,
    memory_mb,
    peak_memory,
)
from tests.benchmarks.transfers import checksum
from tests.support.browser import open_page
from tests.support.file_page import FILES
from tests.support.gateway import Gateway

_MIB = 1024**2


def measure(rig: Rig, gateway: Gateway, quick: bool) -> Iterator[Row]:
    os.sched_setaffinity(0, {PROXY_CORE, OTHER_CORE})  # for a browser, one core is not the usual
    try:
        yield from asyncio.run(_measure(rig, gateway, quick))
    finally:
        os.sched_setaffinity(0, {OTHER_CORE})


async def _measure(rig, gateway, quick) -> list[Row]:
    async with open_page(base_url=gateway.url) as page:
        page.set_default_timeout(600_000)
        await page.goto(f"{FILES}/data/")
        await page.get_by_label("User name").fill(USERS[0])
        await page.get_by_label("Password").fill(PASSWORD)
        await page.keyboard.press("Enter")
        await page.locator("#view").wait_for()
        rows = await _long_folder(rig, page, *((1000, 1) if quick else (10_000, 7)))
        return rows + await _large_file(rig, gateway, page, (16 if quick else 2048) * _MIB)


async def _long_folder(rig, page, count, rounds) -> list[Row]:
    """Usable: a row can be ticked, and the script has answered."""
    (folder := rig.root / "data/long").mkdir()
    for n in range(count):
        (folder / f"résumé of {n}{'.txt' if n % 10 else HIDDEN_SUFFIX}").touch()
    ours, theirs, filtering = [], [], []
    for _ in range(rounds):
        await page.goto("about:blank")
        started = time.perf_counter()
        await page.goto(f"{FILES}/data/long/")
        await page.locator("tbody input").first.check()
        await page.locator("#selected", has_text="1 selected").wait_for()
        ours.append(time.perf_counter() - started)
        assert await page.inner_text("#count") == f"{count - count // 10:,} items"
        started = time.perf_counter()
        await page.locator("#filter-text").fill(f"of {count - 1}.")
        await page.locator("#count", has_text="1 of").wait_for()
        filtering.append(time.perf_counter() - started)
        await page.goto("about:blank")
        started = time.perf_counter()
        await page.goto(f"{rig.backend}/data/long/")
        await page.locator("a").first.hover()
        theirs.append(time.perf_counter() - started)
    detail = f"{ratio(ours, theirs):.2f}x nginx's own index, which takes {median(theirs):.2f} s"
    return [
        Row(
            "File page of 10,000 entries: until usable", median(ours), "s", at_most=2, detail=detail
        ),
        Row("The same: from a key to the filtered list", median(filtering), "s", at_most=2),
    ]


async def _large_file(rig, gateway, page, size) -> list[Row]:
    source, stored = rig.folder / "large.bin", rig.root / "data/up/large.bin"
    with source.open("wb") as file:
        for seed in range(size // _MIB):
            file.write(random.Random(seed).randbytes(_MIB))
    expected, pid = checksum(source), gateway.process.pid
    stored.parent.mkdir()
    await page.goto(f"{FILES}/data/up/")
    session = await page.context.browser.new_browser_cdp_session()
    browser = [
        each["id"] for each in (await session.send("SystemInfo.getProcessInfo"))["processInfo"]
    ]

    def rows(work, ours, theirs, seconds):
        detail = f"{size / seconds / 1e6:,.0f} MB/s"
        return [
            Row(
                f"{work}: the gateway's extra memory",
                ours[1] - ours[0],
                "MB",
                at_most=20,
                detail=detail,
            ),
            Row(f"{work}: Chromium's extra memory", max(theirs) - theirs[0], "MB", at_most=100),
        ]

    started = time.perf_counter()
    with peak_memory(pid) as ours, _sampled(browser) as theirs:
        await page.locator("#choose-files").set_input_files(source)
        await page.get_by_text("1 item uploaded").wait_for()
    found = rows("2 GiB upload by the page", ours, theirs, time.perf_counter() - started)
    assert checksum(stored) == expected
    source.unlink()

    started = time.perf_counter()
    with peak_memory(pid) as ours, _sampled(browser) as theirs:
        async with page.expect_download() as waiting:
            await page.get_by_text("Download all").click()
        archive = Path(await (await waiting.value).path())
    found += rows("2 GiB ZIP", ours, theirs, time.perf_counter() - started)
    with zipfile.ZipFile(archive) as opened:
        assert (opened.testzip(), opened.getinfo("up/large.bin").CRC) == (None, expected)
    stored.unlink()
    return found


@contextmanager
def _sampled(pids: list[int]) -> Iterator[list[float]]:
    """The MB that the processes hold together, apart from files, ten times a second."""
    samples, done = [], threading.Event()

    def sample():
        total = 0.0
        for pid in pids:
            with suppress(OSError, IndexError):  # a spare renderer comes and goes
                total += memory_mb(pid, "RssAnon")
        samples.append(total)

    def watch():
        while not done.wait(0.1):
            sample()

    sample()
    (watcher := threading.Thread(target=watch)).start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()
