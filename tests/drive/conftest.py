import pytest

from tests.drive.fleet import run_fleet

MOUNTS = {
    "nginx": ("nginx-dav", {}),
    "apache": ("apache-dav", {}),
    "rclone": ("rclone-dav", {"max_upload": "8MiB"}),
    "index": ("nginx-json", {}),
    "off": ("nginx-dav", {"complete": False}),
}
LIMITS = {"user_locks": 40, "file_properties": "2KiB", "user_properties": "32KiB"}


@pytest.fixture(scope="module")
def fleet(module_scratch):
    with run_fleet(module_scratch, MOUNTS, limits=LIMITS) as fleet:
        yield fleet


@pytest.fixture
def ana(fleet):
    return fleet.client("ana")


@pytest.fixture
def ben(fleet):
    """On the other replica."""
    return fleet.client("ben", 1)
