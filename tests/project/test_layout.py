"""A newcomer can find their way by names and by docs/development/README.md."""

import ast
import re
from collections import defaultdict
from pathlib import Path

from gateway.dav.methods import METHODS

ROOT = Path(__file__).parents[2]
SOURCE = ROOT / "gateway"
PAGE = (ROOT / "docs/development/README.md").read_text(encoding="utf-8")


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for file in SOURCE.rglob("*.py"):
        for node in ast.parse(file.read_bytes()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(str(file.relative_to(SOURCE)))
    assert {name: files for name, files in homes.items() if len(files) > 1} == {}


def test_each_method_has_a_module_of_its_name():
    modules = {file.stem.upper() for file in (SOURCE / "proxy/methods").glob("*.py")}
    assert set(METHODS) - modules == {"HEAD"}


def test_the_map_has_every_package():
    packages = {file.parent.name for file in SOURCE.glob("*/__init__.py")}
    for parent in ("proxy", "store", "policy", "identity"):
        packages |= {file.parent.name for file in SOURCE.glob(f"{parent}/*/__init__.py")}
    assert packages - set(re.findall(r"(\w+)/", PAGE)) == set()


def test_every_module_that_the_pages_name_exists():
    others = [ROOT / "docs/development" / name for name in ("testing.md", "redis.md")]
    text = PAGE + "".join(page.read_text(encoding="utf-8") for page in others)
    named = re.findall(r"`([\w/]+\.py)`", text)
    assert named
    assert [name for name in named if not (SOURCE / name).exists() | (ROOT / name).exists()] == []
