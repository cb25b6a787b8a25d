"""Chromium on the file page. A script error, or a breach of the page's CSP, fails the test."""

import pytest
import pytest_asyncio

from tests.support.gateway import password


@pytest.fixture
def site(shared_site):
    return shared_site.reset()


@pytest_asyncio.fixture(loop_scope="module")
async def visit(browser, site):
    """Opens `target` in a new browser, and logs in by the form if there is a `user`."""
    contexts, faults = [], []

    def note(message):
        if "Content Security Policy" in message.text and "/.davgate/" in message.page.url:
            faults.append(message.text)

    async def visit(user, target, **options):
        contexts.append(context := await browser.new_context(base_url=site.gateway.url, **options))
        context.set_default_timeout(60_000)
        page = await context.new_page()
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", note)
        await page.goto(target)
        if user:
            await page.get_by_label("User name").fill(user)
            await page.get_by_label("Password").fill(password(user))
            async with page.expect_navigation():
                await page.keyboard.press("Enter")
        return page

    yield visit
    for context in contexts:
        await context.close()
    assert faults == []
