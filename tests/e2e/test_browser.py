"""A real Chromium: listings can be browsed, uploaded pages cannot act as their reader, and its
cache never answers in the gateway's place."""

import os

import pytest

from tests.console.office import Api
from tests.support.browser import open_page
from tests.support.gateway import OPEN_POLICY
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /pages/docs/secret.txt, who: ana, deny: all}
  - {path: /trusted/app.html, who: anonymous, allow: read}
"""
# It uses the reader's login to write a file.
SCRIPT = """<script>
try {
  const request = new XMLHttpRequest();
  request.open("PUT", "/pages/written.txt", false);
  request.send("by a script");
} catch (error) {}
</script>"""
FETCH = """async ([url, headers]) => {
  const answer = await fetch(url, {headers, credentials: "omit"});
  return [answer.status, await answer.text()];
}"""
UPLOADS = {
    "page.html": f"<!doctype html><p>shown</p>{SCRIPT}",
    "image.svg": f'<svg xmlns="http://www.w3.org/2000/svg"><text>shown</text>{SCRIPT}</svg>',
    "index/index.html": f"<!doctype html><p>shown</p>{SCRIPT}",
    "inlined/HEADER.html": f"<p>shown</p>{SCRIPT}",
}
FILES = {
    **{f"{folder}/{name}": text for folder in ("a", "b") for name, text in UPLOADS.items()},
    "a/docs/secret.txt": "secret",
    "b/app.html": "<!doctype html>",
    "a/old.txt": "first",
    "a/docs/<i>odd #1.txt": "odd",
}


@pytest.fixture(scope="module")
def site(module_scratch):
    mounts = [
        {"path": "/pages", "backend": "/a/"},
        {"path": "/trusted", "backend": "/b/", "sandbox": False},
    ]
    with run_site(module_scratch, "apache-dav", FILES, POLICY, mounts=mounts) as site:
        yield site


async def test_browsing_from_the_top_to_a_file(site):
    async with open_page("ana") as page:
        await page.goto(site.gateway.url)
        await page.get_by_role("link", name="pages").click()
        await page.get_by_role("link", name="docs").click()
        await page.wait_for_url("**/pages/docs/")
        assert "secret" not in await page.content()
        await page.get_by_role("link", name="<i>odd #1.txt").click()
        await page.wait_for_url("**/*.txt")
        assert await page.inner_text("body") == "odd"


async def test_uploads_cannot_script_against_the_gateway_unless_the_mount_allows_it(site):
    async with open_page("ana") as page:

        async def script_writes(path):
            site.relay.clear()
            await page.goto(site.gateway.url + path)
            assert "shown" in await page.content()
            return bool(site.relay.writes)

        for target in ("page.html", "image.svg", "index/", "inlined/"):
            assert not await script_writes(f"/pages/{target}"), target
            assert await script_writes(f"/trusted/{target}"), target


async def test_a_kept_copy_is_shown_only_while_it_is_current_and_allowed(site):
    file, ana = site.root / "a/old.txt", site.client("ana")
    os.utime(file, (1e9, 1e9))  # left to itself, a browser would trust its copy for years
    key = Api(ana).make("keys", {})
    bearer = {"Authorization": f"Bearer {key['secret']}"}
    async with open_page() as page:
        await page.goto(f"{site.gateway.url}/trusted/app.html")

        async def fetch(headers):
            return await page.evaluate(FETCH, ["/pages/old.txt", headers])

        site.relay.clear()
        for _ in range(3):  # the third follows a 304, whose headers replace the kept ones
            assert await fetch(bearer) == [200, "first"]
        assert len([each for each in site.relay.received("GET") if "old" in each.target]) == 3
        site.gateway.record(path="/pages/old.txt", status=304)
        assert (await fetch({}))[0] == 401

        assert await fetch(bearer) == [200, "first"]
        file.write_text("second")
        os.utime(file, (1.1e9, 1.1e9))
        assert await fetch(bearer) == [200, "second"]
        assert ana.request("DELETE", f"/.davgate/api/keys/{key['id']}").status < 300
        assert (await fetch(bearer))[0] == 401


async def test_the_next_user_of_a_browser_gets_their_own_file_of_that_name(scratch):
    policy = """
    version: 1
    roots: [{who: [ana, ben], path: "/home/{user}"}]
    rules:
      - {path: "/home/{user}", who: authenticated, allow: read}
      - {path: /app.html, who: anonymous, allow: read}
    """
    files = {"app.html": "<!doctype html>", "home/ana/a.txt": "ana", "home/ben/a.txt": "ben"}
    mounts = [{"path": "/", "sandbox": False}]
    with run_site(scratch, "nginx-dav", files, policy, mounts=mounts) as site:
        for name in files:
            os.utime(site.root / name, (1e9, 1e9))  # nginx now gives both files one ETag
        async with open_page() as page:
            await page.goto(f"{site.gateway.url}/app.html")
            for user in ("ana", "ben"):
                login = {"Authorization": site.client(user).headers["Authorization"]}
                assert await page.evaluate(FETCH, ["/a.txt", login]) == [200, user]


def test_a_304_leaves_a_kept_copy_in_the_sandbox_that_it_had(scratch):
    files = {"site/index.html": SCRIPT, "a.pdf": "%PDF-1.4"}
    with run_site(scratch, "python-http", files, OPEN_POLICY) as site:
        ana = site.client("ana")
        for path in ("/site/", "/site/index.html", "/a.pdf"):
            first = ana.get(path).headers
            again = ana.get(path, {"If-Modified-Since": first["Last-Modified"]})
            policy = again.headers["Content-Security-Policy"]
            assert (again.status, policy) == (304, first["Content-Security-Policy"]), path
