"""The console's flows from end to end, in Chromium."""

import os
import shlex
import subprocess
from urllib.parse import quote, urlencode

import pytest
import pytest_asyncio

from gateway.console.pages import PAGES
from tests.console.office import FILES, POLICY, ROOT, USERS, Api
from tests.support.browser import login
from tests.support.programs import require
from tests.support.site import run_site

pytestmark = pytest.mark.asyncio(loop_scope="module")

# It has no slash or colon, so it can name a file, a user and a group.
MARKUP = "\"'><img src=x class=injected onerror=alert(1)>{{7}}&amp;"
# It tries each way to the API, and notes what came of it.
UPLOAD = """<!doctype html><p>shown</p><iframe src="/.davgate/api/me"></iframe>
<form method="post" action="/.davgate/keys"><button name="do" value="key">Go</button></form>
<script>
const call = (method, route, body) => fetch("/.davgate/api/" + route,
  {method, body, headers: {"Content-Type": "application/json"}})
  .then(r => r.status, () => "blocked");
Promise.all([call("GET", "me"), call("POST", "keys", "{}")]).then(r => document.title = r);
</script>"""


@pytest.fixture(scope="module")
def shared_site(module_scratch):
    files = FILES | {f"projects/{MARKUP}/{MARKUP}.txt": "odd", "public/page.html": UPLOAD}
    subject = "'" + MARKUP.replace("'", "''") + "'"
    policy = POLICY.replace("admins: [root]", f"admins: [root, {subject}]")
    policy = policy.replace("groups:\n", f"groups:\n  {subject}: [{subject}]\n")
    mounts = [{"path": "/"}, {"path": "/trusted", "backend": "/public/", "sandbox": False}]
    users = (*USERS, MARKUP)
    with run_site(module_scratch, "apache-dav", files, policy, mounts=mounts, users=users) as site:
        yield site


@pytest_asyncio.fixture(loop_scope="module")
async def visit(browser, site):
    """Opens the console for one person. A script error, or a breach of its CSP, fails the test."""
    pages, faults = [], []

    def note(message):
        if "Content Security Policy" in message.text and ROOT in message.page.url:
            faults.append(message.text)

    async def visit(user, target=f"{ROOT}/", **context):
        credentials = user and login(user)
        page = await browser.new_page(
            base_url=site.gateway.url, http_credentials=credentials, **context
        )
        pages.append(page)
        page.set_default_timeout(60_000)
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", note)
        await page.goto(target)
        return page

    yield visit
    for page in pages:
        await page.close()
    assert faults == []


async def click(page, role, name):
    """Follow a link or send a form, and wait for the next page."""
    async with page.expect_navigation():
        await page.get_by_role(role, name=name).first.click()


async def test_an_admin_grants_a_folder_and_the_users_propfind_changes(site, visit):
    cy = site.client("cy")
    assert cy.propfind("/").names == {"inbox", "public"}
    page = await visit("root")
    await click(page, "link", "Rules")
    await page.get_by_label("Path", exact=True).fill("/projects/launch")
    await page.get_by_label("Who", exact=True).fill("cy")
    await click(page, "button", "Preview")
    assert (await page.inner_text("#preview tbody")).split()[:3] == ["cy", "gains", "read"]
    assert cy.propfind("/").names == {"inbox", "public"}

    await click(page, "button", "Save rule")
    assert cy.propfind("/").names == {"inbox", "public", "projects"}
    assert cy.propfind("/projects/launch/").names == {"plan.txt", "press"}

    await click(page, "link", "View as")
    await page.get_by_label("User", exact=True).fill("cy")
    await page.keyboard.press("Enter")
    await page.wait_for_url("**/browse?user=cy*")
    await click(page, "link", "projects")
    assert await page.locator("#entries tr:not(.greyed) th a").all_inner_texts() == ["launch"]
    await click(page, "link", "canary-closed")
    assert "deny all on /projects/canary-hr" in await page.inner_text("#rulings")

    await click(page, "link", "Rules")
    await click(page, "link", "Remove")
    assert (await page.inner_text("#preview tbody")).split()[:3] == ["cy", "loses", "read"]
    await click(page, "button", "Remove rule")
    assert cy.propfind("/").names == {"inbox", "public"}


async def test_a_manager_shares_and_marks_a_folder_without_scripts(site, visit):
    cy, release = site.client("cy"), "/projects/launch/press/release.txt"
    page = await visit("ben", java_script_enabled=False)
    await click(page, "link", "Manage")
    await page.get_by_label("Folder").fill("/projects/launch/press")
    await click(page, "button", "Open")
    await page.get_by_label("Name").fill("cy")
    await click(page, "button", "Grant")
    assert "cy" in await page.locator("#holders tbody th").all_inner_texts()
    assert cy.get(release).text == "news"
    await click(page, "button", "Remove")
    assert cy.get(release).status == 404

    for mark, status in [("public", 200), ("unset", 401)]:
        await page.get_by_label("Set to").select_option(mark)
        await click(page, "button", "Set visibility")
        assert await page.inner_text("#mark") == mark
        assert site.client().get(release).status == status


async def test_a_user_makes_a_key_and_rclone_logs_in_with_it(site, visit, scratch):
    def run(command):
        program, *arguments = shlex.split(command)
        env = {"HOME": str(scratch), "PATH": os.defpath, "RCLONE_LOW_LEVEL_RETRIES": "1"}
        return subprocess.run(
            [require(program), *arguments], env=env, capture_output=True, text=True
        )

    page = await visit("ben", permissions=["clipboard-read", "clipboard-write"])
    await click(page, "link", "Keys")
    await page.get_by_label("Name").first.fill("laptop")
    await page.get_by_label("Only within").fill("/projects/launch")
    await click(page, "button", "Make key")
    secret, command = await page.inner_text("#secret"), await page.inner_text("#rclone")
    await page.get_by_role("button", name="Copy").first.click()
    await page.get_by_role("button", name="Copied").wait_for()
    assert await page.evaluate("navigator.clipboard.readText()") == secret

    assert run(command).returncode == 0
    assert run("rclone lsf davgate:").stdout == "projects/\n"
    assert run("rclone cat davgate:projects/launch/plan.txt").stdout == "the plan"

    await page.reload()
    assert secret not in await page.content()
    assert await page.get_by_role("button", name="Revoke").count() == 1
    await click(page, "button", "Revoke laptop")
    assert "401" in run("rclone lsf davgate:").stderr


async def test_a_share_link_opens_and_stops_at_revocation(site, visit):
    page = await visit("ben")
    async with page.expect_navigation():
        await page.get_by_role("row", name="/projects/launch").get_by_text("Share a link").click()
    await click(page, "button", "Make link")
    link = await page.inner_text("#secret")

    guest = await visit(None, link)
    await guest.get_by_role("link", name="plan.txt", exact=True).click()
    assert await guest.inner_text("pre") == "the plan"
    for elsewhere in ("/projects/roadmap.txt", f"{ROOT}/api/me"):
        assert (await guest.request.get(elsewhere)).status == 401

    await click(page, "button", "Revoke")
    assert (await guest.request.get("/projects/launch/plan.txt")).status == 401
    await guest.goto(link)
    await guest.get_by_text("This link does not open").wait_for()


async def test_markup_in_names_stays_text_and_fits_a_phone(site, visit):
    folder, client = f"/projects/{MARKUP}", site.client(MARKUP, {"User-Agent": MARKUP})
    api = Api(client)
    rule = api.make(
        "rules", {"path": folder, "who": [MARKUP, f"group:{MARKUP}", "cy"], "allow": "all"}
    )
    api.make("keys", {"label": MARKUP, "paths": folder, "link": True})
    refused = site.gateway.record(client.request("BREW", quote(folder)))
    query = urlencode({"user": MARKUP, "path": folder, "groups": MARKUP})
    targets = [f"{name}?{query}" for name in PAGES]
    targets += [f"refusals?q={refused['request_id']}", f"rules?remove={rule['id']}", "none"]
    targets += [f"who-can?{urlencode({'path': MARKUP})}", f"rules?{urlencode({'q': MARKUP})}"]

    page = await visit(MARKUP, viewport={"width": 360, "height": 740})

    async def check():
        shown = await page.inner_text("body")
        assert MARKUP in shown, page.url
        assert await page.locator("img, .injected").count() == 0, page.url
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360, page.url
        return shown

    for target in targets:
        assert (await page.goto(f"{ROOT}/{target}")).status < 500
        await check()
    await page.goto(f"{ROOT}/browse?{query}")
    assert f"{MARKUP}.txt" in await check()

    await page.goto(f"{ROOT}/keys")
    await click(page, "button", "Make key")
    await check()
    assert f"user={MARKUP}" in shlex.split(await page.inner_text("#rclone"))
    await page.goto(f"{ROOT}/rules")
    await page.get_by_label("Path", exact=True).fill(f"/{MARKUP}")
    await page.get_by_label("Who", exact=True).fill(f"{MARKUP}2")
    await click(page, "button", "Preview")
    await check()
    await click(page, "button", "Save rule")
    assert api.get("rules")["rules"][-1]["rule"]["path"] == f"/{MARKUP}"


async def test_an_uploaded_page_cannot_call_the_api(site, visit):
    page = await visit("root")  # The browser now sends the password by itself.
    before = site.gateway.record(site.client().request("OPTIONS", "/"))

    await page.goto("/public/page.html")
    await page.get_by_role("button", name="Go").click()
    assert (await page.inner_text("p"), await page.title()) == ("shown", "")

    # With the mount's sandbox off the script runs, on our own origin.
    await page.goto("/trusted/page.html")
    await page.wait_for_function("document.title")
    assert await page.title() == "403,403"

    site.gateway.record(site.client().request("OPTIONS", "/"))
    records = site.gateway.records()
    calls = [r for r in records[records.index(before) :] if r["path"].startswith(f"{ROOT}/api")]
    assert {call["reason"] for call in calls} == {"foreign_origin"}
    assert Api(site.client("root")).get("keys") == {"keys": []}
