"""The examples in the manual are what the product does."""

import re
import shlex
import subprocess

from click.testing import CliRunner

from gateway.cli import main
from gateway.config.policy import load_policy
from tests.policy.policies import SHIPPED

DOCS = SHIPPED.parent / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_first_policy_loads_and_passes_its_tests(tmp_path):
    (tmp_path / "policy.yaml").write_text(blocks("reference/policy.md", "yaml")[0])
    assert len(load_policy(tmp_path / "policy.yaml").rules) == 5


def test_each_command_prints_what_is_shown(tmp_path, monkeypatch):
    (tmp_path / "policies").symlink_to(SHIPPED)
    monkeypatch.chdir(tmp_path)
    steps = re.split(r"(?m)^\$ ", "".join(blocks("reference/policy-tools.md", "console")))[1:]
    assert steps
    for line, _, shown in (step.partition("\n") for step in steps):
        if line.startswith("davgate"):
            assert CliRunner().invoke(main, shlex.split(line)[1:]).output == shown
        else:
            subprocess.run(line, shell=True, check=True)
