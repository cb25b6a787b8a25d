"""2,000 idle connections beside 200 that transfer, half of them down and half up."""

import asyncio
import random
import resource
from collections.abc import Iterator

from tests.benchmarks.report import Row
from tests.benchmarks.rig import PASSWORD, USERS, Rig, peak_memory
from tests.support.client import basic
from tests.support.gateway import Gateway
from tests.support.processes import HOST

_LARGE = random.Random(3).randbytes(16 * 1024**2)
_BLOCK = 64 * 1024
_FAULTS = (AssertionError, OSError, EOFError, TimeoutError)


def measure(rig: Rig, gateway: Gateway, quick: bool) -> Iterator[Row]:
    idle, busy = (20, 2) if quick else (2000, 200)
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    folder = rig.root / "data/crowd"
    folder.mkdir()
    (folder / "large").write_bytes(_LARGE)
    (folder / "small").write_bytes(b"small")
    with peak_memory(gateway.process.pid) as memory:
        errors = asyncio.run(_crowd(gateway.port, idle, busy))
    uploads = list(folder.glob("up*"))
    errors += busy // 2 - sum(upload.read_bytes() == _LARGE for upload in uploads)
    for upload in uploads:
        upload.unlink()
    work = f"{idle:,} idle and {busy} transferring"
    yield Row(f"{work}: errors", errors, "errors", at_most=0)
    yield Row(f"{work}: all memory", memory[1], "MB", at_most=300)


async def _crowd(port: int, idle: int, busy: int) -> int:
    """The number of requests that failed."""
    connections = [await asyncio.open_connection(HOST, port) for _ in range(idle + busy)]
    waiting, working = connections[:idle], connections[idle:]
    results = [await _counted(_get(each, "small", b"small")) for each in waiting]
    transfers = [
        _put(each, f"up{n}") if n % 2 else _get(each, "large", _LARGE, pause=0.02)
        for n, each in enumerate(working)
    ]
    results += await asyncio.gather(*map(_counted, transfers))
    # An idle connection that was dropped meanwhile would fail here.
    results += [await _counted(_get(each, "small", b"small")) for each in waiting]
    for _, writer in connections:
        writer.close()
    return sum(results)


async def _counted(request) -> int:
    try:
        await asyncio.wait_for(request, 100)
    except _FAULTS:
        return 1
    return 0


def _head(method: str, name: str, length: int) -> bytes:
    start = f"{method} /data/crowd/{name} HTTP/1.1\r\nHost: {HOST}\r\nContent-Length: {length}\r\n"
    return f"{start}Authorization: {basic(USERS[0], PASSWORD)}\r\n\r\n".encode()


async def _get(connection, name: str, expected: bytes, pause: float = 0) -> None:
    """With `pause` it reads slower than the backend sends, so every buffer on the way fills."""
    reader, writer = connection
    writer.write(_head("GET", name, 0))
    assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 200")
    for start in range(0, len(expected), _BLOCK):
        block = expected[start : start + _BLOCK]
        assert await reader.readexactly(len(block)) == block
        await asyncio.sleep(pause)


async def _put(connection, name: str) -> None:
    reader, writer = connection
    writer.write(_head("PUT", name, len(_LARGE)))
    for start in range(0, len(_LARGE), 4 * _BLOCK):
        writer.write(_LARGE[start : start + 4 * _BLOCK])
        await writer.drain()
        await asyncio.sleep(0.02)
    assert (await reader.readuntil(b"\r\n\r\n")).startswith(b"HTTP/1.1 201")
