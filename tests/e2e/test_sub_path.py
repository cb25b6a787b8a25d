"""The manual's two nginx recipes, with TLS, a real OpenID provider, rclone and Chromium."""

import re
import subprocess
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.deploy.nginx import REPOSITORY, Front
from tests.identity.oidc.provider import running_provider
from tests.support.browser import open_page
from tests.support.client import lock_token
from tests.support.processes import HOST
from tests.support.programs import require
from tests.support.site import run_site
from tests.support.trees import write_tree

POLICY = "version: 1\nrules:\n  - {path: /team, who: [ana, olga], allow: [read, write]}\n"
FILES = {"team/plan é.txt": "the plan", "team/out/a.txt": "shared", "files/other.txt": "closed"}
RECIPES = re.findall(
    r"```nginx\n(.*?)```", (REPOSITORY / "docs/reference/publishing.md").read_text(), re.S
)


@pytest.fixture(scope="module")
def provider(module_scratch):
    with running_provider(module_scratch) as url:
        yield url


@pytest.fixture(scope="module", params=["passed-on", "stripped"])
def published(request, module_scratch, provider):
    folder, stripped = module_scratch / request.param, request.param == "stripped"
    folder.mkdir()
    (folder / "secret").write_text("the client's secret, of some length")
    oidc = {"issuer": provider, "client_id": "files", "client_secret_file": folder / "secret"}
    settings = {"base_path": "/files", "base_path_stripped": stripped, "trusted_proxies": HOST}
    settings["auth"] = {"oidc": oidc | {"name_claim": "preferred_username"}}
    with ExitStack() as stack:
        site = stack.enter_context(run_site(folder, "nginx-dav", FILES, POLICY, **settings))
        front = Front(folder / "front", site.gateway.port, site.gateway.port)
        front.use_locations(RECIPES[stripped])
        stack.enter_context(front)
        login = {"Authorization": site.client("ana").headers["Authorization"]}
        yield SimpleNamespace(site=site, url=f"{front.url}/files", ana=front.client(login))


def test_webdav(published):
    ana, site = published.ana, published.site
    for top in ("/files", "/files/"):
        assert sorted(ana.propfind(top).hrefs) == ["/files/", "/files/team/"]
    assert ana.get("/files").headers["Location"].endswith("/files/")
    assert ana.get("/files/team").headers["Location"] == "/files/team/"
    assert ana.get("/files/files/other.txt").status == 404
    odd = "/files/team/a%20%23%3F%25%3B%2B%C3%A9.txt"
    assert ana.put(odd, "odd").headers["Location"] == odd
    assert "a #?%;+é.txt" in ana.propfind("/files/team/").names
    lock = ana.lock(odd)
    assert f"<D:href>{odd}</D:href>" in lock.text
    moved = ana.move(odd, "/files/team/b.txt", {"If": f"<{ana.url}{odd}> ({lock_token(lock)})"})
    assert moved.status == 201
    assert site.gateway.record(moved)["path"] == "/team/a #?%;+é.txt"
    assert ana.move("/files/team/b.txt", "/team/c.txt").status == 403
    assert site.files()["team/b.txt"] == b"odd"
    assert ana.get("/files/.davgate/api/none").json()["status"] == 404


def test_rclone(published, scratch):
    local, rclone = write_tree(scratch / "local", {"a b/é.txt": "x"}), require("rclone")
    options = ["--config=", "--no-check-certificate", f"--webdav-url={published.url}"]
    options.append(f"--header=Authorization: {published.ana.headers['Authorization']}")
    subprocess.run([rclone, *options, "copy", local, ":webdav:team/up"], check=True)
    subprocess.run([rclone, *options, "check", "--download", local, ":webdav:team/up"], check=True)
    assert published.site.files()["team/up/a b/é.txt"] == b"x"


async def test_login_console_link_and_logout_in_a_browser(published):
    url, front = published.url, published.ana.url
    async with open_page(ignore_https_errors=True) as page:
        asked = []
        page.context.on("response", lambda response: asked.append(response))
        await page.goto(f"{url}/team/")
        await page.get_by_role("button", name="7f3a").click()
        await page.get_by_role("link", name="plan é.txt").wait_for()
        assert page.url == f"{url}/team/"
        cookies = {(c["name"], c["path"]) for c in await page.context.cookies(f"{url}/")}
        assert cookies == {(f"__Secure-davgate_{name}", "/files") for name in ("login", "session")}

        await page.goto(f"{url}/.davgate/")
        await page.get_by_role("link", name="Share a link").click()
        await page.get_by_label("File or folder").fill("/team/out")
        await page.get_by_role("button", name="Make link").click()
        link = await page.locator("#secret").inner_text()
        assert link.startswith(f"{url}/.davgate/link#")
        links = await page.eval_on_selector_all("a[href]", "all => all.map(a => a.href)")
        assert all(each.startswith(f"{url}/") for each in links)

        await page.get_by_role("link", name="Log out").click()
        await page.get_by_role("button", name="Log out").click()
        await page.get_by_text("You have been logged out.").wait_for()
        assert "session" not in str(await page.context.cookies())
        await page.goto(link)
        await page.get_by_role("link", name="a.txt", exact=True).click()
        await page.get_by_text("shared", exact=True).wait_for()
        assert page.url == f"{url}/.davgate/files/team/out/a.txt"
    ours = [each for each in asked if each.url.startswith(front) and "favicon" not in each.url]
    assert [each.url for each in ours if each.status >= 400 or not each.url.startswith(url)] == []


def test_a_login_never_ends_outside_the_sub_path(published):
    for asked, given in (("/files/team/", "/files/team/"), ("/other-app/", "/files/")):
        reply = published.ana.get(f"/files/.davgate/login?with=password&next={asked}")
        assert reply.headers["Location"] == given


def test_a_link_from_the_command(published):
    for address in (published.ana.url, f"{published.url}/"):
        options = ("--user", "ana", "--link", "--path", "/team", "--url", address)
        made = published.site.gateway.cli("key", "create", *options)
        assert f"{published.url}/.davgate/link#dgk_" in made.stdout, made.stderr
