"""A short run of each fuzzer. A finding becomes a quick test beside the parser's others."""

import os
import subprocess
import sys

import pytest

from tests.fuzz.targets import TARGETS
from tests.listings.captures import capture
from tests.support.backends import KINDS


@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_hold(name):
    for seed in TARGETS[name].seeds:
        TARGETS[name].check(os.fsencode(seed))


@pytest.fixture(scope="module")
def real_answers(module_scratch):
    answers = {"multistatus": [], "indexes": []}
    for kind in KINDS:
        for asked, reply in capture(kind, module_scratch).items():
            if asked.startswith(("empty", "shown")):
                answers["multistatus" if reply.status == 207 else "indexes"].append(reply.body)
    return answers


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_fuzz(name, real_answers, tmp_path, pytestconfig):
    pytest.importorskip("atheris")
    (tmp_path / "corpus").mkdir()
    for number, body in enumerate(real_answers.get(name, ())):
        (tmp_path / "corpus" / f"real-{number}").write_bytes(body)
    command = [sys.executable, "-m", "tests.fuzz", name, tmp_path, "-seed=1", "-max_total_time=20"]
    run = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, timeout=100)
    output = (run.stdout + run.stderr).decode(errors="replace")
    assert run.returncode == 0, output[-6000:]
    assert "DONE" in output
