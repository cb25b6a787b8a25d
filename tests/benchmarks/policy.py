"""The policy engine alone: loading, and deciding over many paths and users."""

import random
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from gateway.config.policy import load_policy
from gateway.policy import Caller, Context
from tests.benchmarks.report import Row, interleave, ratio, show

USERS, TEAMS, PROJECTS, FILES = 1000, 100, 100, 10
CONTEXT = Context(time.time(), "10.1.2.3", "GET", "https", "rclone/v1")


def policy_text(size: int) -> str:
    """Team folders, with a home folder rule, a pattern and a condition at every size."""
    groups = (
        f"  t{t}: [{', '.join(f'u{u}' for u in range(t, USERS, TEAMS))}]" for t in range(TEAMS)
    )
    rules = [
        "path: /data, who: authenticated, allow: read",
        'path: "/home/{user}", who: authenticated, allow: all',
        'path: "/data/**/*.key", who: everyone, forbid: all',
        "path: /data, who: everyone, forbid: write, unless: {ip: 10.0.0.0/8}",
    ]
    for n in range(size - len(rules)):
        project, team = divmod(n, TEAMS)
        effect = "allow: write" if n % 3 else "deny: download"
        rules.append(f"path: /data/t{team}/p{project}, who: group:t{team}, {effect}")
    lines = ("version: 1", "groups:", *groups, "rules:", *(f"  - {{{rule}}}" for rule in rules))
    return "\n".join(lines)


def requests(count: int) -> list:
    """Distinct paths in random order, each asked for by a member of its team."""
    rng = random.Random(0)
    made = []
    for number in rng.sample(range(TEAMS * PROJECTS * FILES), count):
        team, project, file = (
            number % TEAMS,
            number // TEAMS % PROJECTS,
            number // TEAMS // PROJECTS,
        )
        user = Caller(f"u{rng.randrange(team, USERS, TEAMS)}")
        made.append((user, ("data", f"t{team}", f"p{project}", f"f{file}.txt")))
    return made


def microseconds(policy, load: list) -> float:
    started = time.process_time()
    for caller, path in load:
        policy.view(caller, CONTEXT).decide(path)
    return (time.process_time() - started) / len(load) * 1e6


def seconds_to_load(path: Path) -> float:
    started = time.process_time()
    load_policy(path)
    return time.process_time() - started


def measure(quick: bool) -> Iterator[Row]:
    rounds, load = (1, requests(10_000)) if quick else (5, requests(100_000))
    with tempfile.TemporaryDirectory() as folder:
        files = {size: Path(folder, f"{size}.yaml") for size in (10, 1000, 10_000)}
        for size, path in files.items():
            path.write_text(policy_text(size))
        seconds = median(seconds_to_load(files[10_000]) for _ in range(rounds))
        yield Row("policy: load 10,000 rules", seconds, "s", at_most=3)
        policies = {size: load_policy(path) for size, path in files.items()}

    first = {size: microseconds(policy, load) for size, policy in policies.items()}
    runs = {size: lambda p=policy: microseconds(p, load) for size, policy in policies.items()}
    costs = interleave(runs, rounds)
    detail = f"{median(costs[10]):.1f} and {median(costs[10_000]):.1f} µs"
    rate = ratio(costs[10], costs[10_000])
    yield Row("policy: decisions a second, 10,000 rules to 10", rate, at_least=0.5, detail=detail)
    work = f"policy: decide, 1,000 rules and users, {len(load):,} paths"
    yield Row(work, median(costs[1000]), "µs", detail=f"{first[1000]:.1f} µs on the first pass")

    unused = policies[10_000].with_rules((), "")
    tracemalloc.start()
    microseconds(unused, load)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield Row("policy: peak memory of the caches, 10,000 rules", peak / 2**20, "MiB", at_most=128)


def main() -> None:
    sys.exit(0 if all(row.holds for row in show(measure("--quick" in sys.argv))) else 1)


if __name__ == "__main__":
    main()
