import os
import subprocess
import sys
import threading
from collections import Counter
from pathlib import Path

import pytest

from gateway.telemetry.sink import Sink, Unwritten, Writer
from tests.support.processes import eventually

WRITER = """
import sys
from gateway.telemetry.sink import Sink
sink = Sink(1)
for _ in range(30):
    sink.write((sys.argv[1].encode() * 9000 + b"\\n") * 10)
"""
# A limit on file size fails a write just as a full disk does: part of it gets through.
FILLS_UP = """
import pathlib, resource, signal, sys
from gateway.telemetry.sink import Sink, Unwritten
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
sink = Sink(pathlib.Path(sys.argv[1]) if sys.argv[1:] else 1)
resource.setrlimit(resource.RLIMIT_FSIZE, (6, -1))
try:
    sink.write(b"one\\ntwo\\nthree\\n")
except Unwritten as error:
    resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
    sink.write(b"lost %d\\n" % error.lines)
"""


def test_long_lines_from_several_processes_stay_whole_on_one_pipe():
    read, write = os.pipe()
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, c], stdout=write) for c in "abc"]
    os.close(write)
    with os.fdopen(read, "rb") as pipe:
        lines = Counter(pipe)
    assert [writer.wait() for writer in writers] == [0, 0, 0]
    assert lines == {letter * 9000 + b"\n": 300 for letter in (b"a", b"b", b"c")}


@pytest.mark.parametrize(
    "rotate",
    [lambda log: log.rename(log.with_suffix(".1")), Path.unlink, lambda log: os.truncate(log, 0)],
    ids=["renamed", "deleted", "truncated"],
)
def test_the_path_is_followed_through_rotation(tmp_path, rotate):
    log = tmp_path / "audit.jsonl"
    sink = Sink(log)
    sink.write(b"before\n")
    rotate(log)
    sink.write(b"after\n")
    assert log.read_bytes() == b"after\n"
    assert log.stat().st_mode & 0o007 == 0


def test_the_rotated_file_is_kept_while_no_new_one_can_be_made(tmp_path):
    (tmp_path / "logs").mkdir()
    sink = Sink(tmp_path / "logs/audit")
    (tmp_path / "logs").rename(tmp_path / "old")
    sink.write(b"kept\n")
    assert (tmp_path / "old/audit").read_bytes() == b"kept\n"
    (tmp_path / "old/audit").unlink()
    with pytest.raises(Unwritten):
        sink.write(b"nobody could read this\n")


def test_a_full_disk_leaves_no_half_line_in_our_own_file(tmp_path):
    subprocess.run([sys.executable, "-c", FILLS_UP, tmp_path / "log"], check=True)
    assert (tmp_path / "log").read_bytes() == b"one\nlost 2\n"


def test_a_half_line_on_standard_output_does_not_spoil_the_next(tmp_path):
    with (tmp_path / "log").open("wb") as log:
        subprocess.run([sys.executable, "-c", FILLS_UP], stdout=log, check=True)
    assert (tmp_path / "log").read_bytes() == b"one\ntw\nlost 2\n"


def test_a_stalled_reader_costs_counted_lines_and_no_waiting():
    read, write = os.pipe()
    reports, received = [], []
    writer = Writer(Sink(write), reports.append, backlog=200_000)
    os.close(write)
    for _ in range(1000):  # would never finish if `submit` waited
        writer.submit(b"x" * 999 + b"\n", 1)
    assert writer.lost > 500
    assert reports[0] == "the disk or the reader is too slow"

    reader = threading.Thread(target=lambda: received.extend(os.fdopen(read, "rb")))
    reader.start()
    eventually(lambda: len(received) + writer.lost == 1000)
    writer.submit(b"again\n", 1)
    writer.close(patience=30)
    reader.join()
    assert received[-1] == b"again\n"
    assert reports[-1] is None


def test_closing_gives_up_on_a_stalled_reader():
    read, write = os.pipe()
    writer = Writer(Sink(write), lambda _: None)
    writer.submit(b"x" * 2**21 + b"\n", 1)
    writer.close(patience=0.05)
    assert writer.lost == 1
    os.close(read)
    os.close(write)
