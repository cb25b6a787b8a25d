"""In Chromium, on WebDAV servers: uploads, the other changes, and the drop page."""

import asyncio
import re

import pytest
from playwright.async_api import expect

from tests.console.files.team import (
    MARKUP,
    TOP,
    act_on,
    answer,
    choose,
    drop,
    make_link,
    press,
    shows,
    team_site,
    uploads_end,
)
from tests.support.file_page import FILES
from tests.support.processes import eventually
from tests.support.trees import write_tree

pytestmark = pytest.mark.asyncio(loop_scope="module")


@pytest.fixture(
    scope="module", params=[pytest.param("apache-dav", marks=pytest.mark.interop), "nginx-dav"]
)
def shared_site(request, module_scratch):
    with team_site(module_scratch, request.param) as site:
        yield site


def within(site, folder):
    return {
        n.removeprefix(folder): data for n, data in site.files().items() if n.startswith(folder)
    }


async def test_uploads_by_button_and_by_drop_replace_nothing_unasked(site, visit, scratch):
    page = await visit("ana", "/team/docs/")
    await choose(page, {"plan.txt": b"skipped", f"{MARKUP}.txt": b"new"})
    await answer(page, "plan.txt is already there", "Skip")
    await uploads_end(page, "1 item uploaded, 1 skipped")
    await shows(page, f"{MARKUP}.txt", "fixed.txt", "plan.txt")
    assert await page.locator(".injected").count() == 0
    assert site.files()["team/docs/plan.txt"] == b"an older plan"
    await press(page, "Close")

    await choose(page, {"plan.txt": b"cancelled", "fixed.txt": b"cancelled"})
    await page.get_by_role("dialog").wait_for()
    await page.keyboard.press("Escape")
    await uploads_end(page, "0 items uploaded, 2 cancelled")
    await press(page, "Close")

    await choose(page, {"plan.txt": b"replaced"})
    await answer(page, "plan.txt is already there", "Replace")
    await choose(page, {"fixed.txt": b"beside"})
    await page.get_by_text("You cannot replace it.").wait_for()
    await answer(page, "fixed.txt is already there", "Keep both")
    local = write_tree(
        scratch, {"one/a/b.txt": "b", "two/c.txt": "", "two/empty/": None, "d.txt": "d"}
    )
    await page.locator("#choose-folder").set_input_files(local / "one")
    await drop(page, local / "two", local / "d.txt")
    await uploads_end(page, "6 items uploaded")
    assert within(site, "team/docs/") == {
        f"{MARKUP}.txt": b"new",
        "plan.txt": b"replaced",
        "fixed.txt": b"fixed",
        "fixed (2).txt": b"beside",
        "one/a/b.txt": b"b",
        "two/c.txt": b"",
        "two/empty/": None,
        "d.txt": b"d",
    }
    assert site.gateway.record(action="upload", path="/team/docs/d.txt")["user"] == "ana"

    await choose(page, {".env": b""})
    await uploads_end(page, "7 items uploaded")
    assert await page.get_by_text("does not list").count() == (site.kind == "nginx-dav")


async def test_progress_cancel_failure_and_retry(site, visit):
    page, content = await visit("ana", "/team/docs/"), bytes(1024**2)
    session = await page.context.new_cdp_session(page)

    async def network(rate):
        conditions = {
            "offline": False,
            "latency": 0,
            "downloadThroughput": -1,
            "uploadThroughput": rate,
        }
        await session.send("Network.emulateNetworkConditions", conditions)

    await network(8192)
    await choose(page, {"large.bin": content})
    await page.get_by_text("KiB of 1.0 MiB").wait_for()
    await press(page, "team", "link")
    await shows(page, *TOP)
    await press(page, "Cancel large.bin")
    await uploads_end(page, "0 items uploaded, 1 cancelled")
    await network(-1)
    eventually(lambda: any(r["reason"] == "client_gone" for r in site.gateway.records()))
    assert "team/docs/large.bin" not in site.files()

    lock = site.client("root").lock("/team/docs/", "infinity")
    await press(page, "Retry large.bin")
    await uploads_end(page, "0 items uploaded, 1 failed")
    told = await page.inner_text("#uploads li")
    assert "locked" in told
    assert site.gateway.record(request_id=re.search("id (\\w+)", told)[1])["status"] == 423
    site.client("root").unlock("/team/docs/", lock)
    await press(page, "Retry large.bin")
    await uploads_end(page, "1 item uploaded")
    assert site.files()["team/docs/large.bin"] == content


async def test_new_folder_rename_copy_move_delete_and_restore(site, visit):
    page = await visit("ana", "/team/")
    await press(page, "New folder")
    for name, told in (
        ("docs", "already there"),
        ("a/b", "slash"),
        ("..", "cannot be a name"),
        ("é" * 128, "too long"),
    ):
        await page.get_by_label("Name", exact=True).fill(name)
        await press(page, "Create")
        await expect(page.get_by_role("alert")).to_contain_text(told)
    await page.get_by_label("Name", exact=True).fill("zoo é")
    await press(page, "Create")
    await page.get_by_text("Created zoo é.").wait_for()

    for name, taken in (("plan.txt", "media"), ("media", "plan.txt")):
        await act_on(page, name, "Rename")
        await page.get_by_label("Name", exact=True).fill(taken)
        await press(page, "Rename")
        await expect(page.get_by_role("alert")).to_contain_text("already there")
        await press(page, "Cancel")

    await act_on(page, MARKUP, "Rename")
    await page.get_by_label("Name", exact=True).fill("odd")
    await press(page, "Rename")
    await shows(page, "docs", "inbox", "media", "odd", "zoo é", "budget.txt", "plan.txt")

    await page.get_by_label("Select budget.txt").click()
    await page.get_by_label("Select plan.txt").click(modifiers=["Shift"])
    await press(page, "Copy")
    await answer(page, "Copy 2 items", "docs")
    await expect(page.locator("dialog .trail")).to_contain_text("docs")
    await answer(page, "Copy 2 items", "Copy here")
    await answer(page, "plan.txt is already there", "Keep both")
    await page.get_by_text("Copied 2 items.").wait_for()
    await page.get_by_label("Select odd").check()
    await press(page, "Move")
    await answer(page, "Move 3 items", "zoo é")
    await answer(page, "Move 3 items", "Move here")
    await shows(page, "docs", "inbox", "media", "zoo é")
    assert set(within(site, "team/docs/")) == {
        "fixed.txt",
        "plan.txt",
        "plan (2).txt",
        "budget.txt",
    }
    assert set(within(site, "team/zoo é/")) == {"plan.txt", "budget.txt", f"odd/{MARKUP}.txt"}

    for name in ("media", "zoo é"):
        await page.get_by_label(f"Select {name}").check()
    await press(page, "Delete")
    await answer(page, "Delete 2 items?", "Delete")
    await shows(page, "docs", "inbox")
    await press(page, "Deleted files", "link")
    await press(page, "Restore zoo é")
    await page.get_by_text("Restored zoo é.").wait_for()
    assert (within(site, "team/media"), site.files()["team/zoo é/plan.txt"]) == ({}, b"the plan")


async def test_a_files_page_renames_and_deletes_it_even_in_an_unlistable_folder(site, visit):
    write_tree(site.root, {"team/docs/index.html": "<p>a site"})
    page = await visit("ana", f"{FILES}/team/docs/")
    on_apache = site.kind == "apache-dav"
    await press(page, "Look for index.html" if on_apache else "index.html", "link")
    await press(page, "Rename")
    await page.get_by_label("Name", exact=True).fill("site.html")
    await press(page, "Rename")
    await expect(page.locator("h1")).to_have_text("site.html")
    await press(page, "Delete")
    await answer(page, "Delete site.html?", "Delete")
    await shows(page, "fixed.txt", "plan.txt")


async def test_a_redirect_is_not_followed_and_a_refresh_is_of_what_is_shown(site, visit):
    page = await visit("ana", "/team/docs/")
    elsewhere = {"Location": "/team/budget.txt"}
    await page.route("**/docs/plan.txt", lambda route: route.fulfill(status=307, headers=elsewhere))
    await act_on(page, "plan.txt", "Rename")
    for name, told in (("fixed.txt", "already there"), ("free.txt", "redirect")):
        await page.get_by_label("Name", exact=True).fill(name)
        await press(page, "Rename")
        await expect(page.get_by_role("alert")).to_contain_text(told)
    await press(page, "Cancel")
    await page.route(f"**{FILES}/team/docs/", lambda route: route.abort(), times=1)
    await act_on(page, "plan.txt", "Delete")
    await answer(page, "Delete plan.txt?", "Delete")
    await expect(page.get_by_role("alert")).to_contain_text(["redirect", "could not be listed"])
    assert "team/budget.txt" in site.files()

    # The address that a step back leaves, if the user calls off its reload.
    await page.evaluate("history.replaceState(null, '', '?view=share')")
    await choose(page, {"new.txt": b""})
    await shows(page, "fixed.txt", "new.txt", "plan.txt")
    assert await page.get_by_text("could not be listed").count() == 0


async def test_by_keyboard_alone_and_after_a_logout_in_another_tab(site, visit):
    page = await visit("ana", "/team/docs/")

    async def tab_to(label):
        focused = "document.activeElement.ariaLabel ?? document.activeElement.textContent"
        for _ in range(40):
            if await page.evaluate(focused) == label:
                return await page.keyboard.press("Enter")
            await page.keyboard.press("Tab")
        raise AssertionError(f"Tab never reaches {label}")

    await tab_to("More for plan.txt")
    await tab_to("Rename")
    await expect(page.get_by_label("Name", exact=True)).to_be_focused()
    await page.keyboard.type("idea\n")
    await shows(page, "fixed.txt", "idea.txt")

    other = await page.context.new_page()
    await other.goto(f"{FILES}/")
    await press(other, "Log out", "link")
    await press(other, "Log out")
    await other.get_by_text("You have been logged out.").wait_for()
    site.relay.clear()
    await tab_to("More for idea.txt")
    await tab_to("Delete")
    await page.get_by_role("dialog", name="Delete idea.txt?").wait_for()
    await tab_to("Delete")
    await expect(page.get_by_role("alert").first).to_contain_text("no longer logged in")
    assert site.relay.requests == []


async def test_a_drop_page_confirms_each_file_and_shows_nobody_elses(site, visit, scratch):
    page = await visit("ana", f"{FILES}/team/inbox/?view=share")
    link = await make_link(page, "Upload only")
    await expect(page.locator("td[data-label=May]")).to_have_text("Upload only")
    guest = await visit(None, link)
    await guest.get_by_text("Send files").wait_for()
    await choose(guest, {"theirs.txt": b"mine", "cv.txt": b"cv"})
    await drop(guest, write_tree(scratch / "photos", {"a.txt": "a"}))
    await uploads_end(guest, "3 items uploaded")
    told = " ".join(await guest.locator("#uploads li").all_inner_texts())
    assert (told.count("Received"), told.count("Received as")) == (3, 2)
    arrived = {
        re.sub(r"\(.+\)", "(time)", n): data for n, data in within(site, "team/inbox/").items()
    }
    assert arrived == {
        "theirs.txt": b"canary",
        "photos/canary.txt": b"canary",
        "theirs (time).txt": b"mine",
        "photos (time)/a.txt": b"a",
        "cv.txt": b"cv",
    }
    await guest.reload()
    await expect(guest.locator("#entries .name")).to_have_count(3)
    second = await visit(None, link)
    await second.get_by_text("Send files").wait_for()
    assert not re.search("theirs|cv.txt|photos|canary", await second.content())

    await second.clock.set_fixed_time("2030-01-31T09:14:07Z")
    same = [write_tree(scratch / f"{n}", {"cv.txt": "", "photos/a.txt": ""}) for n in range(3)]
    for folder in same:
        await drop(second, folder / "cv.txt", folder / "photos")
    await uploads_end(second, "6 items uploaded")
    assert sum("2030-01-31" in name for name in within(site, "team/inbox/")) == 6

    write_tree(site.root, {"team/inbox/index.html": ""})
    assert (await second.reload()).status == 200
    await second.get_by_text("Send files").wait_for()

    await press(second, "Close this link", "link")
    await press(second, "Close this link")
    await second.get_by_text("The link is closed").wait_for()
    assert await second.context.cookies() == []


async def test_an_upload_shows_though_an_older_listing_was_still_on_its_way(site, visit):
    page, fetched, release = await visit("ana", "/team/docs/"), asyncio.Event(), asyncio.Event()

    async def hold(route):
        listing = await route.fetch()
        fetched.set()
        await release.wait()
        await route.fulfill(response=listing)

    await page.route(f"**{FILES}/team/docs/", hold)
    await choose(page, {"first.txt": b"1"})
    await fetched.wait()
    await choose(page, {"second.txt": b"2"})
    await expect(page.locator("#uploads [data-state=done]")).to_have_count(2)
    release.set()
    await shows(page, "first.txt", "fixed.txt", "plan.txt", "second.txt")


async def test_a_drop_arrives_though_the_rows_under_it_were_just_replaced(site, visit, scratch):
    page = await visit("ana", "/team/docs/")

    async def upload_another():
        await choose(page, {"first.txt": b"1"})
        await shows(page, "first.txt", "fixed.txt", "plan.txt")

    await drop(page, write_tree(scratch, {"d.txt": "d"}) / "d.txt", meanwhile=upload_another)
    await uploads_end(page, "2 items uploaded")
    assert site.files()["team/docs/d.txt"] == b"d"
