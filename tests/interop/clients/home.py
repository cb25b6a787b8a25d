"""Runs clients in a home of their own, so that no setting, proxy or desktop of ours applies."""

import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryFile
from urllib.parse import urlsplit

from tests.support.gateway import password
from tests.support.processes import stop
from tests.support.programs import require

USER = "ana"
PASSWORD = password(USER)


class ClientError(Exception):
    """The client told its user that the operation failed."""


def with_scheme(url: str, scheme: str, login="") -> str:
    parts = urlsplit(url)
    host = f"{login}@{parts.netloc}" if login else parts.netloc
    return parts._replace(scheme=scheme, netloc=host).geturl()


class Home:
    def __init__(self, folder: Path):
        self.folder = folder
        runtime = folder / "run"
        runtime.mkdir(0o700, parents=True)
        self.env = {
            "HOME": str(folder),
            "TMPDIR": str(folder),
            "XDG_RUNTIME_DIR": str(runtime),
            "PATH": os.defpath,
            "LC_ALL": "C.UTF-8",
        }

    def run(self, program: str, *arguments, stdin="") -> str:
        """The output of a program that succeeds."""
        # Not pipes: KIO's workers outlive their client, and would hold them open.
        with TemporaryFile("w+") as out, TemporaryFile("w+") as err:
            command = [program, *map(str, arguments)]
            options = {"cwd": self.folder, "env": self.env, "stdout": out, "stderr": err}
            result = subprocess.run(command, input=stdin, text=True, timeout=90, **options)
            out.seek(0)
            err.seek(0)
            if result.returncode:
                raise ClientError(f"{command}: {result.returncode}\n{out.read()}{err.read()}")
            return out.read()

    @contextmanager
    def running(self, program: str, *arguments, **options) -> Iterator[subprocess.Popen]:
        command = [program, *map(str, arguments)]
        options |= {"cwd": self.folder, "env": self.env, "text": True, "process_group": 0}
        with subprocess.Popen(command, stdin=subprocess.PIPE, **options) as process:
            try:
                yield process
            finally:
                stop(process)

    @contextmanager
    def session_bus(self) -> Iterator[None]:
        """A D-Bus for the programs run meanwhile. The daemons that it starts end with it."""
        session = ["sh", "-c", 'echo "$DBUS_SESSION_BUS_ADDRESS"; exec cat']
        with self.running(require("dbus-run-session"), *session, stdout=subprocess.PIPE) as bus:
            address = bus.stdout.readline().strip()
            assert address, "dbus-run-session did not start"
            self.env["DBUS_SESSION_BUS_ADDRESS"] = address
            yield
