"""The login form, logging out, changing a password, and opening links; on two replicas."""

from contextlib import ExitStack
from types import SimpleNamespace
from urllib.parse import quote

import bcrypt
import pytest

from tests.console.office import Api
from tests.identity.ldap.slapd import Slapd, person
from tests.support.backends import serve
from tests.support.client import basic
from tests.support.file_page import BROWSER, FILES, holding, logged_in, post, rows, texts
from tests.support.gateway import Gateway, password
from tests.support.other_backends import LOGIN
from tests.support.peers import Relay
from tests.support.processes import eventually
from tests.support.redis import redis_server
from tests.support.site import run_site
from tests.support.trees import write_tree

FOLDER_HASH = bcrypt.hashpw(b"sesame", bcrypt.gensalt(4)).decode()
POLICY = f"""
version: 1
rules:
  - {{path: /, who: authenticated, allow: [read, write]}}
  - {{path: /closed, who: everyone, allow: read, when: {{password: "{FOLDER_HASH}"}}}}
"""
TREE = {"team/plan.txt": "the plan", "team/out/a.txt": "a", "closed/b.txt": "b", "raw/c.txt": "c"}
USERS = ("ana", "ben", "cy", "dan", "eve", "fay")
LOGIN_URL, LOGOUT, CHANGE, OPEN = (
    f"/.davgate/{n}" for n in ("login", "logout", "password", "link/open")
)
PLAN = "/team/plan.txt"


@pytest.fixture(scope="module")
def site(module_scratch, redis):
    with ExitStack() as stack:
        slapd = stack.enter_context(Slapd(module_scratch, [person("Zoë", "zoë", "süß €")]))
        url = stack.enter_context(serve("nginx-dav", write_tree(module_scratch / "files", TREE)))
        relay = stack.enter_context(Relay(url))
        mounts = [
            {"path": "/", "backend": relay.url, "browser_view": "files"},
            {"path": "/raw", "backend": f"{relay.url}/raw/"},
        ]
        auth = {"ldap": slapd.settings(), "throttle": {"per_account": 3}}
        auth["htpasswd"] = module_scratch / "one" / "users.htpasswd"
        settings = {"mounts": mounts, "redis": redis.url, "users": USERS}
        one, two = (
            stack.enter_context(Gateway(module_scratch / name, POLICY, auth=dict(auth), **settings))
            for name in ("one", "two")
        )
        yield SimpleNamespace(one=one, two=two, relay=relay, redis=redis, file=auth["htpasswd"])


def at(gateway, browser):
    """The same browser at another replica, or someone with a copy of its cookie."""
    return gateway.client(headers={"Cookie": browser.headers["Cookie"]})


def test_a_browser_gets_the_form_and_a_webdav_client_its_challenge(site):
    nobody = site.one.client()
    for target in (PLAN, f"{FILES}/team/?sort=size", "/.davgate/keys"):
        reply = nobody.get(target, BROWSER)
        assert reply.headers["Location"] == f"{LOGIN_URL}?with=form&next={quote(target)}"
        form = nobody.get(reply.headers["Location"], BROWSER)
        assert texts(form, "label") == ["User name", "Password"]
        assert f'action="{LOGIN_URL}?next={quote(target)}"' in form.text
    for reply in (
        nobody.get(PLAN),
        nobody.get(f"{FILES}/team/"),
        nobody.propfind("/", 0, BROWSER),
        nobody.get("/raw/", BROWSER),
        nobody.get(f"{LOGIN_URL}?with=password", BROWSER),
    ):
        assert (reply.status, reply.headers["WWW-Authenticate"][:5]) == (401, "Basic")


@pytest.mark.parametrize(("user", "typed"), [("ana", password("ana")), ("zoë", "süß €")])
def test_a_session_holds_on_every_replica_until_its_logout(site, user, typed):
    site.relay.clear()
    browser = logged_in(site.one, user, typed)
    copy = at(site.two, browser)
    assert site.two.record(reply := copy.get(PLAN))["user"] == user
    assert (reply.text, reply.headers["Vary"]) == ("the plan", "Cookie")
    assert copy.put("/team/new.txt", "x").status == 403  # it has no Origin
    assert browser.put("/team/new.txt", "x").status in (201, 204)

    assert site.one.record(reply := post(browser, LOGOUT))["user"] == user
    assert holding(browser, reply).headers["Cookie"] is None
    assert (reply := copy.get(PLAN)).status == 401
    assert reply.headers["WWW-Authenticate"] is None
    secrets = (typed, basic(user, typed)[6:], browser.headers["Cookie"][-40:])
    seen = str(site.relay.requests) + str(site.one.records()) + site.one.stderr
    assert not any(secret in seen for secret in secrets)


def test_a_wrong_login_is_told_counted_and_gives_no_cookie(site):
    nobody = site.one.client(headers=BROWSER)
    key = Api(site.one.client("ana")).make("keys", {})["secret"]
    for user, typed in (
        ("ana", ""),
        ("", ""),
        ("ana", key),
        ("a:b", "x"),
        ('"><b>', "x"),
        ("guest", "x"),
    ):
        reply = post(nobody, LOGIN_URL, user=user, password=typed)
        assert (reply.status, reply.headers["Set-Cookie"], texts(reply, "b")) == (403, None, [])
        assert reply.headers["X-Request-Id"] in texts(reply, "[role=alert]")[0]
        assert site.one.record(reply)["reason"] == "bad_credentials"
    guesses = ("a", "b", "c", password("ben"))
    assert [post(nobody, LOGIN_URL, user="ben", password=each).status for each in guesses] == [
        403,
        403,
        403,
        429,
    ]
    for origin in (None, "null", "https://other.example"):
        reply = post(nobody, LOGIN_URL, {"Origin": origin}, user="ana", password=password("ana"))
        assert (reply.status, reply.headers["Set-Cookie"]) == (403, None)


def test_a_login_ends_here_and_replaces_the_one_before(site):
    first = logged_in(site.one, "ana")
    reply = post(first, f"{LOGIN_URL}?next=//other.example/", user=" cy ", password=password("cy"))
    assert reply.headers["Location"] == "/"
    assert {"HttpOnly", "SameSite=Lax"} <= set(reply.headers["Set-Cookie"].split("; "))
    assert site.one.record(holding(first, reply).get(PLAN))["user"] == "cy"
    assert at(site.one, first).get(PLAN).status == 401


def test_a_folder_password_can_be_typed_into_the_form(site):
    guest = logged_in(site.one, "guest", "sesame")
    assert list(rows(guest.get(f"{FILES}/closed/"))) == ["b.txt"]
    assert "with=form" in guest.get(PLAN).headers["Location"]


def test_a_disabled_account_ends_the_session_and_is_told_so(site):
    browser = logged_in(site.one, "dan")
    site.one.cli("user", "disable", "dan")
    eventually(lambda: browser.get(PLAN).status == 302)
    assert "disabled" in post(browser, LOGIN_URL, user="dan", password=password("dan")).text


def test_changing_a_password(site):
    here, elsewhere = (logged_in(site.one, "eve") for _ in range(2))
    old, new, before = password("eve"), "ein größeres", site.file.read_text()
    for current, first, again, told in (
        ("wrong", new, new, "current password is wrong"),
        (old, new, "other one", "differ"),
        (old, "short", "short", "8 characters"),
        (old, "x" * 73, "x" * 73, "72 bytes"),
    ):
        reply = post(here, CHANGE, current=current, new=first, again=again)
        assert told in texts(reply, "[role=alert]")[0]
    assert site.file.read_text() == before

    reply = post(here, CHANGE, current=old, new=new, again=new)
    record = site.one.record(reply)
    assert (record["action"], record["change"]) == ("user_passwd", {"account": "eve"})
    for gateway in (site.two, site.one):
        assert at(gateway, holding(here, reply)).get(PLAN).text == "the plan"
    assert "session has ended" in site.one.record(here.get(PLAN))["detail"]
    assert site.one.client().get(PLAN, {"Authorization": basic("eve", new)}).status == 200
    assert site.one.client("eve").get(PLAN).status == 401
    for gateway in (site.one, site.two):
        eventually(lambda gateway=gateway: at(gateway, elsewhere).get(PLAN).status == 401)
    assert len(set(before.splitlines()) - set(site.file.read_text().splitlines())) == 1


def test_a_password_is_changed_only_where_it_can_be(site):
    def is_offered(browser):
        offered = "Password" in texts(browser.get(f"{FILES}/"), "header a")
        assert browser.get(CHANGE).status == (200 if offered else 403)
        return offered

    fay, key = logged_in(site.one, "fay"), Api(site.one.client("fay")).make("keys", {})["secret"]
    assert is_offered(fay)
    assert not is_offered(logged_in(site.one, "zoë", "süß €"))
    assert not is_offered(site.one.client(headers={"Authorization": f"Bearer {key}"}))
    site.file.chmod(0o400)
    assert not is_offered(fay)
    assert post(fay, CHANGE, current=password("fay"), new="x" * 9, again="x" * 9).status == 403
    site.file.chmod(0o600)


def test_a_session_logs_in_to_a_backend_with_its_own_accounts(scratch):
    mounts, auth = [{"path": "/", "pass_login": True}], {"password_change": False}
    with run_site(
        scratch, "apache-digest", TREE, POLICY, mounts=mounts, auth=auth, users=()
    ) as site:
        site.gateway.cli("user", "add", LOGIN[0], stdin=LOGIN[1])
        eventually(lambda: site.client().get(PLAN, {"Authorization": basic(*LOGIN)}).status == 200)
        browser = logged_in(site.gateway, *LOGIN)
        assert "plan.txt" in rows(browser.get(f"{FILES}/team/"))
        assert browser.get(CHANGE).status == 403


def test_without_the_store_no_session_counts_and_no_logout_pretends(scratch, site):
    with (
        redis_server(scratch) as redis,
        Gateway(scratch / "gateway", backend=site.relay.url, redis=redis.url) as gateway,
    ):
        browser = logged_in(gateway, "ana")
        redis.stop()
        reply = browser.get(PLAN)
        assert (reply.status, texts(reply, "a")) == (503, ["Log in with the browser's prompt"])
        assert "WWW-Authenticate" in browser.get(f"{LOGIN_URL}?with=password").headers
        assert browser.get(PLAN, {"Authorization": basic("ana", password("ana"))}).status == 200
        assert texts(post(browser, LOGOUT), "h1") == ["The logout is incomplete"]
        reply = post(gateway.client(), LOGIN_URL, user="ana", password=password("ana"))
        assert (reply.status, texts(reply, "a")) == (503, ["Use the browser's prompt"])
        assert gateway.client("ana").get(PLAN).status == 200


def new_link(site, **fields):
    return Api(site.one.client("ana")).make("keys", {"link": True, "paths": "/team/out", **fields})


def test_a_links_password_cannot_be_skipped(site):
    link, nobody = new_link(site, password="größer"), site.two.client(headers=BROWSER)
    secret, shared = link["secret"], "/team/out/a.txt"
    assert link["has_password"]
    for headers in (
        {"Authorization": f"Bearer {secret}"},
        {"Authorization": basic(link["id"], secret)},
        {"Cookie": f"davgate_links={secret}"},
    ):
        assert site.two.client().get(shared, headers).status == 401
    for typed, status in ((None, 200), ("wrong", 403)):
        reply = post(nobody, OPEN, secret=secret, **({"password": typed} if typed else {}))
        assert (reply.status, reply.headers["Set-Cookie"]) == (status, None)
        assert texts(reply, "label") == ["Password"]

    reply = post(nobody, OPEN, secret=secret, password="gro\u0308ßer", view="files")
    holder = holding(nobody, reply)
    page = holder.get(reply.headers["Location"])
    assert (rows(page), texts(page, ".trail a")) == ({"a.txt": {"download"}}, [])
    assert "ana" not in page.text.split("<body")[1].replace("manage", "")
    assert "größer" not in str(site.one.records() + site.two.records())
    assert site.one.cli("key", "revoke", link["url"]).returncode == 0
    eventually(lambda: at(site.two, holder).get(shared).status == 401)


def test_the_longest_password_opens_its_link(site):
    longest = "\N{KEY}" * 512
    secret = new_link(site, password=longest)["secret"]
    assert post(site.one.client(), OPEN, secret=secret, password=longest).status == 303


def test_guessing_a_links_password_is_throttled(site):
    made = site.one.cli(
        *["key", "create", "--user", "ana", "--link", "--path", "/team", "--password"],
        stdin="right\n",
    )
    secret = made.stdout.split("secret:")[1].split()[0]
    guesses = (
        post(site.one.client(), OPEN, secret=secret, password=each)
        for each in ("a", "b", "c", "right")
    )
    assert [reply.status for reply in guesses] == [403, 403, 403, 429]
    assert "link+password" in site.one.cli("key", "list").stdout


@pytest.mark.parametrize(
    "fields", [{"password": ""}, {"password": "a\nb"}, {"password": "a", "link": False}]
)
def test_a_password_that_cannot_be_one_makes_no_link(site, fields):
    body = {"link": True, "paths": "/team", **fields}
    assert Api(site.one.client("ana")).call("POST", "keys", body).status == 400


@pytest.mark.parametrize("first", ["login", "link"])
def test_a_link_takes_nothing_from_someone_who_is_logged_in(site, first):
    link, browser = new_link(site), site.one.client(headers=BROWSER)
    steps = {
        "login": (LOGIN_URL, {"user": "cy", "password": password("cy")}),
        "link": (OPEN, {"secret": link["secret"], "view": "files"}),
    }
    for target, fields in (steps.pop(first), *steps.values()):
        browser = holding(browser, post(browser, target, **fields))
    assert "delete" in rows(browser.get(f"{FILES}/team/out/"))["a.txt"]
    page = browser.get(f"/.davgate/shared-files/{link['id']}/team/out/")
    assert rows(page) == {"a.txt": {"download"}}
    assert f'href="/.davgate/shared/{link["id"]}/team/out/a.txt?v=' in page.text
    assert browser.get(f"/.davgate/shared-files/{link['id']}{PLAN}").status == 404
