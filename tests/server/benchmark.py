"""What a reload and the audit log cost a request: python -m tests.server.benchmark [RULES]."""

import asyncio
import re
import statistics
import sys
import tempfile
import time
from dataclasses import replace
from http.client import HTTPConnection
from pathlib import Path

from gateway.telemetry.audit import AuditLog, open_sink
from gateway.telemetry.metrics import Metrics
from gateway.telemetry.record import Record
from tests.server.served import Served
from tests.support.backends import serve
from tests.support.gateway import OPEN_POLICY
from tests.support.processes import HOST
from tests.support.trees import write_tree

RELOADS = 4
RECORDS = 50_000


def large_policy(rules: int, revision: int) -> str:
    lines = (
        f"  - {{path: /teams/t{n // 10}/p{n}, who: user{n % 500}, allow: [read, write]}}\n"
        for n in range(rules)
    )
    return f"{OPEN_POLICY}{''.join(lines)}# {revision}\n"


def latencies(gateway: Served, until) -> list[float]:
    """Milliseconds for each of a run of small downloads on one connection."""
    connection, headers = HTTPConnection(HOST, gateway.port), gateway.client("ana").headers
    times = []
    while len(times) % 20 or not until():
        began = time.perf_counter()
        connection.request("GET", "/a.txt", headers=headers)
        assert connection.getresponse().read() == b"a"
        times.append((time.perf_counter() - began) * 1000)
    connection.close()
    return times


def show(name: str, times: list[float]) -> None:
    median, p99 = statistics.median(times), statistics.quantiles(times, n=100)[-1]
    print(f"{name:<16} median {median:6.2f} ms  p99 {p99:6.2f} ms  longest {max(times):6.1f} ms")


def measure_reloads(folder: Path, rules: int) -> None:
    with (
        serve("nginx-dav", write_tree(folder / "files", {"a.txt": "a"})) as backend,
        Served(folder / "gateway", backend=backend, policy=large_policy(rules, 0)) as gateway,
    ):
        end = time.monotonic() + 3
        show("at rest", latencies(gateway, lambda: time.monotonic() > end))
        for number in range(1, RELOADS + 1):
            gateway.write("policy.yaml", large_policy(rules, number))
            times = latencies(gateway, lambda n=number: gateway.stderr.count("reloaded in") == n)
            seconds = re.findall(r"reloaded in (\S+)", gateway.stderr)[-1]
            show(f"reload, {seconds} s", times)


async def measure_audit(folder: Path) -> None:
    checks = [{"path": "/team/report.pdf", "needs": ["download"], "allowed": True}]
    sample = Record(time.time(), "5f" * 16, "GET", "ana", None, "192.0.2.7", "rclone/v1.60.1")
    sample = replace(sample, action="download", path="/team/report.pdf", decision="allow")
    sample = replace(sample, reason="allow_rule", rule="team", policy="9c" * 8, cache="memory")
    sample = replace(sample, mount="/", status=200, duration_ms=0.4, backend_ms=0.3)
    records = [replace(sample, checks=checks, protocol="https") for _ in range(RECORDS)]
    audit = AuditLog(open_sink(folder / "audit.jsonl"), Metrics(), lambda *_: None)
    began = time.process_time()
    for number, record in enumerate(records):
        audit.emit(record)
        if not number % 32:
            await asyncio.sleep(0)
    await audit.close()
    micros = (time.process_time() - began) / RECORDS * 1e6
    print(f"audit log and metrics: {micros:.1f} µs of processor time a record, {audit.lost} lost")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        asyncio.run(measure_audit(Path(name)))
        measure_reloads(Path(name), int(sys.argv[1]) if sys.argv[1:] else 10_000)
