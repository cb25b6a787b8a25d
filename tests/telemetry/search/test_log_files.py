"""`davgate logs` on what rotation leaves behind."""

import bz2
import gzip
import json
import lzma
import os
import pty
import resource
import subprocess
import sys
import time
import tracemalloc
from contextlib import ExitStack
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli import main, progress
from gateway.telemetry.lines import as_json, entry
from gateway.telemetry.record import Record
from gateway.telemetry.search import log_files, reading
from tests.support.processes import eventually
from tests.support.programs import require

START, DAY = 1_772_323_200, 86400  # 2026-03-01


def day(number, records=1):
    """Records whose id is the day of March."""
    times = (START + (number - 1) * DAY + second for second in range(records))
    return b"".join(as_json(entry(Record(time, str(number), "GET"))) for time in times)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("DAVGATE_CONFIG", raising=False)
    mounts = "mounts: [{path: /, backend: 'http://127.0.0.1:1'}]"
    Path("davgate.yaml").write_text(f"version: 1\npolicy: p\n{mounts}\naudit_log: audit.jsonl\n")


def put(files):
    for suffix, data in files.items():
        Path(f"audit.jsonl{suffix}").write_bytes(data)


def logs(*arguments, status=0):
    """The ids that it prints, and its standard error."""
    result = CliRunner().invoke(main, ["logs", "--json", *arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    ids = [json.loads(line)["request_id"] for line in result.stdout.splitlines()]
    return " ".join(ids), result.stderr.replace(f"{Path.cwd()}/", "")


def test_every_generation_is_read_in_the_order_of_its_records():
    put({"-27-02-2026.xz": lzma.compress(day(1)), "-01-03-2026": day(2), "": day(7)})
    put({".4.bz2": bz2.compress(day(3)), ".3.gz": gzip.compress(b""), ".1": day(6)})
    put({".2.gz": gzip.compress(day(4)) + gzip.compress(day(5))})
    said = "Searched 7 records from 2026-03-01T00:00:00Z to 2026-03-07T00:00:00Z, in 7 files.\n"
    assert logs() == ("1 2 3 4 5 6 7", said)
    assert logs(*sorted(map(str, Path().glob("audit*")))) == ("1 2 3 4 5 6 7", said)
    assert logs("--since", "2026-03-02", "--until", "2026-03-04")[0] == "2 3"


def test_named_files_are_all_that_is_read_and_other_logs_keep_their_order():
    put({"": day(3), ".1": day(2)})
    Path("other.jsonl").write_bytes(day(1))
    found, said = logs("audit.jsonl", "other.jsonl")
    assert (found, "such as audit.jsonl.1 are read only if named" in said) == ("3 1", True)


@pytest.mark.parametrize("program", ["zstd", "lz4"])
def test_a_compressor_that_python_lacks(program, monkeypatch):
    packed = subprocess.check_output([require(program), "-c"], input=day(1, 2000))
    put({".1": packed, "": day(2)})
    assert logs()[0] == "1 " * 2000 + "2"
    put({".1": packed[:-9]})
    assert "audit.jsonl.1: it is damaged or cut short" in logs(status=2)[1]
    monkeypatch.setenv("PATH", "")
    found, said = logs(status=2)
    assert (found, f"`{program}` is not installed" in said) == ("2", True)


def test_all_that_precedes_a_cut_is_searched():
    packed = gzip.compress(day(1, 1000))
    put({".1.gz": packed[: len(packed) // 2], "": day(2)})
    found, said = logs(status=2)
    assert 400 < (read := found.count("1")) < 600
    assert found.endswith("1 2")
    assert f"cannot read audit.jsonl.1.gz: it is cut short, after {read} records" in said


@pytest.mark.parametrize(
    ("make", "why"),
    [
        (lambda path: path.write_bytes(gzip.compress(day(1))[:10] + b"\xff" * 99), "it is damaged"),
        (lambda path: path.write_bytes(lzma.compress(day(1))[:30] + b"\xff" * 99), "it is damaged"),
        (lambda path: path.write_bytes(b"BZh9" + b"\xff" * 99), "Invalid data"),
        (lambda path: path.write_bytes(b"PK\3\4\xff\n\xfe"), "it contains no audit record"),
        (lambda path: path.symlink_to("gone"), "No such file"),
        (os.mkfifo, "it is not a file"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_the_rest_is_searched(make, why):
    put({".2": day(1), "": day(3)})
    make(Path("audit.jsonl.1"))
    found, said = logs(status=2)
    assert (found, f"Error: cannot read audit.jsonl.1: {why}" in said) == ("1 3", True), said


def test_whatever_is_left_out_is_said():
    put({".3": day(1), ".1": day(2, 2), ".1.gz": gzip.compress(day(2, 2))[:-20], ".bak": day(9)})
    found, said = logs("--since", "2026-02-01")
    assert found == "1 2 2"
    assert said.splitlines() == [
        "--since 2026-02-01 is 2026-02-01T00:00:00Z.",
        "Searched 3 records from 2026-03-01T00:00:00Z to 2026-03-02T00:00:01Z, in 2 files.",
        "These files do not reach back to --since, which is 2026-02-01T00:00:00Z.",
        "audit.jsonl.1.gz was not read: it is a copy of audit.jsonl.1.",
        "Rotation 2 of audit.jsonl is missing.",
        "audit.jsonl.bak was not read: it is not named like a rotated file.",
    ]


def test_old_files_are_read_only_if_they_are_needed():
    put({".3": day(1), ".2": day(2) + day(5), ".1": day(6, 2), "": day(7)})
    os.utime("audit.jsonl.3", (START, START))
    os.utime("audit.jsonl.2", (0, 0))  # as some archives restore it
    found, said = logs("--since", "2026-03-04")
    assert (found, "Left out 1 file last written before --since" in said) == ("5 6 6 7", True)
    found, said = logs("-n", "2")
    assert (found, "Left out 2 older files, as --limit was reached" in said) == ("6 7", True)
    assert logs("-n", "99")[0] == "1 2 5 6 6 7"


def test_a_record_that_two_files_hold_is_shown_once():
    put({".1": day(1, 50), ".1.gz": gzip.compress(day(1, 50))[:-20]})
    assert logs()[0].split() == ["1"] * 50


def test_copytruncate():
    put({".1": day(1), "": day(1) + day(2)})
    assert logs()[0] == "1 2"
    put({"": b"\0" * 300_000 + day(2)})
    assert logs()[0] == "1 2"


def test_a_rotation_during_the_search_loses_nothing_or_is_reported():
    put({".1": day(1), "": day(2)})
    with ExitStack() as stack:
        older, live = log_files.open_rotated(Path("audit.jsonl"), stack).files
        Path("audit.jsonl").replace("audit.jsonl.1")
        assert list(older.blocks()) == [day(1)]
        os.truncate("audit.jsonl.1", 0)
        with pytest.raises(reading.UnreadableLog, match="truncated during the search"):
            list(live.blocks())


def test_a_rotation_while_the_files_are_opened(monkeypatch):
    put({".1": day(1), "": day(2)})
    real = log_files._open

    def rotating(*arguments):
        monkeypatch.setattr(log_files, "_open", real)
        put({".2": day(1), ".1": day(2), "": day(3)})
        return real(*arguments)

    monkeypatch.setattr(log_files, "_open", rotating)
    assert logs()[0] == "1 2 3"


def test_rotated_files_lie_beside_the_target_of_a_link():
    Path("real").mkdir()
    Path("real/log.1").write_bytes(day(1))
    Path("real/log").write_bytes(day(2))
    Path("audit.jsonl").symlink_to("real/log")
    assert logs()[0] == "1 2"


def test_no_log_at_all():
    assert logs(status=2) == ("", "Error: cannot read audit.jsonl: No such file or directory\n")
    assert logs(".", status=2) == ("", "Error: cannot read .: Is a directory\n")


def test_more_files_than_a_process_may_open_at_first():
    put({f".{age}": day(200 - age) for age in range(1, 200)})
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(
        resource.RLIMIT_NOFILE, (len(list(Path("/dev/fd").iterdir())) + 50, limits[1])
    )
    try:
        assert logs()[0] == " ".join(map(str, range(1, 200)))
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


def test_memory_does_not_grow_with_a_file_or_a_line(monkeypatch):
    monkeypatch.setattr(reading, "_LONGEST_LINE", 2**18)
    put({"": day(1, 100) * 200 + b"x" * 2**23 + b"\n" + day(2)})
    tracemalloc.start()
    found, said = logs("audit.jsonl", "--id", "2")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (found, "not audit records: 1" in said, peak < 2**21) == ("2", True, True)


def test_progress_is_shown_on_a_terminal_alone(monkeypatch, capsys):
    put({".1": day(1), "": day(2)})
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    assert "%" not in logs()[1]
    screen, terminal = pty.openpty()
    with open(screen, "rb", buffering=0) as shown, open(terminal, "w") as stream:  # noqa: PTH123
        monkeypatch.setattr(sys, "stderr", stream)
        main(["logs"], standalone_mode=False)
        text = b""
        while not text.endswith(b"\n"):
            text += shown.read(4096)
    assert text.startswith(b"\r50%: 1 record searched, now in audit.jsonl.1\x1b[K")
    assert b"\r\x1b[KSearched 2 records" in text
    assert len(capsys.readouterr().out.splitlines()) == 2


@pytest.mark.interop
@pytest.mark.parametrize(
    "options",
    [
        "compress\ndelaycompress\ncreate",
        "copytruncate\ncompress",
        "nocreate\nextension .jsonl\ncompress",
        "dateext\ndateformat -%Y%m%d-%s\ncompress\ncompresscmd /usr/bin/xz\ncompressext .xz",
    ],
)
def test_the_real_logrotate(options):
    Path("rotate.conf").write_text(
        f"{Path('audit.jsonl').absolute()} {{\nrotate 9\n{options}\n}}\n"
    )
    for number in (1, 2, 3):
        put({"": day(number)})
        subprocess.run([require("logrotate"), "-f", "-s", "status", "rotate.conf"], check=True)
        second = int(time.time())
        eventually(lambda second=second: time.time() > second + 1, "a new name for dateext")
    assert logs()[0] == "1 2 3"
