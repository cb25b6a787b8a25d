"""Find the real servers and clients that the tests run."""

import os
import shutil
import sysconfig
from pathlib import Path
from typing import NoReturn

import pytest

# The virtual environment need not be active, and servers are often off an ordinary user's PATH.
_SEARCH = os.pathsep.join([sysconfig.get_path("scripts"), *os.get_exec_path(), "/usr/sbin"])
NODE_MODULES = Path(__file__).parents[2] / ".venv/npm/node_modules"


def missing(what: str) -> NoReturn:
    """Skip the test. In CI, fail it: a green run there must mean that everything ran."""
    message = f"{what} is not installed (`make test` or `make interop` does that, given root)"
    if os.environ.get("CI") == "true":
        pytest.fail(message, pytrace=False)
    pytest.skip(message)


def require(name: str) -> str:
    """The absolute path of a program, or of a server's module given by its absolute path."""
    if Path(name).is_absolute():
        return name if Path(name).exists() else missing(name)
    found = shutil.which(name, path=_SEARCH)
    return str(Path(found).absolute()) if found else missing(name)


def npm_program(name: str) -> str:
    path = NODE_MODULES / ".bin" / name
    return str(path) if path.exists() else missing(f"{name} from npm")
