import pytest

from tests.faults.fleet import run_fleet
from tests.faults.traffic import acknowledged


@pytest.fixture(scope="module")
def fleet(module_scratch):
    acknowledged.clear()  # a test that failed leaves those of its own backend
    with run_fleet(module_scratch) as fleet:
        yield fleet
