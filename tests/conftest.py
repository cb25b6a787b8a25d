"""Settings and fixtures for every test. docs/development/README.md describes tests/support."""

import os
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tests.support import forking
from tests.support.leftovers import watched
from tests.support.peers import Scripted
from tests.support.redis import redis_server

pytest.register_assert_rewrite("tests.support.client", "tests.support.gateway")

# Container images often set this. Each of some hundred gateways would then compile its source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # xdist's workers are watched with the rest
        stack = ExitStack()
        stack.enter_context(watched())
        config.add_cleanup(stack.close)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Only to keep `make test` short, and not where the process itself is what is tested."""
    folder = item.path.relative_to(Path(__file__).parent).parts[0]
    forking.allowed = (
        hasattr(item.config, "workerinput")
        and folder not in ("benchmarks", "deploy", "project", "server")
        and not any(map(item.get_closest_marker, ("slow", "interop")))
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A gateway that a whole module shares would otherwise tell its side only at the end."""
    report = yield
    if report.failed:
        from tests.support.gateway import serving

        for gateway in serving:
            report.sections.append(
                (f"stderr of the gateway at {gateway.url}", gateway.stderr[-3000:])
            )
    return report


@contextmanager
def _scratch_folder():
    with tempfile.TemporaryDirectory(prefix="davgate-") as name:
        folder = Path(name).resolve()
        folder.chmod(0o755)
        yield folder


@pytest.fixture
def scratch():
    """Like `tmp_path`, but within reach of Apache's workers, and short enough for a socket."""
    with _scratch_folder() as folder:
        yield folder


@pytest.fixture(scope="module")
def module_scratch():
    with _scratch_folder() as folder:
        yield folder


@pytest.fixture(scope="module")
def backend():
    """A `Scripted` server. What one test scripts stays for the module's later ones."""
    with Scripted() as backend:
        yield backend


@pytest.fixture(scope="module")
def redis(module_scratch):
    with redis_server(module_scratch) as server:
        yield server


@pytest.fixture
def site(shared_site):
    """The module's `shared_site`, with the files that it began with."""
    return shared_site.reset()
