"""axe-core finds no fault in any state of the file page, at both widths and in both schemes."""

import pytest

from tests.console.files.team import (
    act_on,
    answer,
    choose,
    make_link,
    press,
    team_site,
    uploads_end,
)
from tests.support.file_page import FILES
from tests.support.programs import NODE_MODULES, missing
from tests.support.trees import write_tree

pytestmark = [pytest.mark.interop, pytest.mark.asyncio(loop_scope="module")]

AXE = NODE_MODULES / "axe-core/axe.min.js"
RUN = """async () => (await axe.run({iframes: false})).violations.flatMap(
  (each) => each.nodes.map((node) => `${each.impact} ${each.id}: ${node.html.slice(0, 200)}`))"""


@pytest.fixture(scope="module")
def shared_site(module_scratch):
    with team_site(module_scratch, "apache-dav") as site:
        yield site


@pytest.mark.parametrize("scheme", ["light", "dark"])
@pytest.mark.parametrize("width", [390, 1280])
async def test_every_state(site, visit, width, scheme):
    script = AXE.read_text() if AXE.exists() else missing("axe-core from npm")
    options, faults = {"viewport": {"width": width, "height": 900}, "color_scheme": scheme}, set()

    async def check(page, sign):
        await page.locator(sign).first.wait_for()
        await page.evaluate(script)
        faults.update(await page.evaluate(RUN))
        assert await page.evaluate("document.documentElement.scrollWidth") <= width, page.url

    await check(await visit(None, "/team/", **options), "#user")
    page = await visit("ana", "/team/", **options)
    await page.get_by_label("Select docs").check()
    await check(page, "#entries")
    await page.get_by_label("More for plan.txt").click()
    await check(page, "dialog")
    await page.keyboard.press("Escape")
    for action, sign in (
        ("Rename", "#new-name"),
        ("Move", ".places button"),
        ("Delete", "dialog p"),
    ):
        await act_on(page, "budget.txt", action)
        await check(page, sign)
        await press(page, action if action == "Delete" else "Cancel")
    await choose(page, {"plan.txt": b"", "canary.txt": b"", "new.txt": b""})
    await check(page, "dialog .check")
    await answer(page, "plan.txt", "Replace")
    await uploads_end(page, "2 items uploaded, 1 failed")
    await check(page, "#uploads li")
    previews = (f"media/{name}" for name in ("drawing.svg", "sound.wav", "paper.pdf", "page.html"))
    write_tree(site.root, {"team/docs/index.html": ""})
    for target in (*previews, "docs/", "?view=deleted", "?q=none", "none", "inbox/?view=share"):
        await page.goto(f"{FILES}/team/{target}")
        await check(page, "h1")
    guest = await visit(None, await make_link(page, "Upload only", "sesame"), **options)
    await check(page, "#secret")
    await check(guest, "#password")
    await guest.get_by_label("Password").fill("sesame")
    await press(guest, "Open")
    await check(guest, ".drop")
    await page.goto("/.davgate/password")
    await check(page, "#again")
    assert sorted(faults) == []
