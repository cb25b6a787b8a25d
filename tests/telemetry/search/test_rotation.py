import pytest

from gateway.telemetry.search.rotation import common_log, rotations


@pytest.mark.parametrize(
    "name",
    [
        *("audit.jsonl.0", "audit.jsonl.12.gz", "audit.jsonl.2.zst", "audit.jsonl.1.old.xz"),
        *("audit.jsonl-20260301", "audit.jsonl-2026030114.gz", "audit.jsonl.2026-03-01_14:00"),
        *("audit.jsonl_01-03-2026.bz2", "audit.jsonl20260301", "audit.jsonl-20260301-1772323200"),
        *("audit.1.jsonl", "audit.2.jsonl.gz", "audit-20260301.jsonl.gz"),
        *("audit-2026-03-01T09-00-00.000.jsonl", "audit.jsonl.1.gz-2026030112.backup"),
    ],
)
def test_a_rotated_name(name):
    assert rotations("audit.jsonl", [name, "audit.jsonl"]) == ([name], [], [])
    assert common_log([name, "audit.jsonl"]) == "audit.jsonl"


@pytest.mark.parametrize(
    "name", ["audit-2.jsonl", "audit2.jsonl.1", "error.log.1", "auditxjsonl.1"]
)
def test_another_log(name):
    assert rotations("audit.jsonl", [name]) == ([], [], [])
    assert common_log([name, "audit.jsonl"]) is None


def test_order_lookalikes_and_gaps():
    names = ["a.1", "a.10.gz", "a.2.gz", "a.9.gz", "a.bak", "a-2", "a"]
    assert rotations("a", names) == (["a.10.gz", "a.9.gz", "a.2.gz", "a.1"], ["a-2", "a.bak"], [3])
    assert common_log(["gw-1.log.10.gz", "gw-1.log.2.gz"]) == "gw-1.log"
