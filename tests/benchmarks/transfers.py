"""1 GiB down and up, against Caddy; and the memory that it takes, also for a slow reader."""

import random
import socket
import ssl
import time
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import median
from urllib.parse import urlsplit

from tests.benchmarks import peers
from tests.benchmarks.report import Row, interleave, ratio
from tests.benchmarks.rig import (
    PASSWORD,
    USERS,
    Rig,
    certificate,
    cpu_seconds,
    peak_memory,
    run_gateway,
)
from tests.support.client import Client, basic
from tests.support.gateway import Gateway
from tests.support.processes import HOST

_MIB = 1024**2
_ZEROS = bytes(_MIB)
_SOURCE, _UPLOADED = "data/large.bin", "data/uploaded.bin"


def measure(rig: Rig, gateway: Gateway, quick: bool) -> Iterator[Row]:
    size, rounds = (16 * _MIB, 1) if quick else (1024 * _MIB, 7)
    source = rig.root / _SOURCE
    with source.open("wb") as file:
        for seed in range(size // _MIB):
            file.write(random.Random(seed).randbytes(_MIB))
    content, pid = source.read_bytes(), gateway.process.pid
    received = bytearray(size)  # compared after the clock stops, so that the client is no limit
    down = partial(_download, expected=content, into=received)
    up = partial(_upload, source=source, stored=rig.root / _UPLOADED, expected=checksum(source))
    with peers.caddy(rig) as caddy:
        urls = {"ours": gateway.url, "caddy": caddy.url}
        for name, transfer in (("download", down), ("upload", up)):
            with peak_memory(pid) as memory:
                for url in urls.values():
                    transfer(url)  # the login
                before = cpu_seconds(pid), cpu_seconds(caddy.pid)
                rates = interleave({k: partial(transfer, url) for k, url in urls.items()}, rounds)
            detail = f"{median(rates['ours']):,.0f} MB/s; Caddy {median(rates['caddy']):,.0f}"
            rate = ratio(rates["ours"], rates["caddy"])
            yield Row(f"1 GiB {name}: rate", rate, at_least=1, detail=detail)
            ours, theirs = cpu_seconds(pid) - before[0], cpu_seconds(caddy.pid) - before[1]
            detail = f"{ours / rounds:.2f} s; Caddy {theirs / rounds:.2f}"
            yield Row(f"1 GiB {name}: the proxy's CPU", ours / max(theirs, 0.01), detail=detail)
            yield Row(f"1 GiB {name}: extra memory", memory[1] - memory[0], "MB", at_most=20)
    with peak_memory(pid) as memory:
        down(gateway.url, dawdle=0.5 if quick else 10)
    yield Row("1 GiB download, slow reader: extra memory", memory[1] - memory[0], "MB", at_most=20)
    yield _over_tls(rig, down, rounds)
    yield from _between_backends(rig, source, size)
    source.unlink()


def _over_tls(rig: Rig, down: Callable[..., float], rounds: int) -> Row:
    trust = ssl.create_default_context(cafile=(tls := certificate(rig))["cert_file"])
    with (
        run_gateway(rig, "gateway-tls-download", tls=tls, client_tls=trust) as gateway,
        peers.caddy(rig, tls=True) as caddy,
    ):
        runs = {url: partial(down, url, trust=trust) for url in (gateway.url, caddy.url)}
        interleave(runs, 1)  # the login
        ours, theirs = interleave(runs, rounds).values()
    detail = f"{median(ours):,.0f} MB/s; Caddy {median(theirs):,.0f}"
    return Row("1 GiB download over TLS: rate", ratio(ours, theirs), at_least=0.9, detail=detail)


def _between_backends(rig: Rig, source: Path, size: int) -> Iterator[Row]:
    """By another name, the one server counts as two."""
    other = {"path": "/open", "backend": f"{rig.backend.replace(HOST, 'localhost')}/open/"}
    mounts, copy = [{"path": "/", "backend": rig.backend}, other], rig.root / "open/copy.bin"
    with run_gateway(rig, "gateway-crossing", mounts=mounts) as gateway:
        client = Client(gateway.url, {"Authorization": basic(USERS[0], PASSWORD)})
        assert client.request("HEAD", f"/{_SOURCE}").status == 200  # the login
        with peak_memory(gateway.process.pid) as memory:
            started = time.perf_counter()
            assert client.copy(f"/{_SOURCE}", "/open/copy.bin").status == 201
            detail = f"{size / (time.perf_counter() - started) / 1e6:,.0f} MB/s, read back too"
    assert checksum(copy) == checksum(source)
    copy.unlink()
    work = "1 GiB COPY between backends: extra memory"
    yield Row(work, memory[1] - memory[0], "MB", at_most=20, detail=detail)


def _request(url: str, method: str, path: str, length: int = 0, trust=None) -> socket.socket:
    address = urlsplit(url)
    connection = socket.create_connection((address.hostname, address.port))
    if trust:
        connection = trust.wrap_socket(connection, server_hostname=address.hostname)
    head = f"{method} /{path} HTTP/1.1\r\nHost: {address.netloc}\r\nContent-Length: {length}\r\n"
    connection.sendall(f"{head}Authorization: {basic(USERS[0], PASSWORD)}\r\n\r\n".encode())
    return connection


def _status(connection: socket.socket) -> int:
    """Reads the head of an answer, and nothing of its body."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        byte = connection.recv(1)
        assert byte, f"the answer ended after {head!r}"
        head += byte
    return int(head.split()[1])


def _download(url: str, expected: bytes, into: bytearray, dawdle: float = 0, trust=None) -> float:
    """MB a second. For the first `dawdle` seconds it reads under 1 MB a second."""
    for start in range(0, len(into), _MIB):
        into[start : start + _MIB] = _ZEROS
    rest, started = memoryview(into), time.perf_counter()
    with _request(url, "GET", _SOURCE, trust=trust) as connection:
        assert _status(connection) == 200
        while rest:
            slow = time.perf_counter() < started + dawdle
            count = connection.recv_into(rest[: 8192 if slow else 4 * _MIB])
            assert count, "the download was cut short"
            rest = rest[count:]
            if slow:
                time.sleep(0.01)
    seconds = time.perf_counter() - started
    assert into == expected
    return len(expected) / seconds / 1e6


def _upload(url: str, source: Path, stored: Path, expected: int) -> float:
    size, started = source.stat().st_size, time.perf_counter()
    with _request(url, "PUT", _UPLOADED, size) as connection, source.open("rb") as file:
        connection.sendfile(file)
        assert _status(connection) == 201
    seconds = time.perf_counter() - started
    assert checksum(stored) == expected
    stored.unlink()
    return size / seconds / 1e6


def checksum(path: Path) -> int:
    crc = 0
    with path.open("rb") as file:
        while block := file.read(_MIB):
            crc = zlib.crc32(block, crc)
    return crc
