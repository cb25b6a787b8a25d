"""`make bench` keeps running, and checking its answers. No figure is judged here."""

import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest


@pytest.mark.slow
def test_every_suite_runs(tmp_path):
    chart = tmp_path / "chart.svg"
    command = [sys.executable, "-m", "tests.benchmarks", "--quick", "--chart", chart]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert "1 KiB GET: rate" in result.stdout
    assert len(ElementTree.parse(chart).findall("{*}rect")) == 5
