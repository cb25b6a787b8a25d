"""Small requests over 32 connections, with every answer checked."""

import selectors
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from tests.benchmarks.rig import Rig
from tests.support.programs import require

_CONNECTIONS = 32
_SCRIPT = Path(__file__).with_name("verify.lua")


class Request(NamedTuple):
    method: str
    target: str
    headers: dict
    body: bytes | None = None

    def as_bytes(self) -> bytes:
        sized = {} if self.body is None else {"Content-Length": len(self.body)}
        headers = {"Host": "localhost", **self.headers, **sized}
        lines = "".join(f"{name}: {value}\r\n" for name, value in headers.items())
        return f"{self.method} {self.target} HTTP/1.1\r\n{lines}\r\n".encode() + (self.body or b"")


class Run(NamedTuple):
    per_second: float
    p99_ms: float
    count: int


class Load:
    """Requests that are sent in turn. Each run goes on where the last one stopped."""

    def __init__(self, rig: Rig, requests: Sequence[Request], status: int, bodies: Iterable[bytes]):
        folder = Path(tempfile.mkdtemp(dir=rig.folder))
        self._requests, self._status, self._sent = [r.as_bytes() for r in requests], status, 0
        self._files = [folder / "requests", folder / "bodies"]
        for file, pieces in zip(self._files, (self._requests, bodies), strict=True):
            file.write_bytes(b"".join(b"%d\n%b" % (len(each), each) for each in pieces))
        self._is_head = requests[0].method == "HEAD"

    def run(self, url: str, seconds: int) -> Run:
        run = self._heads(url, seconds) if self._is_head else self._by_wrk(url, seconds)
        assert run.count, f"{url} answered nothing"
        self._sent += run.count
        return run

    def _by_wrk(self, url: str, seconds: int) -> Run:
        options = ["-t1", f"-c{_CONNECTIONS}", f"-d{seconds}s", "--timeout=10s", f"-s{_SCRIPT}"]
        arguments = [*self._files, str(self._status), str(self._sent)]
        command = [require("wrk"), *options, url, "--", *arguments]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        count, microseconds, p99, failed = map(float, output.splitlines()[-1].split())
        assert not failed, f"{failed:g} of {count:g} answers from {url} were wrong"
        return Run(count / microseconds * 1e6, p99 / 1000, int(count))

    def _heads(self, url: str, seconds: int) -> Run:
        """wrk would wait for the body that an answer to HEAD announces."""
        address, requests, waits = urlsplit(url), self._requests, []
        due, started = b"HTTP/1.1 %d " % self._status, time.perf_counter()
        with selectors.DefaultSelector() as selector:

            def ask(connection, state):
                connection.sendall(requests[(self._sent + len(waits)) % len(requests)])
                state[:] = b"", time.perf_counter()

            for _ in range(_CONNECTIONS):
                connection = socket.create_connection((address.hostname, address.port))
                ask(connection, selector.register(connection, selectors.EVENT_READ, []).data)
            while selector.get_map():
                for key, _ in selector.select():
                    data = key.fileobj.recv(4096)
                    assert data, f"{url} closed the connection"
                    key.data[0] = head = key.data[0] + data
                    if not head.endswith(b"\r\n\r\n"):
                        continue
                    assert head.startswith(due), head
                    waits.append((now := time.perf_counter()) - key.data[1])
                    if now < started + seconds:
                        ask(key.fileobj, key.data)
                    else:
                        selector.unregister(key.fileobj).fileobj.close()
        rate = len(waits) / (time.perf_counter() - started)
        return Run(rate, sorted(waits)[len(waits) * 99 // 100] * 1000, len(waits))
