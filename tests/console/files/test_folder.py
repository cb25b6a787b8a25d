"""What the page of a folder or a file shows and offers, on mounts of several kinds."""

import os
from urllib.parse import quote

import pytest

from gateway.console.files.order import PER_PAGE
from gateway.console.files.preview import TEXT_BYTES
from tests.support.backends import serve
from tests.support.file_page import BROWSER, FILES, post, rows, texts
from tests.support.gateway import Gateway
from tests.support.peers import Relay
from tests.support.site import run_site
from tests.support.trees import write_tree

POLICY = """
version: 1
admins: [root]
roots: [{who: cy, path: /dav/team/customer}]
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /dav/team, who: ben, allow: read}
  - {path: /dav/team/listed.txt, who: ben, deny: [download, copy]}
  - {path: /dav/team/kept.txt, who: ana, deny: [delete, rename, move]}
  - {path: /dav/team/by-method.txt, who: ana, deny: all, when: {method: DELETE}}
  - {path: /dav/team/canary.txt, who: everyone, deny: all}
  - {path: /dav/team/customer, who: cy, allow: [read, write]}
  - {path: /dav/scans, who: ben, allow: list}
  - {path: "/dav/scans/*.pdf", who: ben, allow: create}
  - {path: /dav/inbox, who: ben, allow: create}
  - {path: /dav/unlisted.txt, who: ben, allow: download}
  - {path: /dav/own, who: ben, allow: [read, create]}
  - {path: /dav/own, who: owner, allow: write}
  - {path: /dav/public, who: everyone, allow: read}
"""
TREE = {
    **{f"team/{name}.txt": name for name in ("plan", "listed", "kept", "by-method", "canary")},
    "team/customer/order.txt": "order",
    "scans/": None,
    "inbox/theirs.txt": "theirs",
    "unlisted.txt": "only by its name",
    "own/theirs.txt": "theirs",
    "public/a.txt": "a",
    "sorted/scan 10.txt": "x",
    "sorted/Scan 2.txt": "xxx",
    "sorted/été.txt": "xx",
    "sorted/zoo/": None,
    "site/index.html": "<p>a site",
    "texts/page.html": "\n<script>alert(1)</script>",
    "texts/windows.txt": "café".encode("cp1252"),
    "texts/wide.txt": "café".encode("utf-16"),
    "texts/long.txt": "x" + "é" * TEXT_BYTES,
    "texts/binary": b"\x00\x01",
    "texts/empty": "",
    "texts/real.pdf": "%PDF-1.4",
    **{f"many/{n}.txt": "" for n in range(2 * PER_PAGE + 1)},
}
ALL = {"download", "share", "rename", "move", "copy", "delete"}
PAGE = {"X-Davgate-Caller": "basic:ana"}


@pytest.fixture(scope="module")
def site(module_scratch):
    root = write_tree(module_scratch / "files", TREE)
    for age, name in enumerate(("été.txt", "scan 10.txt", "Scan 2.txt")):
        os.utime(root / "sorted" / name, (0, 1_700_000_000 - 3600 * age))
    with serve("nginx-dav", root) as dav, serve("apache-table", root) as index, Relay(dav) as relay:
        mounts = [
            {"path": "/dav", "backend": relay.url, "browser_view": "files", "max_upload": "1KiB"},
            {"path": "/dav/team/mounted", "backend": f"{relay.url}/public/"},
            {"path": "/index", "backend": index, "browser_view": "files", "complete": False},
            {"path": "/released", "backend": index},
        ]
        users = ("root", "ana", "ben", "cy")
        with Gateway(module_scratch / "gateway", POLICY, mounts=mounts, users=users) as gateway:
            gateway.relay, gateway.root = relay, root
            yield gateway


def tools(reply):
    return texts(reply, ".tools > *")


def test_each_row_offers_what_its_caller_may_do(site):
    assert rows(site.client("ana").get(f"{FILES}/dav/team/")) == {
        "customer": ALL,
        "mounted": {"download", "share", "copy"},
        "by-method.txt": ALL - {"delete"},
        "kept.txt": {"download", "share", "copy"},
        "listed.txt": ALL,
        "plan.txt": ALL,
    }
    reply = site.client("ben").get(f"{FILES}/dav/team/")
    assert rows(reply)["plan.txt"] == {"download", "share", "copy"}
    assert rows(reply)["listed.txt"] == set()
    assert tools(reply) == ["Download all", "Share"]


def test_an_owner_is_offered_more_on_their_own_files(site):
    ben = site.client("ben")
    assert ben.put("/dav/own/mine.txt", "x").status == 201
    found = rows(ben.get(f"{FILES}/dav/own/"))
    assert found == {"mine.txt": ALL, "theirs.txt": {"download", "share", "copy"}}


def test_an_index_and_a_folder_above_mounts_offer_no_changes(site):
    ana = site.client("ana")
    reply = ana.get(f"{FILES}/index/team/")
    assert rows(reply)["plan.txt"] == {"download", "share", "copy"}
    assert tools(reply) == tools(top := ana.get(f"{FILES}/")) == ["Download all", "Share"]
    assert list(rows(top)) == ["dav", "index", "released"]


def test_a_visitor_is_offered_downloads_and_a_login(site):
    reply = site.client().get(f"{FILES}/dav/public/")
    assert (rows(reply), tools(reply)) == ({"a.txt": {"download"}}, ["Download all"])
    assert texts(reply, "header a") == ["Skip to content", "Log in"]


def test_an_upload_is_offered_where_only_some_names_may_be_made(site):
    assert "Upload files" in tools(site.client("ben").get(f"{FILES}/dav/scans/"))


def test_a_drop_box_shows_only_ones_own_uploads(site):
    ben = site.client("ben")
    reply = ben.get(f"{FILES}/dav/inbox/")
    assert (texts(reply, ".drop h2"), rows(reply)) == (["Send files"], {})
    ben.put("/dav/inbox/mine.txt", "x")
    assert rows(ben.get(f"{FILES}/dav/inbox/")) == {"mine.txt": {"rename", "delete"}}


def test_a_root_is_in_no_name_or_url(site):
    cy = site.client("cy")
    for target in ("/", "/order.txt", "/?view=folders", "/order.txt?view=share", "/?view=zip"):
        reply = cy.get(FILES + target)
        assert reply.status == 200
        assert b"customer" not in reply.whole
    assert cy.get("/", BROWSER).headers["Location"] == f"{FILES}/"


@pytest.mark.parametrize("view", ["", "zip", "share", "deleted", "folders"])
@pytest.mark.parametrize("user", ["ben", None])
def test_hidden_is_the_same_as_missing(site, user, view):
    client, folder = site.client(user, BROWSER), f"{FILES}/dav/team"
    for end in ("", "/"):
        hidden, missing = (
            client.get(f"{folder}/{n}{end}?view={view}") for n in ("canary.txt", "no")
        )
        assert hidden.status == missing.status == (404 if user else 302)
        assert hidden.anonymised[2] == missing.anonymised[2]


def test_a_page_is_one_record_with_the_folder_and_the_rule(site):
    record = site.record(site.client("ben").get(f"{FILES}/dav/team/"))
    told = [record[key] for key in ("action", "path", "decision", "rule", "hidden", "mount")]
    assert told == ["list", "/dav/team", "allow", "policy.yaml:7", 1, "/dav"]
    record = site.record(site.client("ben").get(f"{FILES}/dav/team/canary.txt"))
    assert (record["decision"], record["reason"]) == ("deny", "deny_rule")


@pytest.mark.parametrize("mount", ["dav", "index"])
@pytest.mark.parametrize(
    ("query", "names"),
    [
        ("", "zoo, Scan 2.txt, scan 10.txt, été.txt"),
        ("order=desc", "zoo, été.txt, scan 10.txt, Scan 2.txt"),
        ("sort=size", "zoo, scan 10.txt, été.txt, Scan 2.txt"),
        ("sort=date&order=desc", "zoo, été.txt, scan 10.txt, Scan 2.txt"),
        ("q=TXT+scan", "Scan 2.txt, scan 10.txt"),
        (f"q={quote('E' + chr(0x301) + 'T')}", "été.txt"),
    ],
)
def test_sorting_and_filtering(site, mount, query, names):
    assert ", ".join(rows(site.client("ana").get(f"{FILES}/{mount}/sorted/?{query}"))) == names


@pytest.mark.parametrize("mount", ["dav", "index"])
def test_sizes_and_dates_are_the_same_on_every_backend(site, mount):
    reply = site.client("ana").get(f"{FILES}/{mount}/sorted/?q=10")
    assert texts(reply, "tbody :is(.size-cell, .date-cell)") == ["1 B", "2023-11-14 21:13 UTC"]


def test_a_date_that_a_client_has_set_is_shown(site):
    ana = site.client("ana")
    ana.put("/dav/scans/old.pdf", "x", {"X-OC-Mtime": 1_000_000_000})
    assert texts(ana.get(f"{FILES}/dav/scans/"), "tbody time") == ["2001-09-09 01:46 UTC"]


@pytest.mark.parametrize("mount", ["dav", "index"])
def test_a_long_folder_has_pages_and_is_filtered_whole(site, mount):
    ana, folder = site.client("ana"), f"{FILES}/{mount}/many/"
    assert list(rows(ana.get(f"{folder}?page=2"))) == [f"{n}.txt" for n in range(500, 1000)]
    assert list(rows(last := ana.get(f"{folder}?page=9"))) == ["1000.txt"]
    assert texts(last, "tbody .size-cell") == ["0 B"]
    assert texts(last, "#sort-size") == (["Size"] if mount == "dav" else [])
    assert list(rows(ana.get(f"{folder}?q=999"))) == ["999.txt"]


@pytest.mark.parametrize("query", ["sort=colour", "page=0", "page=x", "view=x", "q=%ff", "q=a&q=b"])
def test_a_bad_query_is_told(site, query):
    assert site.client("ana").get(f"{FILES}/dav/sorted/?{query}").status == 400


def test_the_gateways_own_names_are_not_files(site):
    for target in (f"{FILES}/.davgate/api/me", f"{FILES}/dav/.davgate-trash/", f"{FILES}/none/"):
        assert site.client("root").get(target).status == 404
    site.relay.clear()
    for method in ("PUT", "DELETE", "POST", "PROPFIND"):
        assert site.client("root").request(method, f"{FILES}/dav/public/a.txt").status == 405
    assert site.relay.requests == []


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("page.html", "<script>alert(1)</script>"),
        ("windows.txt", "café"),
        ("wide.txt", "café"),
        ("long.txt", "x" + "é" * (TEXT_BYTES // 2 - 1) + " This is the first 256.0 KiB."),
        ("binary", "There is no preview"),
        ("empty", "This file is empty."),
    ],
    ids=lambda value: value[:20],
)
def test_a_preview_of_text_is_text(site, name, shown):
    reply = site.client("ana").get(f"{FILES}/dav/texts/{name}")
    assert texts(reply, ".preview")[0].startswith(shown)
    assert texts(reply, ".preview :is(script, iframe)") == []


def test_a_preview_needs_download_and_is_logged_as_one(site):
    ben = site.client("ben")
    site.relay.clear()
    assert "but not open it" in ben.get(f"{FILES}/dav/team/listed.txt").text
    assert site.relay.received("GET") == []
    reply = ben.get(f"{FILES}/dav/unlisted.txt")
    assert texts(reply, "pre") == ["only by its name"]
    assert site.record(reply, action="download", bytes_out=16)["path"] == "/dav/unlisted.txt"


def test_a_folder_with_an_index_file_leads_to_that(site):
    ana = site.client("ana", BROWSER)
    assert 'href="/index/site/?view=index"' in ana.get(f"{FILES}/index/site/").text
    assert ana.get("/index/site/?view=index").text == "<p>a site"


def test_so_does_one_whose_propfind_apache_refuses(scratch):
    with run_site(scratch, "apache-dav", {"site/index.html": "<p>a site"}, POLICY) as site:
        assert 'href="/site/?view=index"' in site.client("root").get(f"{FILES}/site/").text


def test_only_a_browser_is_sent_to_the_page_and_only_where_the_mount_says_so(site):
    ana, script = site.client("ana"), {"User-Agent": "Mozilla/5.0 PowerShell/7"}
    for folder in ("/dav/team/", "/index/", "/", "/dav/no%20such/"):
        reply = ana.get(folder, BROWSER)
        assert (reply.status, reply.headers["Location"]) == (302, FILES + folder)
    for headers in (
        {"User-Agent": "curl/8", "Accept": "*/*"},
        {"User-Agent": "Wget/1.21", "Accept": "text/html"},
        BROWSER | {"Sec-Fetch-Dest": "empty"},
        script,
    ):
        assert "plan.txt" in ana.get("/dav/team/", headers).names
    assert ana.request("HEAD", "/dav/team/", BROWSER).status == 200
    assert "plan.txt" in ana.get("/released/team/", BROWSER).names
    assert ana.get("/dav/team/plan.txt", BROWSER).text == "plan"


@pytest.mark.parametrize(
    ("name", "size", "status"),
    [
        ("free", 5, 204),
        ("plan.txt", 0, 200),
        ("customer", 5, 405),
        ("canary.txt", 5, 403),
        ("free", 2000, 413),
    ],
)
def test_the_page_can_ask_before_it_uploads(site, name, size, status):
    site.relay.clear()
    ana, asking = site.client("ana"), {"Content-Range": f"bytes */{size}"}
    assert ana.put(f"/dav/team/{name}", b"", PAGE | asking).status == status
    assert ana.put(f"/dav/team/{name}", b"", asking).status == 400
    assert ana.put(f"/dav/team/{name}", b"x", PAGE | asking).status == 400
    assert site.relay.writes == []


def test_a_page_that_was_made_for_another_login_changes_nothing(site):
    site.relay.clear()
    reply = site.client("root").delete("/dav/team/plan.txt", PAGE)
    assert (reply.status, "Reload" in reply.json()["error"]) == (403, True)
    for caller, challenged in (("basic:ana", True), ("login:ana", False), ("visitor", False)):
        reply = site.client().delete("/dav/team/plan.txt", {"X-Davgate-Caller": caller})
        assert (reply.status, "WWW-Authenticate" in reply.headers) == (401, challenged)
    assert site.relay.requests == []


@pytest.mark.parametrize("view", ["share", "deleted", "zip"])
def test_no_other_page_can_send_the_forms(site, view):
    target = f"{FILES}/dav/team/?view={view}"
    for headers in (
        *({"Origin": origin} for origin in (None, "null", "https://other.example")),
        *({"Sec-Fetch-Dest": place} for place in ("empty", "iframe")),
    ):
        reply = post(site.client("ana"), target, headers, do="link", name="plan.txt")
        assert site.record(reply)["reason"] == "foreign_origin"


def test_without_the_console_there_is_a_page_only_where_a_mount_asks_for_it(site, scratch):
    for view, status in (("index", 404), ("files", 200)):
        mounts = [{"path": "/dav", "backend": site.relay.url, "browser_view": view}]
        with Gateway(scratch / view, POLICY, mounts=mounts, console=False) as gateway:
            ana = gateway.client("ana")
            assert (reply := ana.get(f"{FILES}/dav/team/")).status == status
            assert "share" not in reply.text.lower()
            assert post(ana, f"{FILES}/dav/team/?view=share", do="link").status in (403, 404)
