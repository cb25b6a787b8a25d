"""Ends whatever a test run started and left behind, even if pytest itself is killed.

Servers leave their process group and overwrite their environment, but they all inherit resource
limits. So a run takes a random value for a limit that nothing here uses, and a watchman, started
just before, ends the processes that carry that value once the run is over. Linux only.
"""

import os
import resource
import secrets
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def watched() -> Iterator[None]:
    if sys.platform != "linux" or resource.getrlimit(resource.RLIMIT_RTTIME)[1] != -1:
        yield
        return
    before = resource.getrlimit(resource.RLIMIT_RTTIME)
    mark = 2**61 + secrets.randbits(60)
    command = [sys.executable, "-I", "-S", __file__, str(mark)]
    watchman = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
    resource.setrlimit(resource.RLIMIT_RTTIME, (mark, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_RTTIME, before)
        watchman.communicate(b"\n")


def _marked(mark: int) -> dict[int, str]:
    """The command line of each living process that has the mark."""
    found = {}
    for folder in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if resource.prlimit(int(folder.name), resource.RLIMIT_RTTIME)[0] == mark and (
                words := (folder / "cmdline").read_text(errors="replace")
            ):
                found[int(folder.name)] = words.replace("\0", " ").strip()
    return found


def _watch(mark: int) -> None:
    sys.stdin.readline()  # a line when the run ends; the pipe's end when it dies
    for _ in range(20):  # a fork server ends by itself, a moment after its worker
        if not _marked(mark):
            return
        time.sleep(0.05)
    ended = {}
    # Again and again, as a supervisor may replace a child before its own turn comes.
    while fresh := _marked(mark).items() - ended.items():
        for pid, _ in fresh:
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        ended.update(fresh)
    for pid, words in ended.items():
        print(f"Ended process {pid}, which the tests left running: {words[:200]}", file=sys.stderr)


if __name__ == "__main__":
    _watch(int(sys.argv[1]))
