"""The system's Chromium, driven by Playwright: `async with open_page("ana") as page: ...`.

It is Playwright's async interface, because the other one keeps an event loop of its own running
in the thread, which breaks every async test after it.
"""

from contextlib import asynccontextmanager

from playwright.async_api import async_playwright

from tests.support.gateway import password
from tests.support.programs import require

_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-proxy-server",
    # Whatever a page links to, and whatever Chromium does by itself, stays on this machine.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
]


@asynccontextmanager
async def open_page(user: str | None = None, **context):
    """A page in a new browser that answers a Basic challenge as `user`.

    `context` goes to Playwright's `new_context`. For a second person in the same browser, call
    `page.context.browser.new_page(http_credentials=login("ben"))`.
    """
    chromium = require("chromium")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=_FLAGS)
        try:
            session = await browser.new_context(http_credentials=user and login(user), **context)
            session.set_default_timeout(60_000)
            yield await session.new_page()
        finally:
            await browser.close()


def login(user: str) -> dict[str, str]:
    return {"username": user, "password": password(user)}
