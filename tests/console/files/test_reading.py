"""In Chromium, on every kind of mount: browsing, downloads, previews and links."""

import re

import pytest
from playwright.async_api import expect

from tests.console.files.team import MARKUP, TOP, downloaded, make_link, press, shows, team_site
from tests.support.file_page import FILES, unzipped
from tests.support.trees import write_tree

pytestmark = pytest.mark.asyncio(loop_scope="module")

RECORD_A_FILM = """async () => {
  const canvas = document.createElement("canvas"), parts = [];
  const recorder = new MediaRecorder(canvas.captureStream(), {mimeType: "video/webm;codecs=vp8"});
  const painting = setInterval(() => canvas.getContext("2d").fillRect(0, 0, 9, 9), 10);
  await new Promise((enough) => {
    recorder.ondataavailable = ({data}) =>
      parts.push(data) && new Blob(parts).size > 300 && enough();
    recorder.start(50);
  });
  clearInterval(painting);
  await new Promise((stopped) => ((recorder.onstop = stopped), recorder.stop()));
  return [...new Uint8Array(await new Blob(parts).arrayBuffer())];
}"""


@pytest.fixture(
    scope="module",
    params=["apache-dav", pytest.param("nginx-dav", marks=pytest.mark.interop), "nginx-fancy"],
)
def shared_site(request, module_scratch):
    with team_site(module_scratch, request.param) as site:
        yield site


async def test_browsing_sorting_filtering_and_downloading(site, visit):
    page = await visit("ben", "/team/", viewport={"width": 390, "height": 800})
    assert page.url == f"{site.gateway.url}{FILES}/team/"
    await shows(page, *TOP)
    assert await page.locator("input[type=file], .more, #new-folder").count() == 0
    await press(page, "Size", "link")
    await expect(page.locator("[aria-sort=descending]")).to_have_text("Size")
    await page.get_by_label("Filter by name").fill("TXT")
    await shows(page, "budget.txt", "plan.txt")
    await expect(page.get_by_label("Filter by name")).to_be_focused()
    assert await downloaded(page, page.get_by_label("Download plan.txt")) == (
        "plan.txt",
        b"the plan",
    )
    await page.get_by_label("Select all").check()
    _, archive = await downloaded(page, page.get_by_label("Download as ZIP"))
    assert set(unzipped(archive)) == {"budget.txt", "plan.txt"}

    await page.go_back()
    await shows(page, *TOP)
    for name in (MARKUP, f"{MARKUP}.txt"):
        await press(page, name, "link")
        await expect(page.locator("h1")).to_have_text(name)
        assert await page.locator("img, .injected").count() == 0
        assert await page.evaluate("document.documentElement.scrollWidth") <= 390
    assert await page.inner_text("pre") == MARKUP
    await press(page, "team", "link")
    await shows(page, *TOP)

    (site.root / "team/plan.txt").unlink()
    await page.get_by_label("Download plan.txt").click()
    told = await page.get_by_role("alert").inner_text()
    assert "no longer there" in told
    assert site.gateway.record(request_id=re.search("id (\\w+)", told)[1])["status"] == 404


async def test_listing_and_downloading_without_scripts(site, visit):
    page = await visit("ana", "/team/", java_script_enabled=False)
    await expect(page.get_by_text("Upload files")).to_be_hidden()
    await page.get_by_label("Filter by name").fill("doc")
    await press(page, "Filter")
    await shows(page, "docs")
    await press(page, "docs", "link")
    assert await downloaded(page, page.get_by_label("Download fixed.txt")) == (
        "fixed.txt",
        b"fixed",
    )
    name, archive = await downloaded(page, page.get_by_text("Download all"))
    assert (name, set(unzipped(archive))) == ("docs.zip", {"docs/fixed.txt", "docs/plan.txt"})


async def test_previews_show_an_upload_and_let_it_do_nothing(site, visit):
    page = await visit("ana", "/team/media/")
    write_tree(site.root, {"team/media/film.webm": bytes(await page.evaluate(RECORD_A_FILM))})
    site.relay.clear()
    for name, selector, key, value in (
        ("drawing.svg", "img", "naturalWidth", 40),
        ("sound.wav", "audio", "duration", 1),
        ("film.webm", "video", "videoWidth", 300),
        ("paper.pdf", "iframe", "title", "paper.pdf"),
        ("broken.png", "p", "className", "empty"),
        ("page.html", "pre", "childElementCount", 0),
    ):
        await page.goto(f"{FILES}/team/media/{name}")
        await expect(page.locator(f".preview {selector}")).to_have_js_property(key, value)

    await page.goto("/team/media/page.html")
    await press(page, "Go")
    async with page.expect_popup() as opened:
        await press(page, "Open", "link")
    for other in (*page.frames[1:], await opened.value):
        await other.wait_for_load_state()
        assert await other.locator("#view").count() == 0
    assert (await page.inner_text("p"), await page.title()) == ("shown", "")
    assert site.relay.writes == []
    assert not [record for record in site.gateway.records() if record["action"] == "key_create"]


async def test_a_link_with_a_password_opens_the_page_within_its_path(site, visit):
    page = await visit("ben", "/team/")
    await page.get_by_label("Share docs").click()
    await expect(page.locator("#allow option")).to_have_text(["View and download"])
    guest = await visit(None, await make_link(page, "View and download", "sesame"))
    for typed in ("wrong", "sesame"):
        await guest.get_by_label("Password").fill(typed)
        async with guest.expect_navigation():
            await press(guest, "Open")
    await shows(guest, "fixed.txt", "plan.txt")
    assert not re.search("team|ben", await guest.inner_text("body"))
    _, archive = await downloaded(guest, guest.get_by_text("Download all"))
    assert unzipped(archive)["docs/plan.txt"] == b"an older plan"

    async with page.expect_navigation():
        await page.get_by_role("button", name="Revoke").click()
    await guest.reload()
    await guest.get_by_text("it has ended").wait_for()
