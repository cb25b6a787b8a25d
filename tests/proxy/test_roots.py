"""A caller with a root, under a sub-path: what they send, what they see, and what is stored."""

import json
from contextlib import ExitStack
from urllib.parse import urlencode, urlsplit

import pytest

from tests.support.backends import serve
from tests.support.client import XML, Client, lock_token
from tests.support.gateway import Gateway
from tests.support.peers import Relay
from tests.support.processes import eventually
from tests.support.site import Site
from tests.support.trees import write_tree

POLICY = """
version: 1
admins: [root]
groups: {customers: [acme, globex, gone]}
roots:
  - {who: group:customers, path: "/tenants/{user}"}
  - {who: idle, path: /tenants/acme}
rules:
  - {path: "/tenants/{user}", who: group:customers, allow: all}
  - {path: /, who: ana, allow: [read, write]}
  - {path: /docs, who: acme, allow: [read, write]}
"""
FILES = {
    "tenants/acme/docs/plan.txt": "acme's",
    "tenants/globex/docs/plan.txt": "globex's",
    "docs/plan.txt": "ours",
}
USERS = ("acme", "globex", "gone", "idle", "ana", "root")
PAGE_LOAD = {"Accept": "text/html", "User-Agent": "Mozilla/5.0"}
PATCH = (
    '<propertyupdate xmlns="DAV:"><set><prop><c xmlns="urn:x">1</c></prop></set></propertyupdate>'
)


class Rooted(Client):
    def request(self, *arguments, **options):
        reply = super().request(*arguments, **options)
        assert b"tenants" not in reply.whole, reply
        return reply

    def api(self, method, route, body=None):
        headers = {"Content-Type": "application/json"}
        reply = self.request(method, f"/files/.davgate/api/{route}", headers, json.dumps(body))
        return reply.json() if reply.body else None


# Apache keeps its own locks and properties; on nginx they are the gateway's.
@pytest.fixture(scope="module", params=["apache-dav", "nginx-dav"])
def shared_site(request, module_scratch):
    folder, kind = module_scratch / request.param, request.param
    root, other = (
        write_tree(folder / "files", FILES),
        write_tree(folder / "other/files", {"o": "o"}),
    )
    with ExitStack() as stack:
        url = stack.enter_context(serve(kind, root))
        relay = stack.enter_context(Relay(url))
        mounts = [
            {"path": "/", "backend": relay.url},
            {
                "path": "/tenants/acme/mnt/x",
                "backend": stack.enter_context(serve("nginx-dav", other)),
            },
        ]
        gateway = Gateway(
            folder / "gateway", POLICY, users=USERS, mounts=mounts, base_path="/files"
        )
        yield Site(kind, root, Client(url), relay, stack.enter_context(gateway), FILES)


@pytest.fixture
def acme(site):
    return Rooted(site.gateway.url, site.client("acme").headers)


def hrefs(reply):
    return [href.text for href in reply.xml().iter("{DAV:}href") if href.text.startswith("/")]


def test_one_url_is_each_callers_own_file(site, acme):
    reply = acme.get("/files/docs/plan.txt")
    assert (reply.text, reply.headers["Cache-Control"]) == ("acme's", "private, no-store")
    assert site.relay.received("GET")[-1].target == "/tenants/acme/docs/plan.txt"
    assert site.gateway.record(reply)["path"] == "/tenants/acme/docs/plan.txt"
    assert site.client("globex").get("/files/docs/plan.txt").text == "globex's"
    ours = site.client("ana").get("/files/docs/plan.txt")
    assert (ours.text, ours.headers["Cache-Control"]) == ("ours", "private, no-store")


def test_a_root_grants_nothing(site):
    reply = site.client("idle").get("/files/docs/plan.txt")
    assert (reply.status, site.gateway.record(reply)["reason"]) == (404, "no_rule")


def test_listings_and_redirects(acme):
    for target in ("/files", "/files/"):
        listing = acme.propfind(target)
        assert sorted(listing.hrefs) == ["/files/", "/files/docs/", "/files/mnt/"]
        assert "acme" not in listing.text
    assert acme.propfind("/files/mnt/").hrefs == ["/files/mnt/", "/files/mnt/x/"]
    assert sorted(acme.propfind("/files/mnt/x/").hrefs) == ["/files/mnt/x/", "/files/mnt/x/o"]
    for folder in ("/files", "/files/docs", "/files/mnt"):
        assert acme.get(folder).headers["Location"] == f"{folder}/"
    top = acme.get("/files/")
    assert (top.names, ".." in top.text, "acme" in top.text) == ({"docs", "mnt"}, False, False)
    assert "Index of /docs/" in acme.get("/files/docs/").text
    assert 'href="/files/"' in acme.get("/files/none", PAGE_LOAD).text


def test_writes_land_in_the_root(site, acme):
    made = acme.put("/files/a.txt", "a")
    assert (made.status, made.headers["Location"]) == (201, "/files/a.txt")
    moved = acme.move("/files/a.txt", "/files/docs/b.txt")
    assert site.gateway.record(moved)["destination"] == "/tenants/acme/docs/b.txt"
    assert acme.copy("/files/mnt/x/o", "/files/o").status == 201
    assert acme.request("PROPPATCH", "/files/o", XML, PATCH).hrefs == ["/files/o"]
    assert acme.propfind("/files/.access.json", 0).hrefs == ["/files/.access.json"]
    new = site.files().keys() - site.reset().files().keys()
    assert {name for name in new if ".DAV" not in name} == {
        "tenants/acme/docs/b.txt",
        "tenants/acme/o",
    }


def test_no_way_leads_out(site, acme):
    for destination in ("/docs/x", "/files/../docs/x", "/files/%2e%2e/x", "/files/.davgate/x"):
        assert acme.copy("/files/docs/plan.txt", destination).status in (400, 403), destination
    for target in (
        "/docs/plan.txt",
        "/filesdocs",
        "/files/..%2Fglobex/",
        "/files/..\\globex\\docs",
    ):
        assert acme.get(target).status in (400, 404), target
    assert site.relay.writes == []


def test_the_root_itself_stays(site):
    globex = site.client("globex")
    for top in ("/files", "/files/"):
        assert globex.delete(top).status == 403
        assert globex.move("/files/docs", top).status == 403
        assert globex.move(top, "/files/docs/x").status == 403
        assert globex.mkcol(top).status == 405
        assert globex.put(top, "x").status in (400, 405, 409)
    assert site.files()["tenants/globex/docs/plan.txt"] == b"globex's"


def test_locks_are_named_from_the_root(site, acme):
    target = "/files/docs/plan.txt"
    lock = acme.lock(target)
    assert set(hrefs(lock)) <= {target}
    assert set(hrefs(acme.propfind(target, 0))) == {target}
    assert hrefs(acme.put(target, "x")) == [target]
    assert hrefs(site.client("ana").put("/files/tenants/acme/docs/plan.txt", "x")) == [
        "/files/tenants/acme/docs/plan.txt"
    ]
    for tag, status in (("/docs/plan.txt", 412), (site.gateway.url + target, 204)):
        assert acme.put(target, "new", {"If": f"<{tag}> ({lock_token(lock)})"}).status == status
    assert acme.unlock(target, lock).status == 204


def test_a_lock_above_the_root_is_shown_as_on_the_root(site):
    admin = site.client("root")
    globex = Rooted(site.gateway.url, site.client("globex").headers)
    lock = admin.lock("/files/tenants/", "infinity")
    refused = globex.put("/files/docs/plan.txt", "x")
    assert (refused.status, hrefs(refused)) == (423, ["/files/"])
    assert "activelock" in globex.propfind("/files/docs/").text
    assert admin.unlock("/files/tenants/", lock).status == 204


def test_the_console_speaks_from_the_root_and_stores_full_paths(site, acme):
    admin = site.client("root")
    assert [place["path"] for place in acme.api("GET", "me")["reach"]] == ["/"]
    assert acme.api("GET", "explain?path=/docs/plan.txt")["path"] == "/docs/plan.txt"
    assert acme.api("GET", "who-can?path=/docs")["path"] == "/docs"
    assert acme.api("GET", "openapi.json")["servers"] == [{"url": "/files/.davgate/api"}]
    assert "contains . or .." in acme.api("POST", "rules", {"path": "/../x"})["error"]

    key = acme.api("POST", "keys", {"paths": "/docs"})
    rule = acme.api("POST", "rules", {"path": "/docs", "who": "globex", "allow": "read"})
    assert (key["paths"], rule["rule"]["path"]) == (["/docs"], "/docs")
    assert [each["text"] for each in acme.api("GET", "rules")["rules"]] == [rule["text"]]
    stored = admin.get("/files/.davgate/api/keys?user=acme").json()["keys"]
    assert [each["paths"] for each in stored if each["id"] == key["id"]] == [["/tenants/acme/docs"]]
    [stored] = admin.get("/files/.davgate/api/rules").json()["rules"]
    assert stored["rule"]["path"] == "/tenants/acme/docs"
    by_key = Rooted(acme.url, {"Authorization": f"Bearer {key['secret']}"})
    assert by_key.propfind("/files/").names == {"docs"}

    for page in ("", "keys", "connect", "sharing", "sharing?path=/docs"):
        assert acme.get(f"/files/.davgate/{page}").status == 200
    assert f"{acme.url}/files/<" in acme.get("/files/.davgate/connect").text
    assert acme.api("DELETE", f"rules/{rule['id']}") is None


def open_link(site, user, path, cookie=None):
    """Where the link leads, and the browser's cookie afterwards."""
    body = json.dumps({"paths": path, "link": True, "allow": ["read", "write"]})
    json_type = {"Content-Type": "application/json"}
    made = site.client(user).request("POST", "/files/.davgate/api/keys", json_type, body).json()
    url = urlsplit(made["url"])
    headers = {"Origin": site.gateway.url, "Cookie": cookie}
    opened = site.client().request(
        "POST", f"{url.path}/open", headers, urlencode({"secret": url.fragment})
    )
    assert "; Path=/files;" in opened.headers["Set-Cookie"]
    return opened.headers["Location"], opened.headers["Set-Cookie"].partition(";")[0]


def test_links_are_not_taken_for_each_other_nor_for_the_holders_own_files(site):
    cookie, places = None, {}
    for user in ("acme", "globex", "ana"):
        places[user], cookie = open_link(site, user, "/docs", cookie)
    browser = {"Cookie": cookie, "Origin": site.gateway.url}
    holder = Rooted(site.gateway.url, browser)
    for user, text in (("acme", "acme's"), ("globex", "globex's"), ("ana", "ours")):
        assert user not in places[user]
        assert holder.get(places[user]).headers["Location"] == f"{places[user]}/"
        assert holder.get(f"{places[user]}/").names == {"plan.txt"}
        assert holder.get(f"{places[user]}/plan.txt").text == text
    assert holder.copy(f"{places['acme']}/plan.txt", f"{places['globex']}/x").status == 403
    assert holder.copy(f"{places['acme']}/plan.txt", f"{places['acme']}/x").status == 201
    assert site.client("ana").get(f"{places['acme']}/plan.txt").status == 403

    assert site.client("globex", browser).put("/files/docs/own.txt", "x").status == 201
    assert [name for name in site.files() if "own" in name] == ["tenants/globex/docs/own.txt"]


def test_a_link_opens_its_makers_root_only_under_its_own_address(site):
    place, cookie = open_link(site, "globex", "/")
    holder = site.client(headers={"Cookie": cookie, "Origin": site.gateway.url})
    assert [holder.delete(url).status for url in (place, "/files/tenants/globex/")] == [403, 401]
    assert site.relay.writes == []
    link = f"/files/.davgate/api/keys/{place.split('/')[-2]}"
    assert site.client("globex").delete(link).status == 204
    ended = holder.get(place)
    assert ended.status == 403
    assert site.gateway.record(ended)["detail"] == "no such key"


def test_explain_says_how_a_path_looks_from_the_root(site):
    words = "Their root is /tenants/acme, and they see this path as /docs."
    assert words in site.gateway.cli("policy", "explain", "acme", "/tenants/acme/docs").stdout
    page = site.client("root").get("/files/.davgate/explain?user=acme&path=/docs")
    assert "this is outside it" in page.text


def test_the_command_makes_no_key_outside_the_root(site):
    made = site.gateway.cli("key", "create", "--user", "acme", "--link", "--path", "/docs")
    assert (made.returncode, made.stdout) == (2, "")
    assert "such as /tenants/acme/docs" in made.stderr


def test_an_ended_account_is_logged_with_its_full_paths(site):
    place, cookie = open_link(site, "gone", "/")
    assert site.gateway.cli("user", "expire", "gone", "now").returncode == 0
    eventually(lambda: site.client("gone").get("/files/a").status == 401, "the expiry")
    by_link = site.client(headers={"Cookie": cookie}).get(f"{place}a", PAGE_LOAD)
    assert (by_link.status, "gone" in by_link.text) == (403, False)
    for reply in (site.client("gone").delete("/files/a"), by_link):
        record = site.gateway.record(reply)
        assert (record["user"], record["path"]) == ("gone", "/tenants/gone/a")
        assert record["reason"] == "account_expired"


def test_outside_the_sub_path(site):
    reply = site.client("ana").propfind("/docs/")
    assert reply.status == 404
    assert "set base_path_stripped" in site.gateway.record(reply)["detail"]
    assert "1" in site.client().request("OPTIONS", "/").headers["DAV"]
    assert site.client("root").get("/.davgate/").status == 404
