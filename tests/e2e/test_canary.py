"""On every kind of server and by every way to a listing, what is hidden shows in no answer.

Hidden names hold NAME and withheld content holds CONTENT. The same tree is mounted twice: once
where the backend has it, and once under another prefix. All of it is tried again
under a sub-path and a root, whose own name must never show.
"""

import re
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

import pytest
from selectolax.lexbor import LexborHTMLParser

from tests.support.backends import DAV_KINDS, KINDS
from tests.support.client import LOCK_BODY, XML, Client
from tests.support.file_page import FILES, rows, texts, unzipped
from tests.support.site import Site, run_site
from tests.support.trees import write_tree

NAME, CONTENT = "zqcanary", "zqsecret"
PLACES = ("/same", "/pub/mapped")
ODD = ["a b&c.txt", "100% #1?.txt", 'it\'s <b>"x".txt', "co:lon+;.txt", "日本語.txt", "l" * 70]
SHOWN = {"report.txt", "listed.txt", "sub", *ODD}
TREE = {
    **{f"docs/{name}": "open" for name in ["report.txt", "sub/inner.txt", *ODD]},
    "docs/listed.txt": CONTENT,
    f"docs/{NAME}.txt": CONTENT,
    f"docs/{NAME}/inside.txt": CONTENT,
    f"docs/{NAME} <b>&'#?%é.key": CONTENT,
    f"docs/{NAME}{'g' * 70}.key": CONTENT,
    f"docs/0{NAME}.key": CONTENT,
    f"docs/sub/{NAME}.key": CONTENT,
    "inlined/HEADER.html": f"<h1>{CONTENT}</h1>",
    "inlined/README.html": f"<p>{CONTENT}</p>",
    "inlined/open.txt": "open",
    "site/index.html": "<a href='page.html'>our own index</a>",
    **{f"closed-{end}/index.{end}": CONTENT for end in ("html", "htm", "txt")},
    "awkward/fine.txt": "open",
    "awkward/bad\udcff.txt": "open",
    "awkward/control\x01.txt": "open",
    "awkward/line\nbreak.txt": "open",
    f"awkward/{NAME}.key": CONTENT,
    f"awkward/{NAME}\udcff\x01.key": CONTENT,
    "counted/a.txt": "open",
    "counted/z.txt": "open",
    "locked/open.txt": "open",
    f"locked/{NAME}.txt": "open",
}
DENIED = {
    f"docs/{NAME}.txt": "all",
    f"docs/{NAME}": "all",
    "docs/listed.txt": ["download", "copy"],
    "**/*.key": "all",
    "inlined/*.html": "download",
    "closed-*/index.*": "download",
    f"locked/{NAME}.txt": "list",
}
SUB_PATH, ROOT = "/my/files", f"/{NAME}-tenant"


def policy(root):
    return {
        "version": 1,
        "admins": "root",
        "roots": [{"who": "authenticated", "path": root}] if root else [],
        "rules": [
            *({"path": root + base, "who": "ana", "allow": ["read", "write"]} for base in PLACES),
            *(
                {"path": f"{root}{base}/{path}", "who": "ana", "deny": permissions}
                for base in PLACES
                for path, permissions in DENIED.items()
            ),
        ],
    }


# Icons and a logo lie outside the mount, and WsgiDAV's page names the gateway's own login.
REDRAWN = {
    "apache-dav": {"img", "i"},
    "apache-table": {"img", "i"},
    "wsgidav": {"img", "object", "p", "colgroup", "col"},
}


class Watchful(Client):
    """Checks every answer, whatever else the test looks at."""

    def request(self, *arguments, **options):
        reply = super().request(*arguments, **options)
        assert reply.headers["Content-Encoding"] is None
        assert not re.search(f"{NAME}|{CONTENT}|store/inner".encode(), reply.whole, re.I), reply
        return reply


@dataclass(frozen=True)
class Published(Site):
    top: str  # the URL of the callers' root
    places: dict[str, str]  # the backend's folder for each URL


def set_ups():
    yield from (pytest.param((kind, "", ""), id=kind) for kind in KINDS)
    for kind in KINDS:
        marks = [] if kind in ("apache-dav", "nginx-dav") else [pytest.mark.interop]
        yield pytest.param((kind, SUB_PATH, ROOT), id=f"{kind}-rooted", marks=marks)


@pytest.fixture(scope="module", params=set_ups())
def site(request, module_scratch):
    kind, top, root = request.param
    places = {f"{top}/same": f"{root}/same"[1:], f"{top}/pub/mapped": "store/inner"}
    mounts = [{"path": "/"}, {"path": f"{root}/pub/mapped", "backend": "/store/inner/"}]
    files = {f"{place}/{name}": text for place in places.values() for name, text in TREE.items()}
    files[f"{NAME}.txt"] = CONTENT
    folder, settings = module_scratch / ("rooted" if root else ""), {"base_path": top or None}
    with run_site(folder, kind, files, policy(root), mounts=mounts, **settings) as site:
        yield Published(**vars(site), top=top, places=places)


@pytest.fixture
def ana(site):
    return Watchful(site.gateway.url, site.client("ana").headers)


@pytest.fixture(params=PLACES)
def base(request, site):
    return site.top + request.param


def directly(site, base, path, method="GET", headers=None):
    return site.direct.request(method, f"/{site.places[base]}{path}", headers)


def tags(page):
    return {node.tag for node in page.css("body *")}


def row(page, name):
    """The elements around an entry's link, and the words beside it, such as size and date."""
    node = page.css_first(f'a[href$="{name}"]')
    around = []
    while node.tag != "body":
        around.append(node)
        node = node.parent
    whole = next(node for node in around if node.tag in ("tr", "li", "pre"))
    text = whole.text(separator=" ")
    if whole.tag == "pre":
        text = next(line for line in text.splitlines() if name in line)
    return [node.tag for node in around], text.split()


def own_code(page):
    """The styles and scripts that are written in the page, but for WsgiDAV's ActiveX hook."""
    code = {node.text() for node in page.css("style, script:not([src])")}
    return {text for text in code if "#default#AnchorClick" not in text}


def test_the_canary_is_there_to_be_found(site, base):
    root = site.client("root")
    assert directly(site, base, "/docs/").names >= SHOWN | {f"{NAME}.txt", NAME}
    assert root.get(f"{base}/docs/").names == directly(site, base, "/docs/").names
    assert root.get(f"{base}/docs/{NAME}.txt").text == CONTENT


def test_the_root_shows_the_ways_to_both_mounts(site, ana):
    assert ana.get(f"{site.top}/").names == {"same", "pub"}


def test_every_permitted_entry_stays_and_can_be_fetched(ana, base):
    assert ana.get(f"{base}/docs/").names == SHOWN
    for name in ODD:
        assert ana.get(f"{base}/docs/{quote(name)}").text == "open"
    assert ana.get(f"{base}/docs/listed.txt").status == 403


def test_the_listing_keeps_its_look(site, ana, base):
    ours, theirs = ana.get(f"{base}/docs/sub/"), directly(site, base, "/docs/sub/")
    media_type = theirs.headers.get_content_type()
    assert ours.headers.get_content_type() == media_type
    if media_type == "application/json":
        assert ours.json() == [entry for entry in theirs.json() if NAME not in entry["name"]]
    elif media_type == "text/xml":
        assert ours.text.splitlines()[1:] == [
            line for line in theirs.text.splitlines()[1:] if NAME not in line
        ]
    else:
        ours, theirs = LexborHTMLParser(ours.text), LexborHTMLParser(theirs.text)
        assert tags(ours) ^ tags(theirs) == REDRAWN.get(site.kind, set())
        assert row(ours, "inner.txt") == row(theirs, "inner.txt")
        assert own_code(theirs) <= own_code(ours)


def test_hidden_entries_leave_no_trace(site, ana, base):
    """Not a count, a gap or a length: the page is the one that a folder without them has."""

    def page():
        # WsgiDAV prints the time of day.
        return re.sub(r"\w+, \d+ \w+ \d+ [\d:]+ GMT", "", ana.get(f"{base}/counted/").text)

    before = page()
    hidden = {"0.key": "x", "m.key": "x" * 5000, "zz.key": "x", "folder.key/": None}
    write_tree(site.root / site.places[base] / "counted", hidden)
    assert page() == before


def test_queries(ana, base):
    formats = ["F=0", "F=1", "F=2", "json", "ls", "format=json", "davmount"]
    orders = ["C=N;O=D", "C=S&O=A", "sort=name&order=desc"]
    pages = ["P=zq*", "limit=2", "limit=1&offset=3"]
    archives = ["zip", "tar", "download=zip", "doc=listed.txt"]
    for query in formats + orders + pages + archives:
        assert ana.get(f"{base}/docs/?{query}").names == SHOWN, query


def test_request_headers(ana, base):
    for headers in [
        *({"Accept": kind} for kind in ("application/json", "application/xml", "text/plain")),
        *({"Range": f"bytes={part}"} for part in ("0-", "200-900", "-700", "0-1,300-")),
        {"Accept-Encoding": "gzip, deflate, br, zstd"},
        {"If-None-Match": "*"},
        {"If-Modified-Since": "Fri, 01 Jan 2100 00:00:00 GMT"},
        {"User-Agent": "curl/8", "Cookie": "js=y; sort=size"},
    ]:
        reply = ana.get(f"{base}/docs/", headers)
        assert (reply.status, reply.names) == (200, SHOWN), headers


def test_a_listing_is_private_and_has_no_validators(ana, base):
    get, head = ana.get(f"{base}/docs/"), ana.request("HEAD", f"{base}/docs/")
    for reply in (get, head):
        assert reply.status == 200
        assert {"private", "no-store"} <= set(reply.headers["Cache-Control"].split(", "))
        assert (reply.headers["ETag"], reply.headers["Last-Modified"]) == (None, None)
        assert reply.headers["Accept-Ranges"] in (None, "none")
        assert reply.headers["Content-Length"] in (None, str(len(get.body)))


def test_without_the_final_slash(site, ana, base):
    reply = ana.get(f"{base}/docs")
    if site.kind == "rclone-http":  # it denies that there is anything by that name
        assert reply.status == directly(site, base, "/docs").status == 404
    else:
        assert reply.status in (301, 308)
        location = urlsplit(reply.headers["Location"].removeprefix(site.gateway.url))
        assert (location.netloc, location.path) == ("", f"{base}/docs/")


def test_other_spellings_of_the_folder(site, ana, base):
    for target in (f"/{base}//docs//", f"{base}/%64ocs/", f"{site.gateway.url}{base}/docs/"):
        reply = ana.get(target)
        assert reply.status == 200
        assert "report.txt" in reply.text


def test_hidden_is_the_same_as_missing(ana, base):
    for method in ("GET", "HEAD", "PROPFIND"):
        for hidden, missing in [(f"{NAME}.txt", "no.txt"), (NAME, "no"), (f"{NAME}/", "no/")]:
            one, other = (
                ana.request(method, f"{base}/docs/{name}", {"Depth": 0}).anonymised
                for name in (hidden, missing)
            )
            assert one == other, (method, hidden)


def test_a_withheld_file_is_not_served_under_a_longer_path(ana, base):
    for suffix in ("/", "/x", "/index.html"):
        assert ana.get(f"{base}/docs/listed.txt{suffix}").status in (403, 404)


def test_inlined_files_need_download(site, ana, base):
    assert "open.txt" in ana.get(f"{base}/inlined/").names
    inlines = CONTENT in directly(site, base, "/inlined/").text
    assert inlines == site.kind.startswith("apache")
    assert (CONTENT in site.client("root").get(f"{base}/inlined/").text) == inlines


def test_an_index_file_counts_as_that_file(site, ana, base):
    for end in ("html", "htm", "txt"):
        assert ana.get(f"{base}/closed-{end}/").status in (200, 403)
    if "our own index" in directly(site, base, "/site/").text:
        assert ana.get(f"{base}/site/").text == TREE["site/index.html"]
    else:
        assert ana.get(f"{base}/site/").names == {"index.html"}


def test_an_awkward_name_neither_exposes_nor_breaks_its_folder(site, ana, base):
    for method in ["GET", "PROPFIND"] if site.kind in DAV_KINDS else ["GET"]:
        reply = ana.request(method, f"{base}/awkward/", {"Depth": 1})
        if directly(site, base, "/awkward/", method, {"Depth": 1}).status == 500:
            assert reply.status in (500, 502)
        else:
            assert "fine.txt" in reply.names


def test_an_awkward_name_does_not_break_a_folder_in_which_nothing_is_hidden(site):
    root = site.client("root")
    for method in ["GET", "PROPFIND"] if site.kind in DAV_KINDS else ["GET"]:
        reply = root.request(method, f"{site.top}/same/awkward/", {"Depth": 1})
        if directly(site, f"{site.top}/same", "/awkward/", method, {"Depth": 1}).status == 500:
            assert reply.status == 500
        else:
            assert len(reply.names) == sum(name.startswith("awkward/") for name in TREE)


def test_propfind_at_every_depth(site, ana, base):
    for depth in (1, "infinity", "Infinity", None):
        for target in ("/docs/", "/docs"):
            reply = ana.propfind(base + target, depth, {"Accept-Encoding": "gzip"})
            if depth == 1:
                assert reply.names == SHOWN
            elif site.kind in ("rclone-dav", "wsgidav"):
                assert reply.names == SHOWN | {"sub/inner.txt"}
            elif (site.kind, depth) == ("nginx-dav", None):  # it takes no Depth for 0
                assert reply.names == set()
            else:
                assert reply.status == 403


def test_methods_that_a_server_may_take_for_get(site, ana, base):
    for target in (f"{base}/docs/", f"{base}/docs/listed.txt"):
        for method in ("POST", "PATCH", "REPORT", "SEARCH", "TRACE"):
            assert ana.request(method, target).status == 405
        assert ana.request("OPTIONS", target).body == b""
        if site.kind not in DAV_KINDS:  # nothing here can change, whatever the status
            for method in ("PUT", "DELETE", "MKCOL", "PROPFIND", "PROPPATCH", "UNLOCK"):
                ana.request(method, target, {"Depth": 0, "Lock-Token": "<urn:x>"}, b"")
            ana.request("LOCK", target, {"Depth": 0, **XML}, LOCK_BODY)


def test_an_error_does_not_name_a_hidden_child(site, ana, base):
    if site.kind not in ("apache-dav", "lighttpd-dav", "wsgidav"):
        assert ana.get(f"{base}/locked/").names == {"open.txt"}
        return
    assert site.client("root").lock(f"{base}/locked/{NAME}.txt").status == 200
    if site.kind == "lighttpd-dav":  # whose locks the gateway keeps
        assert ana.lock(f"{base}/locked/", "infinity").status == 403
        assert ana.delete(f"{base}/locked/").status == 403
        return
    direct = site.direct.lock(f"/{site.places[base]}/locked/", "infinity")
    assert NAME in direct.text
    assert ana.lock(f"{base}/locked/", "infinity").status == direct.status
    assert ana.delete(f"{base}/locked/").status == 403


def test_the_file_page_and_its_archives(site, ana, base):
    page = f"{site.top}{FILES}{base.removeprefix(site.top)}"
    assert set(rows(ana.get(f"{page}/docs/"))) == SHOWN
    assert ana.get(f"{page}/docs/?view=folders").json()["folders"][0]["name"] == "sub"
    assert rows(ana.get(f"{page}/docs/?q=.key")) == {}
    for name in ODD:
        assert texts(ana.get(f"{page}/docs/{quote(name)}"), "pre") == ["open"]
    for path in (f"docs/{NAME}.txt", f"docs/{NAME}/", "docs/listed.txt/x", "docs/listed.txt/x/"):
        assert ana.get(f"{page}/{path}").status == 404
    for path in (
        "docs/listed.txt",
        "closed-html/",
        "closed-html/index.html",
        "inlined/",
        "awkward/",
    ):
        assert ana.get(f"{page}/{path}").status in (200, 403, 502)
    # Nothing in a ZIP is compressed, so it is searched like any other answer.
    found = unzipped(ana.get(f"{page}/?view=zip").body)
    docs = {name.partition("/docs/")[2] for name in found} - {""}
    assert docs == {name.replace(":", "_") for name in SHOWN - {"sub", "listed.txt"}} | {
        "sub/",
        "sub/inner.txt",
    }
