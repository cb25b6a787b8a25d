"""The manual's lines for completion, typed into real shells."""

import os
import pty
import re
import select
import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest
from click.testing import CliRunner

from gateway.cli import main
from tests.support.processes import eventually
from tests.support.programs import require

PAGE = (Path(__file__).parents[2] / "docs/getting-started/installing.md").read_text()
FLAGS = {"bash": ["--norc", "-i"], "zsh": ["-f", "-i"], "fish": ["--no-config", "-i"]}
# Fish asks what kind of terminal it has, and waits for the answer.
ASKS, ANSWER = b"\x1b[0c", b"\x1b[?1;2c"


@contextmanager
def terminal(shell, home):
    """Gives a function that types some keys, and waits until the screen shows a text."""
    screen, device = pty.openpty()
    path = f"{Path(require('davgate')).parent}:{os.environ['PATH']}"
    ends = dict.fromkeys(("stdin", "stdout", "stderr"), device)
    options = {"env": {"PATH": path, "HOME": str(home), "TERM": "vt100"}, "cwd": home, **ends}
    command = [require("setsid"), "--ctty", require(shell), *FLAGS[shell]]
    process = subprocess.Popen(command, **options)

    def type_in(keys, expected):
        shown = bytearray()

        def is_shown():
            while select.select([screen], [], [], 0)[0]:
                shown.extend(chunk := os.read(screen, 4096))
                os.write(screen, ANSWER * chunk.count(ASKS))
            return expected.encode() in shown

        os.write(screen, keys.encode())
        eventually(is_shown, expected)

    try:
        yield type_in
    finally:
        process.kill()
        process.wait()
        os.close(screen)
        os.close(device)


@pytest.mark.parametrize(
    "shell", ["bash", *(pytest.param(name, marks=pytest.mark.interop) for name in ("zsh", "fish"))]
)
def test_tab_completes_a_command_line(shell, tmp_path):
    setup = re.search(rf"\| {shell} \|.*?\| `(.*?)` \|", PAGE)[1].replace("\\|", "|")
    (tmp_path / "rules.yaml").write_text("version: 1\nadmins: [root]\n")
    with terminal(shell, tmp_path) as type_in:
        type_in(f"{setup}; printf 'rea%s' dy\n", "ready")
        for keys, shown in (("davgate pol", "icy"), ("who-", "can"), ("/ --pol", "icy")):
            type_in(f"{keys}\t", shown)
        type_in("rul\t", "es.yaml")
        type_in("\n", "ALWAYS")


@pytest.mark.parametrize(
    ("line", "offered"),
    [
        ("lo", ["lock", "logs"]),
        ("logs --decision d", ["deny"]),
        ("logs --since nonsense --action , --un", ["--until"]),
        ("lgos --un", []),
    ],
)
def test_what_is_offered_even_after_a_mistake(line, offered):
    asked = {"COMP_WORDS": f"davgate {line}", "COMP_CWORD": str(len(line.split()))}
    asked["_DAVGATE_COMPLETE"] = "bash_complete"
    result = CliRunner().invoke(main, prog_name="davgate", env=asked)
    assert result.stdout.split() == [f"plain,{word}" for word in offered]
