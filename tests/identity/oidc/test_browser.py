"""Logging in at a real OpenID provider, and share links, in Chromium and beside it."""

import json
from http.cookies import SimpleCookie
from types import SimpleNamespace
from urllib.parse import quote, urlsplit

import pytest

from tests.identity.oidc.provider import running_provider
from tests.support.browser import open_page
from tests.support.peers import Scripted, response
from tests.support.processes import HOST, eventually
from tests.support.site import run_site

FILES = {"team/plan é.txt": "the plan", "team/out/a.txt": "shared", "other/b.txt": "b"}
POLICY = """
version: 1
rules:
  - {path: /team, who: ['group:staff', ana], allow: [read, write]}
"""
CLIENT_SECRET = "the client's secret, of some length"
PAGE_LOAD = {"Accept": "text/html,*/*", "User-Agent": "Mozilla/5.0"}
PLAN = "/team/plan%20%C3%A9.txt"


@pytest.fixture(scope="module")
def provider(module_scratch):
    with running_provider(module_scratch) as url:
        yield url


@pytest.fixture(scope="module")
def site(module_scratch, provider):
    oidc = {"issuer": provider, "client_id": "files", "client_secret_env": "CLIENT_SECRET"}
    oidc |= {"name_claim": "preferred_username", "groups_claim": "groups"}
    settings = {"auth": {"oidc": oidc}, "env": {"CLIENT_SECRET": CLIENT_SECRET}}
    with run_site(
        module_scratch, "nginx-dav", FILES, POLICY, trusted_proxies=[HOST], **settings
    ) as site:
        yield site


@pytest.fixture
def elsewhere():
    """Another origin of the same site, to which the browser adds our cookies."""
    with Scripted() as server:
        server.on("GET", "/", response(200, "<p>Elsewhere", {"Content-Type": "text/html"}))
        yield server


def logs(site):
    site.gateway.record(site.client().request("OPTIONS", "/"))
    return site.gateway.stdout + site.gateway.stderr + str(site.gateway.records())


def new_link(site, *options):
    made = site.gateway.cli("key", "create", "--user", "ana", "--link", *options, "--json")
    assert made.returncode == 0, made.stderr
    return SimpleNamespace(**json.loads(made.stdout))


async def test_log_in_write_and_log_out(site, provider, elsewhere):
    url = site.gateway.url
    async with open_page() as page:
        visited = []
        page.on("request", lambda request: visited.append(request.url))
        await page.goto(url + PLAN)
        assert page.url.startswith(provider)
        await page.get_by_role("button", name="7f3a").click()
        await page.wait_for_url(url + PLAN)
        assert await page.inner_text("body") == "the plan"
        assert site.gateway.record(user="olga", path="/team/plan é.txt")["groups"] == ["staff"]
        [cookie] = [c for c in await page.context.cookies() if c["name"] == "davgate_session"]
        assert (cookie["httpOnly"], cookie["sameSite"]) == (True, "Lax")

        site.relay.clear()
        await page.goto(elsewhere.url)
        await page.evaluate(
            "url => fetch(url, {method: 'POST', mode: 'no-cors', credentials: 'include'})",
            f"{url}/.davgate/logout",
        )
        assert site.gateway.record(method="POST")["reason"] == "foreign_origin"
        copy = site.client(headers={"Cookie": f"davgate_session={cookie['value']}"})
        for origin in (None, "null", elsewhere.url, f"{url}.other.example"):
            assert copy.put("/team/new.txt", "no", {"Origin": origin}).status == 403
        assert site.relay.writes == []
        assert copy.put("/team/new.txt", "yes", {"Origin": url}).status == 201
        assert "Cookie" not in site.relay.writes[0].headers

        await page.goto(f"{url}/.davgate/logout")
        await page.get_by_role("button", name="Log out").click()
        await page.get_by_text("You have been logged out").wait_for()
        assert copy.get(PLAN).status == 401

        callback = next(each for each in visited if each.startswith(f"{url}/.davgate/callback"))
        assert (await page.goto(callback)).status == 403, "a code is good for one login"
        await page.get_by_role("link", name="Try again").click()
        await page.get_by_role("button", name="Deny").click()
        await page.get_by_text("The login failed").wait_for()
    code = callback.partition("code=")[2].partition("&")[0]
    assert not any(secret in logs(site) for secret in (code, cookie["value"], CLIENT_SECRET))


@pytest.mark.parametrize(
    ("method", "headers"),
    [
        ("PROPFIND", PAGE_LOAD | {"Depth": 0}),
        ("HEAD", PAGE_LOAD),
        ("PUT", PAGE_LOAD | {"Content-Length": 0}),
        ("GET", {"Accept": "*/*", "User-Agent": "Mozilla/5.0 (Linux) mirall/3.0"}),
        ("GET", PAGE_LOAD | {"User-Agent": "gvfs/1.50"}),
        ("GET", PAGE_LOAD | {"User-Agent": "Mozilla/4.0 (compatible; ms-office; MSOffice 16)"}),
        ("GET", PAGE_LOAD | {"Translate": "f"}),
        ("GET", PAGE_LOAD | {"Authorization": "Basic YW5hOndyb25n"}),
    ],
)
def test_only_a_page_load_with_no_login_is_redirected(site, method, headers):
    reply = site.client().request(method, PLAN, headers)
    assert (reply.status, reply.headers["Location"]) == (401, None)
    assert reply.headers["WWW-Authenticate"] == 'Basic realm="davgate", charset="UTF-8"'


@pytest.mark.parametrize(
    ("asked", "given"),
    [
        ("/team/?sort=name", "/team/?sort=name"),
        (PLAN, PLAN),
        ("//other.example/", "/"),
        ("/\\other.example", "/"),
        ("/\t/other.example", "/"),
        ("https://other.example/", "/"),
        ("javascript:alert(1)", "/"),
        ("/a\r\nSet-Cookie: a=b", "/"),
    ],
)
def test_a_login_ends_on_this_site(site, asked, given):
    reply = site.client("ana").get(f"/.davgate/login?with=password&next={quote(asked, safe='')}")
    assert (reply.status, reply.headers["Location"]) == (303, given)


def test_over_https_cookies_are_secure_and_bound_to_the_host(site):
    front = {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "files.example"}
    reply = site.client().get("/.davgate/login", front)
    [cookie] = SimpleCookie(reply.headers["Set-Cookie"]).values()
    assert (cookie.key, cookie["secure"]) == ("__Host-davgate_login", True)
    assert "redirect_uri=https://files.example/.davgate/callback" in reply.headers["Location"]


async def test_a_share_link_opens_leaves_no_trace_and_stops(site, elsewhere):
    page_with_a_link = f'<a href="{elsewhere.url}/">Away</a>'
    assert site.client("ana").put("/team/out/page.html", page_with_a_link).status == 201
    link, url = new_link(site, "--path", "/team/out"), site.gateway.url
    async with open_page() as page:
        await page.goto(link.link)
        await page.wait_for_url(f"{url}/.davgate/files/team/out")
        await page.get_by_role("link", name="a.txt", exact=True).click()
        assert await page.inner_text("pre") == "shared"
        assert site.gateway.record(path="/team/out/a.txt", status=200)["key"] == link.id

        await page.goto(f"{url}/team/out/page.html")
        await page.get_by_role("link", name="Away").click()
        await page.get_by_text("Elsewhere").wait_for()
        assert link.secret not in str([r.headers.get("Referer") for r in elsewhere.requests])
        history = await (await page.context.new_cdp_session(page)).send("Page.getNavigationHistory")
        assert link.secret not in str([entry["url"] for entry in history["entries"]])
        assert (await page.request.get(url + PLAN)).status == 401
        put = await page.request.put(f"{url}/team/out/b.txt", data="b", headers={"Origin": url})
        assert put.status == 403

        await page.goto(link.link.replace("#", "%23"))  # as some mail programs pass it on
        await page.wait_for_url(f"{url}/.davgate/files/team/out")

        site.gateway.cli("key", "revoke", link.id)
        eventually(
            lambda: (
                site.client().get(PLAN, {"Authorization": f"Bearer {link.secret}"}).status == 401
            )
        )
        assert (await page.request.get(f"{url}/team/out/a.txt")).status == 401
        await page.goto(link.link)
        await page.get_by_text("wrong, expired or revoked").wait_for()
    assert link.secret[-48:] not in logs(site) + str(site.relay.requests)


def test_a_link_is_opened_only_from_our_own_page(site):
    link, url = new_link(site, "--path", "/team/out", "--path", "/team/<b>"), site.gateway.url
    assert urlsplit(link.link).fragment == link.secret

    form = f"secret={quote(link.link)}"

    def post(origin, body=form):
        return site.client().request("POST", "/.davgate/link/open", {"Origin": origin}, body)

    for reply in (post(None), post("https://other.example"), post(url, "secret=dgk_")):
        assert (reply.status, reply.headers["Set-Cookie"]) == (403, None)
    assert post(url, "x" * 9000).status == 400
    reply = post(url)
    assert "/team/&lt;b&gt;" in reply.text
    assert "HttpOnly" in reply.headers["Set-Cookie"]


async def test_someone_without_a_password_makes_a_key_in_the_console(site):
    async with open_page() as page:
        await page.goto(f"{site.gateway.url}/.davgate/keys")
        await page.get_by_role("button", name="7f3a").click()
        await page.get_by_role("button", name="Make key").click()
        secret = await page.inner_text("#secret")
        assert site.client().get(PLAN, {"Authorization": f"Bearer {secret}"}).text == "the plan"
        # The session's cookie alone is not enough for a write.
        assert (
            await page.request.post(f"{site.gateway.url}/.davgate/api/keys", data={})
        ).status == 403
        await page.get_by_role("link", name="Log out").click()
        await page.get_by_role("button", name="Log out").wait_for()
