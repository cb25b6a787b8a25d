import pytest

from tests.faults.fleet import run_fleet


@pytest.fixture(scope="module")
def fleet(module_scratch):
    with run_fleet(module_scratch) as fleet:
        yield fleet
