import pytest

from tests.sharing.replicas import run_replicas


@pytest.fixture(scope="module")
def site(module_scratch):
    with run_replicas(module_scratch) as replicas:
        yield replicas


@pytest.fixture
def alice(site):
    return site.one.client("alice")
