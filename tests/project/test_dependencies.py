"""What the project uses is declared and pinned, so that a new machine behaves like this one."""

import ast
import re
import shlex
import sys
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from gateway.identity.ldap.source import LdapSource
from gateway.problems import Mistake

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def declared(*extras) -> list[Requirement]:
    optional = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    requirements = map(Requirement, PROJECT["dependencies"] + optional)
    return [each for each in requirements if each.name != PROJECT["name"]]


def names(requirements) -> set[str]:
    return {canonicalize_name(each.name) for each in requirements}


def with_their_own(requirements) -> set[Requirement]:
    found, waiting = set(), list(requirements)
    while waiting:
        if (each := waiting.pop()) not in found:
            found.add(each)
            extras = [{"extra": extra} for extra in ("", *each.extras)]
            for need in map(Requirement, metadata.requires(each.name) or []):
                if need.marker is None or any(map(need.marker.evaluate, extras)):
                    waiting.append(need)
    return found


def imported(folder: str) -> set[str]:
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module)
    tops = {module.partition(".")[0] for module in modules}
    return tops - sys.stdlib_module_names - {"gateway", "tests", "_typeshed"}


def provided_by(distributions: set[str]) -> set[str]:
    return {
        module
        for module, owners in metadata.packages_distributions().items()
        if distributions.intersection(map(canonicalize_name, owners))
    }


def test_what_the_product_imports_is_a_dependency_of_its_own():
    assert imported("gateway") - provided_by(names(declared("demo", "ldap"))) == set()


def test_what_the_tests_import_is_installed_for_them():
    installed = names(with_their_own(declared("demo", "ldap", "test")))
    # The extras `fuzz` and `interop`, and LibreOffice's module for Debian's own Python.
    elsewhere = {"atheris", "webdav4", "uno", "unohelper"}
    assert imported("tests") - provided_by(installed) <= elsewhere


def test_every_dependency_is_pinned():
    pins = re.findall(r"^(\S+)==", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    # What a direct dependency needs in turn depends on the platform that the pins were made on.
    as_pinned = (sys.platform, sys.version_info[:2]) == ("linux", (3, 11))
    direct = declared("demo", "ldap", "test")
    needed = names(with_their_own(direct) if as_pinned else direct) | names(declared("interop"))
    assert needed - set(map(canonicalize_name, pins)) == set(), "run `make constraints`"


def test_every_program_that_a_test_asks_for_is_installed_by_make():
    tests = "".join(map(Path.read_text, (ROOT / "tests").rglob("*.py")))
    asked = set(re.findall(r'\brequire\("([^"]+)"\)', tests))
    script = (ROOT / "scripts/install-programs").read_text()
    tables = re.findall(r"needs='(.*?)'", script, re.DOTALL)
    from_debian = {line.split()[0] for table in tables for line in table.strip().splitlines()}
    from_pip = {program.name for program in metadata.entry_points(group="console_scripts")}
    assert asked - from_debian - from_pip - names(declared("interop")) == set()


def test_the_error_for_a_missing_ldap_extra_gives_the_command_of_the_manual(monkeypatch):
    extras = PROJECT["optional-dependencies"]
    monkeypatch.setitem(sys.modules, "gateway.identity.ldap.client", None)
    with pytest.raises(Mistake) as raised:
        LdapSource(None, (), None)
    for command in ("pip install '.[ldap]'", f"pip install {shlex.join(extras['ldap'])}"):
        assert f"{shlex.quote(sys.executable)} -m {command}" in raised.value.hint
        assert command in (ROOT / "docs/getting-started/installing.md").read_text()
