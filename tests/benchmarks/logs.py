"""`davgate logs` on a million records, beside a program that only parses each of them."""

import gzip
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import islice, product
from pathlib import Path
from statistics import median
from typing import NamedTuple

from gateway.dav.methods import METHODS
from gateway.telemetry.lines import as_json, entry
from gateway.telemetry.record import Record
from tests.benchmarks.report import Row, interleave, ratio, show

START = 1_772_323_200  # 2026-03-01
FILES = 4
KINDS = ("plain", "gzip", "domain")
WANTED = "/projects/t7/d7/report-7.docx"
TRAFFIC = {"GET": 450, "PROPFIND": 400, "PUT": 80, "LOCK": 30, "DELETE": 20, "MOVE": 20}
AGENTS = ("Microsoft-WebDAV-MiniRedir/10.0.19045", "WebDAVFS/3.0.0 Darwin/23.4.0", "rclone/v1.60.1")
CONFIG = "version: 1\npolicy: p\nmounts: [{path: /, backend: 'http://127.0.0.1:1'}]\n"
PARSE_ALL = """import orjson, sys
for name in sys.argv[1:]:
    for line in open(name, "rb"):
        orjson.loads(line)"""
# Linux starts a child's peak memory at its parent's, so a small process in between measures it.
WATCH = """import resource, subprocess, sys
code = subprocess.call(sys.argv[2:])
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss / 1024, file=open(sys.argv[1], "w"))
sys.exit(code)"""

# The options of each search, and whether it has the target of 5 s.
SEARCHES = {
    "one file": (f"--path {WANTED}", True),
    "one user's deletes": ("--user u7 --action delete", True),
    "summary": ("--summary", True),
    "last 20 of most": ("--path /projects -n 20", True),
    "a tenth printed": ("--path /équipe", True),
    "all printed": ("", False),
    "all printed as JSON": ("--json", False),
}

# These are also timed on a log in which every user is named like CORP\ben.
IN_A_DOMAIN = ("one file", "one user's deletes")


class Usage(NamedTuple):
    seconds: float
    cpu: float
    peak: float  # MiB


def records(count: int, expected: Counter) -> Iterator[Record]:
    """An office's traffic. `expected` gets the number of lines that each search must print."""
    rng = random.Random(0)
    for number, method in enumerate(rng.choices(list(TRAFFIC), list(TRAFFIC.values()), k=count)):
        top, user = "équipe" if number % 10 == 0 else "projects", f"u{rng.randrange(200)}"
        path = f"/{top}/t{rng.randrange(20)}/d{rng.randrange(20)}"
        if method != "PROPFIND" and rng.random() < 0.99:
            path += f"/report-{rng.randrange(50)}.docx"
        allowed = rng.random() < 0.95
        above = method in ("DELETE", "MOVE") and WANTED.startswith(f"{path}/")
        expected["one file"] += path == WANTED or above
        expected["one user's deletes"] += (user, method) == ("u7", "DELETE")
        expected["a tenth printed"] += top == "équipe"
        yield Record(
            START + number / 2,
            rng.randbytes(16).hex(),
            method,
            user=user,
            client_ip=f"192.0.2.{rng.randrange(250)}",
            user_agent=rng.choice(AGENTS),
            action=METHODS[method],
            path=path,
            destination=f"{path}.old" if method == "MOVE" else None,
            decision="allow" if allowed else "deny",
            reason="allow_rule" if allowed else "deny_rule",
            rule="projects",
            policy="9c1f04b7e2a85d36",
            cache="memory",
            mount="/",
            status=200 if allowed else 403,
            bytes_out=rng.randrange(10**6),
            duration_ms=rng.random() * 20,
            backend_ms=rng.random() * 10,
            protocol="https",
            checks=[{"path": path, "needs": ["download"], "allowed": allowed}],
        )


def write_logs(folder: Path, count: int) -> Counter:
    """In `plain` as one file, and in `gzip` as logrotate leaves it, with every file compressed.

    In `domain` as one file, with a backslash in each user's name.
    """
    expected = Counter({"summary": 2, "last 20 of most": 20})
    expected.update({"all printed": count, "all printed as JSON": count})
    for kind in KINDS:
        (folder / kind).mkdir()
        (folder / kind / "davgate.yaml").write_text(f"{CONFIG}audit_log: audit.jsonl\n")
    lines = (as_json(entry(record)) for record in records(count, expected))
    with (
        (folder / "plain/audit.jsonl").open("wb") as plain,
        (folder / "domain/audit.jsonl").open("wb") as domain,
    ):
        for age in range(FILES, 0, -1):
            part = b"".join(islice(lines, count // FILES))
            plain.write(part)
            domain.write(part.replace(b'"user":"', rb'"user":"CORP\\'))
            (folder / f"gzip/audit.jsonl.{age}.gz").write_bytes(gzip.compress(part, 6))
    return expected


def run(folder: Path, command: list[str], lines: int) -> Usage:
    out, used = folder / "out", folder / "used"
    with out.open("wb") as stream:
        started = time.perf_counter()
        watched = [sys.executable, "-c", WATCH, used, *command]
        subprocess.run(watched, stdout=stream, stderr=subprocess.DEVNULL, check=True)
        seconds = time.perf_counter() - started
    with out.open("rb") as stream:
        printed = sum(1 for _ in stream)
    assert printed == lines, f"{command} printed {printed} lines, not {lines}"
    return Usage(seconds, *map(float, used.read_text().split()))


def measure(quick: bool) -> Iterator[Row]:
    count, rounds = (20_000, 1) if quick else (1_000_000, 3)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        expected = write_logs(folder, count)
        baseline = [sys.executable, "-c", PARSE_ALL, folder / "plain/audit.jsonl"]
        runs = {"baseline": partial(run, folder, baseline, 0)}
        for (work, (options, timed)), kind in product(SEARCHES.items(), KINDS):
            if {"plain": True, "gzip": timed, "domain": work in IN_A_DOMAIN}[kind]:
                config = folder / kind / "davgate.yaml"
                typed = options.replace("--user ", "--user CORP\\") if kind == "domain" else options
                command = [sys.executable, "-m", "gateway", "logs", "-c", config, *typed.split()]
                runs[work, kind] = partial(run, folder, command, expected[work])
        results = interleave(runs, rounds)
    parsing = [each.cpu for each in results.pop("baseline")]
    yield Row(f"logs: only parsing {count:,} records", median(parsing), "s", detail="of CPU")
    for (work, kind), usages in results.items():
        seconds, cpu, _ = zip(*usages, strict=True)
        detail = f"{median(cpu):.2f} s of CPU, {ratio(cpu, parsing):.2f}x only parsing"
        target = 5 if SEARCHES[work][1] else None
        yield Row(f"logs: {work}, {kind}", median(seconds), "s", at_most=target, detail=detail)
    peak = max(usage.peak for usages in results.values() for usage in usages)
    yield Row("logs: peak memory of any search", peak, "MiB", at_most=100)


if __name__ == "__main__":
    sys.exit(0 if all(row.holds for row in show(measure("--quick" in sys.argv))) else 1)
