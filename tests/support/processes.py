"""Ports, child processes and waiting, for tests that run side by side on a busy machine."""

import os
import signal
import socket
import subprocess
import time
from contextlib import suppress

HOST = "127.0.0.1"


def free_port() -> int:
    """A loopback port that the kernel will give to nobody else for about a minute.

    The port is left in TIME_WAIT. That keeps it out of automatic assignment, here and in other
    test processes, while a server that sets SO_REUSEADDR can bind it at once.
    """
    with socket.create_server((HOST, 0)) as listener:
        port = listener.getsockname()[1]
        with socket.create_connection((HOST, port)):
            listener.accept()[0].close()  # the side that closes first is the one that waits
    return port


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


def stop(process: subprocess.Popen, timeout=20) -> int:
    """End a child that was started with `process_group=0`, and whatever it left running."""
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(timeout)
    with suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)
    return process.wait()
