from contextlib import AsyncExitStack

import pytest

from gateway.store.connect import open_store
from tests.support.redis import redis_server


@pytest.fixture
def redis(scratch):
    """One for each test, since these tests kill and empty it."""
    with redis_server(scratch) as server:
        yield server


@pytest.fixture
async def connect(redis, scratch):
    """Opens another Store on the same Redis, as a replica with that `state_dir` would."""
    async with AsyncExitStack() as stack:

        async def connect(state_dir, **changes):
            settings = redis.settings.model_copy(update=changes)
            return await stack.enter_async_context(open_store(settings, scratch / state_dir))

        yield connect


@pytest.fixture
async def store(connect):
    return await connect("one")


@pytest.fixture
async def other(connect):
    return await connect("two")
