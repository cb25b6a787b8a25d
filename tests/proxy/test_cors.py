"""Web apps on other origins: what they can do with their own credentials, and never without."""

import json
import os
from types import SimpleNamespace
from urllib.parse import urlencode

import pytest
from pydantic import ValidationError

from gateway.config.cors import CorsSettings
from tests.support.browser import open_page
from tests.support.client import LOCK_BODY
from tests.support.gateway import password
from tests.support.peers import Scripted, response
from tests.support.processes import HOST
from tests.support.site import run_site

POLICY = "version: 1\nrules:\n  - {path: /, who: ana, allow: [read, write]}\n"
FILES = {"vault.kdbx": "old", "big.bin": "x" * 300_000}
EXTENSION, STRANGER = "moz-extension://0b1c-77aa", "https://evil.example"
FETCH = """async ([url, options]) => {
  try {
    const answer = await fetch(url, options);
    const headers = Object.fromEntries(answer.headers);
    return {status: answer.status, headers, text: await answer.text()};
  } catch { return null; }
}"""


@pytest.fixture(scope="module")
def origins():
    with Scripted() as app, Scripted() as other:
        for server in (app, other):
            server.on("GET", "/", response(200, "<p>An app", {"Content-Type": "text/html"}))
        yield SimpleNamespace(app=app.url, other=other.url)


@pytest.fixture(scope="module")
def shared_site(module_scratch, origins):
    settings = {
        "cors": {"origins": [origins.app, "moz-extension://*"]},
        "mounts": [{"path": "/", "methods": {"POST": "modify"}}],
        "auth": {"proxy": {"user_header": "Remote-User"}, "same_users": ["htpasswd", "proxy"]},
    }
    with run_site(
        module_scratch, "nginx-dav", FILES, POLICY, trusted_proxies=HOST, **settings
    ) as site:
        yield site


def new_key(site, **fields):
    json_type = {"Content-Type": "application/json"}
    reply = site.client("ana").request("POST", "/.davgate/api/keys", json_type, json.dumps(fields))
    return reply.json()


async def test_in_a_browser(site, origins):
    url, login = site.gateway.url, {"Authorization": site.client("ana").headers["Authorization"]}
    bearer = {"Authorization": f"Bearer {new_key(site)['secret']}"}
    os.utime(site.root / "vault.kdbx", (1e9, 1e9))  # old enough for a browser to trust its copy
    async with open_page() as page:

        async def fetch(method, path, headers=None, **options):
            options |= {"method": method, "headers": headers or {}}
            return await page.evaluate(FETCH, [url + path, options])

        # The browser now holds a cookie that could write, and a remembered password.
        await page.goto(new_key(site, link=True, paths="/", allow=["read", "write"])["url"])
        await page.get_by_role("link", name="vault.kdbx", exact=True).wait_for()
        await page.goto(url.replace("//", f"//ana:{password('ana')}@") + "/.davgate/")

        await page.goto(origins.app)
        tag = (await fetch("GET", "/vault.kdbx", login))["headers"]["etag"]
        stale = await fetch("PUT", "/vault.kdbx", login | {"If-Match": '"x"'}, body="lost")
        saved = await fetch("PUT", "/vault.kdbx", login | {"If-Match": tag}, body="new")
        assert (stale["status"], saved["status"]) == (412, 204)
        assert (await fetch("PUT", "/.tmp", bearer, body="newer"))["status"] == 201
        destination = {"Destination": f"{url}/vault.kdbx", "Overwrite": "T"}
        assert (await fetch("MOVE", "/.tmp", bearer | destination))["status"] == 204
        assert "vault.kdbx" in (await fetch("PROPFIND", "/", bearer | {"Depth": "1"}))["text"]
        assert len((await fetch("GET", "/big.bin", bearer))["text"]) == 300_000
        assert "2" in (await fetch("OPTIONS", "/", bearer))["headers"]["dav"]
        lock = await fetch("LOCK", "/big.bin", bearer, body=LOCK_BODY.decode())
        token = {"Lock-Token": lock["headers"]["lock-token"]}
        assert (await fetch("UNLOCK", "/big.bin", bearer | token))["status"] == 204
        assert (await fetch("GET", "/vault.kdbx"))["status"] == 401

        site.relay.clear()
        for method in ("GET", "PUT", "DELETE"):
            assert await fetch(method, "/vault.kdbx", credentials="include") is None
        await fetch("POST", "/vault.kdbx", credentials="include", mode="no-cors", body="x")
        for path in ("/.davgate/", "/.davgate/api/me"):
            assert await fetch("GET", path, bearer) is None
        await page.goto(origins.other)
        for method in ("GET", "PUT"):
            assert await fetch(method, "/vault.kdbx", bearer) is None
    assert site.relay.writes == site.relay.received("POST") == []
    assert site.files()["vault.kdbx"] == b"newer"
    site.gateway.record(detail=f"the origin {origins.other} is not in cors.origins")


def test_a_preflight_tells_nothing_of_a_path_and_reaches_no_backend(site):
    asked = {"Access-Control-Request-Method": "PUT", "Access-Control-Request-Headers": "if, depth"}
    one, other = (
        site.client().request("OPTIONS", path, asked | {"Origin": EXTENSION})
        for path in ("/vault.kdbx", "/none/at/all")
    )
    assert one.anonymised == other.anonymised
    assert (one.status, one.headers["Access-Control-Allow-Origin"]) == (204, EXTENSION)
    assert one.headers["Access-Control-Allow-Headers"] == "if, depth"
    assert one.headers["Access-Control-Allow-Credentials"] is None
    assert site.relay.requests == []


def test_a_listed_site_can_read_why_its_request_is_malformed(site):
    reply = site.client("ana").request("MOVE", "/vault.kdbx", {"Origin": EXTENSION})
    assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (400, EXTENSION)


def test_every_answer_varies_by_origin(site):
    for origin in (None, STRANGER, "null"):
        reply = site.client("ana").get("/vault.kdbx", {"Origin": origin})
        assert (reply.status, reply.headers["Vary"]) == (200, "Origin")
        assert reply.headers["Access-Control-Allow-Origin"] is None


def test_an_extension_that_is_sent_cookies_gains_nothing_by_them(site):
    secret = new_key(site, link=True, paths="/", allow=["read", "write"])["secret"]
    own = {"Origin": site.gateway.url}
    opened = site.client().request(
        "POST", "/.davgate/link/open", own, urlencode({"secret": secret})
    )
    browser = site.client(headers={"Cookie": opened.headers["Set-Cookie"].partition(";")[0]})
    assert browser.get("/vault.kdbx", {"Origin": EXTENSION}).status == 401
    assert browser.put("/a", "x", {"Origin": EXTENSION}).status == 401
    for bearer, status in (("Bearer wrong", 401), ("Bearer ", 403)):
        assert (
            browser.put("/a", "x", {"Origin": STRANGER, "Authorization": bearer}).status == status
        )
    assert site.relay.writes == []
    assert browser.put("/a", "x", own).status == 201


def test_a_front_proxys_session_is_lent_to_no_other_origin(site):
    vouched = site.client(headers={"Remote-User": "ana", "Cookie": "sso=1"})
    for origin in (EXTENSION, STRANGER):
        for sent in (None, "Bearer made-up"):
            assert vouched.put("/a", "x", {"Origin": origin, "Authorization": sent}).status == 403
    assert vouched.get("/vault.kdbx", {"Origin": EXTENSION}).status == 403
    assert site.relay.writes == []
    by_token = {"Origin": EXTENSION, "Authorization": "Bearer for-the-proxy", "Cookie": None}
    assert vouched.put("/a", "x", by_token).status == 201


def test_only_a_bearer_token_writes_from_any_origin_and_never_to_the_api(site):
    bearer = {"Authorization": f"Bearer {new_key(site)['secret']}"}
    assert site.client("ana").put("/a", "x", {"Origin": STRANGER}).status == 403
    assert site.client(headers=bearer).put("/a", "x", {"Origin": STRANGER}).status == 201
    for origin, method in ((STRANGER, "POST"), (EXTENSION, "POST"), (EXTENSION, "GET")):
        headers = bearer | {"Origin": origin, "Content-Type": "application/json"}
        reply = site.client().request(method, "/.davgate/api/keys", headers, "{}")
        assert (reply.status, reply.headers["Access-Control-Allow-Origin"]) == (403, None)


@pytest.mark.parametrize(
    ("listed", "admitted", "refused"),
    [
        ("HTTPS://Vault.Example:443/", "https://vault.example", "http://vault.example"),
        ("https://vault.example", "https://vault.example", "https://vault.example.evil.example"),
        ("https://vault.example", "https://vault.example", "https://vault.example:8443"),
        ("https://*.example.com", "https://a.b.example.com", "https://evilexample.com"),
        ("https://*.example.com", "https://a.example.com", "https://example.com"),
        ("http://localhost:*", "http://localhost:5173", "http://localhost.evil.example"),
        ("http://[::1]:*", "http://[::1]:80", "http://[::2]:80"),
        ("https://bücher.example", "https://xn--bcher-kva.example", "https://bucher.example"),
        ("moz-extension://*", EXTENSION, "chrome-extension://abc"),
        ("moz-extension://*", EXTENSION, "moz-extension://a\nSet-Cookie: b"),
        ("app://obsidian.md", "app://obsidian.md", "null"),
    ],
)
def test_what_an_origin_admits(listed, admitted, refused):
    cors = CorsSettings(origins=listed)
    assert (cors.admits(admitted), cors.admits(refused)) == (True, False)


@pytest.mark.parametrize(
    "written",
    ["*", "https://*", "null", "vault.example", "https://a.example/app", "https://a*.example", []],
)
def test_what_is_no_origin(written):
    with pytest.raises(ValidationError):
        CorsSettings(origins=written)
