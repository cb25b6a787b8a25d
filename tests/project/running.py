"""A command that runs until it is stopped, and what a reader does with its output."""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tests.support.processes import eventually, stop
from tests.support.programs import require

DEMO_READY, SERVE_READY = "Ctrl-C stops", "listening on"


@dataclass(frozen=True)
class Running:
    process: subprocess.Popen
    log: Path
    temporary: Path  # its TMPDIR

    @property
    def output(self) -> str:
        return self.log.read_text()

    @property
    def url(self) -> str:
        return re.search(r"listening on (http://[\d.:]+)", self.output)[1]


@contextmanager
def running(command, folder: Path, ready: str, env=None) -> Iterator[Running]:
    """Start `command` in `folder`, and wait until it has printed `ready` and its address."""
    log, temporary = folder / "output", folder / "tmp"
    temporary.mkdir()
    with log.open("wb") as output:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=(env or os.environ) | {"TMPDIR": str(temporary)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            process_group=0,
        )

    def started():
        assert process.poll() is None, log.read_text()
        return all(words in log.read_text() for words in (ready, SERVE_READY))

    try:
        eventually(started, repr(ready), timeout=90)
        yield Running(process, log, temporary)
    finally:
        stop(process)


def pasted(tour: str) -> list[str]:
    """What each of the demo's commands prints when it is pasted into a shell."""
    require("curl")
    commands = re.findall(r"^ {4}(\S.*)", tour, re.MULTILINE)
    env = os.environ | {"no_proxy": "*"}
    shell = ["bash", "-o", "pipefail", "-c"]
    return [subprocess.check_output([*shell, line], env=env, text=True) for line in commands]
