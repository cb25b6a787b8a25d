import pytest
import pytest_asyncio

from tests.support.site import run_site

pytest.register_assert_rewrite("tests.console.office")

from tests.console.office import FILES, POLICY, USERS, Api, clear  # noqa: E402


@pytest.fixture(scope="module")
def shared_site(module_scratch):
    with run_site(module_scratch, "nginx-dav", FILES, POLICY, users=USERS) as site:
        yield site


@pytest.fixture
def site(shared_site):
    yield shared_site
    clear(shared_site.gateway)


@pytest.fixture
def api(site):
    return lambda user=None: Api(site.client(user))


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    # The other tests here also run without Playwright, on the oldest dependencies.
    from tests.support.browser import open_page

    async with open_page() as page:
        yield page.context.browser
