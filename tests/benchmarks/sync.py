"""`rclone sync` of small files, through the gateway and through Caddy."""

import os
import random
import shutil
import subprocess
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median

from tests.benchmarks import peers
from tests.benchmarks.report import Row, interleave, ratio
from tests.benchmarks.rig import PASSWORD, USERS, Rig
from tests.support.client import basic
from tests.support.gateway import Gateway
from tests.support.programs import require
from tests.support.trees import read_tree, write_tree

_PER_FOLDER = 50
_STEPS = ("up", "again, unchanged", "down")
# rclone's 10 ms between requests would hide both proxies. Debian 12's cannot be told to omit them.
_UNPACED = "--webdav-pacer-min-sleep"


def measure(rig: Rig, gateway: Gateway, quick: bool) -> Iterator[Row]:
    count, chance = 20 if quick else 2000, random.Random(4)
    files = {
        f"folder {n // _PER_FOLDER}/note {n}.txt": chance.randbytes(chance.randrange(1, 8192))
        for n in range(count)
    }
    source, rclone = write_tree(rig.folder / "sync-source", files), [require("rclone")]
    flags = subprocess.run([*rclone, "help", "flags"], capture_output=True, text=True).stdout
    paced = _UNPACED not in flags
    rclone += [] if paced else [f"{_UNPACED}=0"]
    with peers.caddy(rig) as caddy:
        urls = {"ours": gateway.url, "caddy": caddy.url}
        runs = {name: partial(_round, rig, rclone, source, url) for name, url in urls.items()}
        results = interleave(runs, 1 if quick or paced else 7)
    for number, step in enumerate(_STEPS):
        ours, theirs = ([each[number] for each in results[name]] for name in urls)
        detail = f"{median(ours):.2f} s; Caddy {median(theirs):.2f}"
        detail += "; this rclone's own pauses set the pace" * paced
        work = f"rclone sync of {count:,} files {step}: rate"
        yield Row(work, ratio(theirs, ours), at_least=0.8, detail=detail)


def _round(rig: Rig, rclone: list[str], source: Path, url: str) -> list[float]:
    """The seconds of each step."""
    stored, copy, remote = rig.root / "data/synced", rig.folder / "sync-copy", ":webdav:data/synced"
    login = f"Authorization,{basic(USERS[0], PASSWORD)}"
    env = os.environ | {"RCLONE_WEBDAV_URL": url, "RCLONE_WEBDAV_HEADERS": login}
    env["RCLONE_CONFIG"] = os.devnull

    def sync(*ends) -> float:
        started = time.perf_counter()
        command = [*rclone, "sync", "--retries=1", "--low-level-retries=1", *ends]
        subprocess.run(command, env=env, check=True, capture_output=True)
        return time.perf_counter() - started

    seconds = [sync(source, remote)]
    written = {path: path.stat().st_mtime_ns for path in stored.rglob("*")}
    seconds += [sync(source, remote), sync(remote, copy)]
    assert written == {path: path.stat().st_mtime_ns for path in stored.rglob("*")}
    assert read_tree(source) == read_tree(stored) == read_tree(copy)
    shutil.rmtree(stored)
    shutil.rmtree(copy)
    return seconds
