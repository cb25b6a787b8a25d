"""Large folders through the gateway, against asking nginx directly."""

import multiprocessing
import re
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from urllib.parse import quote, urlsplit

import httptools
import yaml

from tests.benchmarks.report import Row, interleave, ratio
from tests.benchmarks.rig import (
    HIDDEN_SUFFIX,
    OTHER_CORE,
    PASSWORD,
    PROXY_CORE,
    USERS,
    Rig,
    on_core,
    peak_memory,
    run_gateway,
    run_nginx,
)
from tests.support.client import basic
from tests.support.gateway import Gateway

PLAIN, ACCENTED = "report-{:06}", "Rapport d'été {:06}"
_LINKS = {"PROPFIND": rb"<D:href>[^<]*/([^</]+)</D:href>", "GET": rb'<a href="([^"/]+)">'}
_SMALL = b"x" * 1024


class Connection:
    """A keep-alive client that does little but read, so that it adds little to either side."""

    def __init__(self, url: str):
        address = urlsplit(url)
        self._socket = socket.create_connection((address.hostname, address.port), timeout=60)
        self._headers = f"Host: {address.netloc}\r\nAuthorization: {basic(USERS[0], PASSWORD)}\r\n"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def request(self, method: str, path: str) -> tuple[float, bytes]:
        """The seconds until the last byte, and the body."""
        parser = httptools.HttpResponseParser(self)
        self._blocks, self._complete = [], False
        start = time.perf_counter()
        self._socket.sendall(
            f"{method} {path} HTTP/1.1\r\n{self._headers}Depth: 1\r\n\r\n".encode()
        )
        while not self._complete:
            data = self._socket.recv(256 * 1024)
            assert data, "the answer was cut"
            parser.feed_data(data)
        seconds = time.perf_counter() - start
        assert parser.get_status_code() in (200, 207), parser.get_status_code()
        return seconds, b"".join(self._blocks)

    def on_body(self, data):
        self._blocks.append(data)

    def on_message_complete(self):
        self._complete = True


class Folder:
    """Empty files, of which a tenth have the suffix that is hidden below /data."""

    def __init__(self, rig: Rig, path: str, count: int, pattern: str = PLAIN):
        self.path, self.count = path, count
        names = [pattern.format(n) + (".txt" if n % 10 else HIDDEN_SUFFIX) for n in range(count)]
        folder = rig.root / path.strip("/")
        folder.mkdir()
        for name in names:
            (folder / name).touch()
        self.all = sorted(quote(name).encode() for name in names)
        hidden = HIDDEN_SUFFIX.encode() if path.startswith("/data/") else ()
        self.shown = [link for link in self.all if not link.endswith(hidden)]

    def listing(self, connection: Connection, method: str, expected: list[bytes]) -> float:
        seconds, body = connection.request(method, self.path)
        links = sorted(link.replace(b"'", b"%27") for link in re.findall(_LINKS[method], body))
        assert links == expected, f"{method} {self.path} listed the wrong entries"
        return seconds


def compare(ours: Callable, theirs: Callable, rounds: int) -> tuple[float, str]:
    ours(), theirs()  # the login, and the caches on both sides
    times = interleave({"ours": ours, "theirs": theirs}, rounds)
    detail = " against ".join(f"{median(each) * 1000:.0f} ms" for each in times.values())
    return ratio(*times.values()), detail


def measure(rig: Rig, gateway: Gateway, quick: bool) -> Iterator[Row]:
    count, rounds = (500, 2) if quick else (10_000, 21)
    open_ = Folder(rig, "/open/listed/", count)
    as_it_is = Folder(rig, "/open/as-it-is/", count)
    _add_mount(gateway, "/open/as-it-is", f"{rig.backend}/open/as-it-is/", complete=False)
    plain = Folder(rig, "/data/listed/", count)
    accented = Folder(rig, "/data/accented/", count, ACCENTED)
    cases = (
        (f"PROPFIND of {count:,}, nothing hidden", "PROPFIND", open_, 1.3),
        ("  with complete: false", "PROPFIND", as_it_is, 1.3),
        (f"PROPFIND of {count:,}, a tenth hidden", "PROPFIND", plain, 3),
        ("  with spaces and accents in every name", "PROPFIND", accented, 3),
        (f"HTML index of {count:,}, a tenth hidden", "GET", plain, 3),
        ("  with spaces and accents in every name", "GET", accented, 3),
    )
    with Connection(gateway.url) as ours, Connection(rig.backend) as direct:
        for work, method, folder, target in cases:
            value, detail = compare(
                partial(folder.listing, ours, method, folder.shown),
                partial(folder.listing, direct, method, folder.all),
                rounds,
            )
            yield Row(work, value, at_most=target, detail=f"{detail} direct")
    yield from _huge(rig, plain, Folder(rig, "/data/huge/", count * 10), rounds // 2)


def _huge(rig: Rig, large: Folder, huge: Folder, rounds: int) -> Iterator[Row]:
    """On a new gateway, whose memory no index has stretched yet.

    nginx answers nobody while it reads a folder, so the small requests go to a second one.
    """
    beside = rig.folder / "beside"
    beside.mkdir()
    (beside / "small").write_bytes(_SMALL)
    second = run_nginx(rig.folder / "second", "access_log off;", f'root "{beside}";', OTHER_CORE)
    with second as (url, _), run_gateway(rig, "gateway-huge") as gateway:
        _add_mount(gateway, "/open/beside", url)
        with Connection(gateway.url) as ours:
            list_huge = partial(huge.listing, ours, "PROPFIND", huge.shown)
            ours.request("GET", "/open/beside/small")
            with peak_memory(gateway.process.pid) as memory:
                list_large = partial(large.listing, ours, "PROPFIND", large.shown)
                value, detail = compare(list_huge, list_large, rounds)
            work = f"PROPFIND of {huge.count:,}, a tenth hidden, against {large.count:,}"
            yield Row(work, value, at_most=11, detail=detail)
            yield Row("  extra memory", memory[1] - memory[0], "MB", at_most=20)
            waits = _waits_beside(gateway.url, list_huge, rounds, rig.folder / "listed")
    detail = f"median {median(waits):.1f} ms of {len(waits):,}"
    yield Row("  longest wait of a small GET beside it", max(waits), "ms", None, 50, detail)


def _add_mount(gateway: Gateway, path: str, backend: str, **more) -> None:
    gateway.stop()
    settings = yaml.safe_load(gateway.config.read_text())
    settings["mounts"].append({"path": path, "backend": backend, **more})
    gateway.write(gateway.config.name, settings)
    with on_core(PROXY_CORE):
        gateway.start()


def _waits_beside(url: str, work: Callable, rounds: int, finished: Path) -> list[float]:
    """From another process: a thread would wait for this one's interpreter lock too."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        waits = pool.submit(_small_requests, url, finished)
        try:
            for _ in range(rounds):
                work()
        finally:
            finished.touch()
        return waits.result()


def _small_requests(url: str, finished: Path) -> list[float]:
    waits = []
    with Connection(url) as connection:
        while not (waits and finished.exists()):
            seconds, body = connection.request("GET", "/open/beside/small")
            assert body == _SMALL
            waits.append(seconds * 1000)
            time.sleep(0.002)
    return waits
