"""Settings and fixtures for every test. docs/development.md describes tests/support."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.support")

# The same examples on every run, and no verdict that depends on how busy the machine is.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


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
