import pytest

from tests.guides.reader import Reader


@pytest.fixture
def reader(scratch):
    """Someone who has installed davgate and done nothing else."""
    with Reader(scratch) as reader:
        yield reader


@pytest.fixture
def owner(reader):
    """Someone who has followed the tutorial, and left its gateway running."""
    reader.follow("first-gateway")
    return reader
