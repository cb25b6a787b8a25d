"""The site that the tests in a browser share, and the gestures that they repeat."""

import io
import wave
from pathlib import Path

from playwright.async_api import expect

from tests.support.site import run_site

expect.set_options(timeout=60_000)

MARKUP = "\"'><img src=x class=injected onerror=alert(1)>{{7}}&amp;#%41"
POLICY = """
version: 1
admins: [root]
rules:
  - {path: /team, who: ana, allow: [read, write]}
  - {path: /team/canary.txt, who: everyone, deny: all}
  - {path: /team/docs/fixed.txt, who: ana, deny: modify}
  - {path: /team, who: ben, allow: read}
"""
# It tries each way to act as its reader.
HOSTILE = """<!doctype html><p>shown</p><iframe src="/.davgate/files/team/"></iframe>
<form method="post" action="/.davgate/files/team/?view=share"><button name="do">Go</button></form>
<a href="/.davgate/files/team/" target="_blank">Open</a>
<script>fetch("/team/written.txt", {method: "PUT", body: "x"}); document.title = "ran"</script>"""
DRAWING = """<svg xmlns="http://www.w3.org/2000/svg" width="40" height="30">
<rect width="9" height="9"/>
<script>fetch("/team/written.txt", {method: "PUT", body: "x"})</script></svg>"""


def _sound() -> bytes:
    with wave.open(buffer := io.BytesIO(), "wb") as sound:
        sound.setparams((1, 1, 8000, 0, "NONE", ""))
        sound.writeframes(bytes(8000))
    return buffer.getvalue()


TREE = {
    "team/plan.txt": "the plan",
    "team/budget.txt": "a much longer budget",
    "team/canary.txt": "canary",
    "team/docs/fixed.txt": "fixed",
    "team/docs/plan.txt": "an older plan",
    "team/inbox/theirs.txt": "canary",
    "team/inbox/photos/canary.txt": "canary",
    f"team/{MARKUP}/{MARKUP}.txt": MARKUP,
    "team/media/page.html": HOSTILE,
    "team/media/drawing.svg": DRAWING,
    "team/media/broken.png": HOSTILE,
    "team/media/sound.wav": _sound(),
    "team/media/paper.pdf": "%PDF-1.1\n%%EOF\n",
}
TOP = [MARKUP, "docs", "inbox", "media", "budget.txt", "plan.txt"]


def team_site(folder, kind):
    trash = {"trash": "30d"} if kind.endswith("-dav") else {}
    return run_site(
        folder, kind, TREE, POLICY, mounts=[{"path": "/", "browser_view": "files", **trash}]
    )


async def shows(page, *names):
    await expect(page.locator("#entries .name")).to_have_text(list(names))


async def press(page, name, role="button"):
    """In the dialog, if one is open."""
    place = page.locator("dialog") if await page.locator("dialog").count() else page
    await place.get_by_role(role, name=name, exact=True).click()


async def answer(page, title, button):
    await (
        page.get_by_role("dialog", name=title)
        .get_by_role("button", name=button, exact=True)
        .click()
    )


async def act_on(page, name, action):
    await page.get_by_label(f"More for {name}", exact=True).click()
    await page.locator("dialog.menu").get_by_role("button", name=action).click()


async def choose(page, files):
    chosen = [
        {"name": name, "mimeType": "text/plain", "buffer": data} for name, data in files.items()
    ]
    await page.locator("#choose-files").set_input_files(chosen)


async def drop(page, *paths, meanwhile=None):
    """As from the desktop. `meanwhile` runs just before the mouse button is let go."""
    session = await page.context.new_cdp_session(page)
    data = {"items": [], "files": list(map(str, paths)), "dragOperationsMask": 1}
    for kind in ("dragEnter", "dragOver", "drop"):
        if meanwhile and kind == "drop":
            await meanwhile()
        await session.send(
            "Input.dispatchDragEvent", {"type": kind, "x": 300, "y": 300, "data": data}
        )


async def uploads_end(page, heading):
    await expect(page.locator("#uploads-heading")).to_have_text(heading)


async def downloaded(page, control) -> tuple[str, bytes]:
    async with page.expect_download() as waiting:
        await control.click()
    download = await waiting.value
    return download.suggested_filename, Path(await download.path()).read_bytes()


async def make_link(page, allow, password=""):
    await page.get_by_label("Visitors may").select_option(label=allow)
    await page.get_by_label("Password").fill(password)
    await press(page, "Make link")
    return await page.inner_text("#secret")
