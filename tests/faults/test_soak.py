"""Memory and descriptors stay flat under mixed traffic, vanishing clients and reloads."""

import signal
from pathlib import Path

import pytest

from tests.faults.fleet import POLICY
from tests.faults.traffic import ORDINARY, Traffic, check_files, vanish
from tests.server.served import children

LAPS = 8
RELOADS = 10  # in each lap
ACTS = 250  # between two reloads
MEMORY_SLACK = 8 * 2**20
POOLED = 40  # connections that a process may keep for later: to nginx, the backend and Redis


def usage(pid: int) -> tuple[int, int]:
    """Resident bytes and open descriptors."""
    status = Path(f"/proc/{pid}/status").read_text()
    kilobytes = int(status.partition("VmRSS:")[2].split()[0])
    return kilobytes * 1024, len(list(Path(f"/proc/{pid}/fd").iterdir()))


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_soak(fleet):
    alone, master = (replica.process.pid for replica in fleet.replicas)
    processes = [alone, master, *children(master, "python|davgate")]
    laps = []
    for lap in range(LAPS):
        with Traffic(fleet, (*ORDINARY, vanish), pause=0.002).flowing() as traffic:
            for step in range(RELOADS):
                for replica in fleet.replicas:
                    replica.write("policy.yaml", f"{POLICY}# {lap}.{step}\n")
                    replica.process.send_signal(signal.SIGHUP)
                traffic.acts(ACTS)
        check_files(fleet)
        laps.append([usage(pid) for pid in processes])
        shown = ", ".join(f"{memory / 2**20:.1f} MiB {fds} fds" for memory, fds in laps[-1])
        print(
            f"{sum(traffic.attempts.values())} requests, {traffic.failures.total()} failed: {shown}"
        )

    # The first laps fill the caches and pools.
    for (memory_then, fds_then), (memory, fds) in zip(laps[1], laps[-1], strict=True):
        assert memory < memory_then + MEMORY_SLACK
        assert fds < fds_then + POOLED
