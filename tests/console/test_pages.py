"""The pages and the refusal page, as HTML over HTTP."""

import re

import pytest
from selectolax.lexbor import LexborHTMLParser

from gateway.console.pages import PAGES
from gateway.console.questions import PAGE_SIZE
from gateway.identity.access_keys import find_secret
from tests.console.office import BROWSER, FILES, POLICY, ROOT, Api, submit
from tests.support.site import run_site
from tests.support.trees import write_tree

ADMIN_PAGES = {"browse", "explain", "who-can", "rules", "locks", "refusals", "health"}


def select(reply, selector):
    return LexborHTMLParser(reply.text).css(selector)


def texts(reply, selector):
    return [" ".join(node.text().split()) for node in select(reply, selector)]


def shown_and_greyed(reply):
    assert reply.status == 200, reply
    return texts(reply, "#entries tr:not(.greyed) th a"), texts(reply, "#entries .greyed th a")


@pytest.mark.parametrize("name", PAGES)
def test_who_may_open_each_page_and_what_it_may_load(shared_site, name):
    replies = {
        user: shared_site.client(user).get(f"{ROOT}/{name}") for user in (None, "cy", "root")
    }
    assert [reply.status for reply in replies.values()] == [
        401,
        403 if name in ADMIN_PAGES else 200,
        200,
    ]
    page = replies["root"]
    policy = page.headers["Content-Security-Policy"]
    [script] = select(page, "script")
    assert f"script-src 'nonce-{script.attributes['nonce']}';" in policy
    assert policy.startswith("default-src 'none'")
    assert "frame-ancestors 'none'" in policy
    assert "unsafe" not in policy
    assert page.headers["Cache-Control"] == "private, no-store"
    assert not re.search(r'(href|src|action)="(?!/(?!/)|#)', page.text)
    labelled = {label.attributes["for"] for label in select(page, "label")}
    assert {
        each.id for each in select(page, "input:not([type=hidden]), select, textarea")
    } == labelled


def test_every_link_in_the_console_opens(site, api):
    api("ben").make("rules", {"path": "/projects/launch", "who": "cy", "allow": "read"})
    site.gateway.record(site.client("ben", {"User-Agent": "a b"}).get("/projects/canary-hr/"))
    root, seen, kinds = site.client("root"), set(), []
    pending = [f"{ROOT}/", f"{ROOT}/browse?user=ben&path=/projects"]
    while pending:
        url = pending.pop(0)
        kind = re.sub("=[^&]*", "", url)
        if url in seen or kinds.count(kind) >= 3:
            continue
        seen.add(url)
        kinds.append(kind)
        reply = root.get(url)
        assert reply.status == 200, reply
        links = [link.attributes["href"].partition("#")[0] for link in select(reply, "a")]
        pending += [link for link in links if link.startswith(ROOT)]
    assert {f"{ROOT}/rules?remove", f"{ROOT}/explain?user&path", f"{ROOT}/refusals?q"} <= set(kinds)
    assert any("user_agent" in kind for kind in kinds)


def test_view_as_greys_exactly_what_the_users_listing_lacks(site):
    for user, folder in [
        ("ana", "/"),
        ("ben", "/"),
        ("ben", "/projects/"),
        ("ben", "/projects/launch/"),
        ("cy", "/"),
    ]:
        shown, greyed = shown_and_greyed(
            site.client("root").get(f"{ROOT}/browse?user={user}&path={folder}")
        )
        assert set(shown) == site.client(user).propfind(folder).names
        assert {*shown, *greyed} == site.direct.propfind(folder).names
    inside = site.client("root").get(f"{ROOT}/browse?user=ben&path=/projects/canary-hr")
    assert shown_and_greyed(inside) == ([], ["canary-pay.txt"])
    assert texts(inside, "#entries td a") == ["canary-closed"]
    assert shown_and_greyed(site.client("root").get(f"{ROOT}/browse"))[0] == ["public"]
    supposed = site.client("root").get(f"{ROOT}/browse?user=ben&ip=10.0.0.1")
    assert "canary-archive" in shown_and_greyed(supposed)[0]


def test_a_folder_has_no_owner_and_a_sidecar_follows_its_file(scratch):
    policy = """
version: 1
admins: [root]
rules:
  - {path: /, who: ben, allow: [list, create]}
  - {path: /, who: owner, allow: delete}
  - {path: /secret, who: ben, deny: all}
"""
    with run_site(scratch, "apache-dav", {"secret": "", "._secret": ""}, policy) as site:
        for name in ("file", "folder"):
            assert site.client("ben").put(f"/{name}", "x").status == 201
        (site.root / "folder").unlink()  # behind the gateway's back, so the owner stays on record
        write_tree(site.root, {"folder/": None})
        root = Api(site.client("root"))
        assert "delete" in root.get("explain", user="ben", path="/file")["allow"]
        assert "delete" not in root.get("explain", user="ben", path="/folder")["allow"]
        rows = texts(root.client.get(f"{ROOT}/browse?user=ben"), "#entries tbody tr")
        assert [row.split()[0] for row in rows if "delete" in row] == ["file"]
        assert "._secret hidden create protected content" in rows


def test_view_as_pages_through_a_large_folder(site):
    names = [f"{number:04}" for number in range(PAGE_SIZE + 2)]
    write_tree(site.root, {f"public/many/{name}": "" for name in names})
    first = site.client("root").get(f"{ROOT}/browse?user=cy&path=/public/many")
    [next_page] = select(first, "#entries .actions a")
    second = site.client("root").get(next_page.attributes["href"])
    assert shown_and_greyed(first)[0] + shown_and_greyed(second)[0] == names


def test_view_as_joins_mounts_on_a_server_without_webdav(scratch):
    mounts = [
        {"path": "/projects", "backend": "/projects/"},
        {"path": "/x/y", "backend": "/public/"},
    ]
    with run_site(scratch, "python-http", FILES, POLICY, mounts=mounts) as site:

        def view(path):
            return shown_and_greyed(site.client("root").get(f"{ROOT}/browse?user=ben&path={path}"))

        assert view("/") == (["projects"], ["x"])
        assert view("/projects") == (["launch", "roadmap.txt"], ["canary-hr"])
        assert view("/x/y") == ([], ["hello.txt"])
        assert view("/none") == view("/projects/roadmap.txt") == ([], [])


def test_a_form_needs_our_own_origin(site, api):
    for origin in (None, "null", "https://other.example"):
        assert submit(site.client("ben"), "keys", {"Origin": origin}, do="key").status == 403
    assert api("ben").get("keys") == {"keys": []}
    assert submit(site.client("ben"), "keys", do="key").status == 200
    assert submit(site.client("ben"), "keys", do="other").status == 400
    assert submit(site.client("ben"), "connect", do="key").status == 405
    assert submit(site.client("ben"), "rules", do="save").status == 403


def test_the_keys_page_can_make_a_key_that_opens_the_access_file(site):
    ben = site.client("ben")
    offered = [
        each.attributes["value"] for each in select(ben.get(f"{ROOT}/keys"), "#key-allow option")
    ]
    page = submit(ben, "keys", do="key", allow=offered[-1])
    holder = site.client(headers={"Authorization": f"Bearer {find_secret(page.text)}"})
    assert holder.get("/projects/launch/.access.json").status == 200


def test_a_refused_form_says_why_and_keeps_what_was_typed(site, api):
    rule = {"path": "/a", "who": "cy", "effect": "allow", "permissions": "read"}
    for fault, words in [
        ({"permissions": "raed"}, "did you mean 'read'"),
        ({"more": "when: {"}, "must be YAML"),
        ({"more": "path: /"}, "must be YAML"),
        ({"more": "when: {ip: 10.1}"}, "10.1"),
        ({"effect": "path"}, "allow, deny or forbid"),
    ]:
        reply = submit(site.client("root"), "rules", do="preview", **rule | fault)
        assert reply.status == 400
        assert words in texts(reply, "[role=alert]")[0]
        assert select(reply, "#who")[0].attributes["value"] == "cy"
    record = site.gateway.record(reply)
    assert (record["decision"], record["reason"], record["status"]) == ("deny", "bad_request", 400)

    more = "except: ben\nwhen: {ip: 10.0.0.0/8}"
    assert submit(site.client("root"), "rules", do="save", more=more, **rule).status == 303
    [saved] = api("root").get("rules")["rules"]
    assert (saved["rule"]["except"], saved["rule"]["when"]) == ("ben", {"ip": "10.0.0.0/8"})


def test_sharing_a_folder_whose_name_is_a_pattern_shares_only_that_folder(site):
    write_tree(site.root, {"projects/launch/p*/a.txt": "a"})
    grant = {"do": "grant", "kind": "user", "name": "cy", "allow": "read"}
    assert submit(site.client("ben"), "sharing?path=/projects/launch/p*", **grant).status == 303
    assert site.client("cy").propfind("/projects/launch/").names == {"p*"}


def test_a_refused_browser_gets_a_page_and_other_clients_a_line(site, api):
    page = site.client("ben", BROWSER).get("/projects/canary-hr/")
    assert (page.status, texts(page, "h1"), texts(page, "b")) == (404, ["Nothing here"], ["ben"])
    assert texts(page, "code") == [page.headers["X-Request-Id"]]
    for headers in ({}, BROWSER | {"Translate": "f"}):
        line = site.client("ben", headers).get("/projects/canary-hr/")
        assert (line.headers.get_content_type(), line.text.count("\n")) == ("text/plain", 1)

    link = api("ben").make("keys", {"paths": "/projects", "link": True})
    holder = site.client(headers=BROWSER | {"Authorization": f"Bearer {link['secret']}"})
    assert "ben" not in holder.get("/projects/none").text


def test_assets_need_no_login_and_nothing_reaches_the_backend(site):
    site.relay.clear()
    style = site.client().get(f"{ROOT}/static/console.css")
    assert (style.status, style.headers.get_content_type()) == (200, "text/css")
    assert site.client().get(style.target, {"If-None-Match": style.headers["ETag"]}).status == 304
    root = site.client("root")
    for target in ("static/", "static/x.css", "static/console.css/x", "base", "keys/x"):
        assert root.get(f"{ROOT}/{target}").status == 404
    assert root.put(style.target, "x").status == root.propfind(f"{ROOT}/").status == 405
    assert site.relay.requests == []
