"""Ports, child processes and waiting, for tests that run side by side on a busy machine."""

import atexit
import os
import secrets
import signal
import socket
import subprocess
import time
from contextlib import ExitStack, suppress
from pathlib import Path

HOST = "127.0.0.1"

_PORTS = range(20000, 32000)
_claims = ExitStack()
atexit.register(_claims.close)


def free_port() -> int:
    """A loopback port that stays ours until this process ends, whether or not it is in use.

    The kernel assigns none in this range by itself. Other test processes keep off it because we
    hold the UDP port of the same number.
    """
    for _ in range(1000):
        address = HOST, _PORTS[secrets.randbelow(len(_PORTS))]  # tests seed `random` alike
        with ExitStack() as stack, suppress(OSError):
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind(address)
            socket.create_server(address).close()
            _claims.push(stack.pop_all())
            return address[1]
    raise AssertionError(f"no port is free in {_PORTS}")


def eventually(condition, what="the condition", timeout=30):
    """Poll until `condition()` is true, and return its value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what} after {timeout} s")
        time.sleep(0.02)
    return value


def answers_http(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port), timeout=5) as probe:
        probe.sendall(b"HEAD / HTTP/1.0\r\n\r\n")
        with probe.makefile("rb") as reply:
            return reply.read().startswith(b"HTTP/")
    return False


def listens(port: int) -> bool:
    with suppress(OSError), socket.create_connection((HOST, port), timeout=5):
        return True
    return False


def is_running(pid: int) -> bool:
    """False also for a process that has ended but that nobody has waited for."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


def stop(process: subprocess.Popen, timeout=20) -> int:
    """End a child that was started with `process_group=0`, and whatever it left running."""
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(timeout)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    return process.wait()
