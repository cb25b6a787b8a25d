"""Measure the gateway beside other proxies. docs/reference/performance.md gives the method."""

import argparse
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path

from tests.benchmarks import chart
from tests.benchmarks.report import Row, show
from tests.benchmarks.rig import run_gateway, run_rig

SUITES = (
    "small",
    "mix",
    "sync",
    "transfers",
    "listings",
    "file_page",
    "crowd",
    "reload",
    "sharing",
    "policy",
    "logs",
)
WITHOUT_GATEWAY = ("policy", "logs")
WITH_OWN_GATEWAYS = ("mix",)


def measure(names: list[str], quick: bool) -> Iterator[Row]:
    with run_rig() as rig:
        for name in names:
            suite = import_module(f"tests.benchmarks.{name}")
            if name in WITHOUT_GATEWAY:
                yield from suite.measure(quick)
                continue
            if name in WITH_OWN_GATEWAYS:
                yield from suite.measure(rig, quick)
                continue
            # A new process, so that one suite's freed memory cannot hide the next one's growth.
            with run_gateway(rig, f"gateway-{name}") as gateway:
                yield from suite.measure(rig, gateway, quick)


def main() -> int:
    parser = argparse.ArgumentParser("make bench ARGS=", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--quick", action="store_true", help="only show that it all runs")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw the request rates as SVG")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no such suite: {', '.join(unknown)}")
    rows = show(measure(arguments.suites or list(SUITES), arguments.quick))
    if arguments.chart and (rates := [row for row in rows if row.unit == "req/s"]):
        arguments.chart.write_text(chart.bars("1 KiB GET on one core, requests per second", rates))
    return 0 if arguments.quick or all(row.holds for row in rows) else 1


if __name__ == "__main__":
    sys.exit(main())
