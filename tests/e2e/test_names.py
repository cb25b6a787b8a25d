"""The path that is checked is the path that the backend touches, and ordinary names work."""

from urllib.parse import quote

import pytest

from tests.support.backends import DAV_KINDS
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, response
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /dav, who: ana, allow: [read, write]}
  - {path: /dav/secret.txt, who: ana, deny: all}
  - {path: /dav/caf\u00e9.txt, who: ana, deny: all}
  - {path: /dav/shallow.txt, depth: 0, who: ana, deny: all}
  - {path: /dav/vault, who: ana, deny: all}
  - {path: "/dav/**/*.pdf", who: ben, allow: [read, write]}
  - {path: /dav/secret.txt/inside, who: ben, allow: [read, write]}
"""
FILES = {
    "store/open.txt": b"open",
    "store/secret.txt": b"withheld",
    "store/shallow.txt": b"withheld",
    "store/cafe\u0301.txt": b"withheld",
    "store/vault/a.txt": b"withheld",
    "store/vault-2/a.txt": b"open",
}
ORDINARY = [
    "a b.txt",
    "100%.txt",
    "50%25.txt",
    "a#b.txt",
    "a?b.txt",
    "a+b.txt",
    "a&b=c.txt",
    "a;b.txt",
    'it\'s "quoted".txt',
    "<b>[1].txt",
    "12:30.txt",
    "ends with a dot.",
    "BACKUP~1.TXT",
    "日本語.txt",
    "\U0001f600.txt",
    "de\u0301compose\u0301.txt",
]
# Some server stores each of these under another name, or cuts a Destination there.
TREACHEROUS = ["a%2Fb", "c\u2401c", "q\u201bq", " a ", "secret.txt?x", "secret.txt;x", "vault?q/n"]


@pytest.fixture(scope="module", params=DAV_KINDS)
def shared_site(request, module_scratch):
    mounts = [{"path": "/dav", "backend": "/store/"}]
    with run_site(module_scratch, request.param, FILES, POLICY, mounts=mounts) as site:
        yield site


def test_ordinary_names_work(site):
    ana = site.client("ana")
    for name in ORDINARY:
        path = f"/dav/{quote(name)}"
        assert ana.put(path, name).status == 201, name
        assert site.files()[f"store/{name}"] == name.encode()
        assert ana.get(path).text == name
    expected = {"open.txt", "vault-2", *ORDINARY}
    assert ana.propfind("/dav/").names == ana.get("/dav/").names == expected
    for name in ORDINARY:
        assert ana.delete(f"/dav/{quote(name)}").status == 204, name
    assert site.files() == FILES


def test_ordinary_names_work_as_destinations(site):
    for name in ORDINARY:
        site.reset()
        reply = site.client("ana").copy("/dav/open.txt", f"/dav/{quote(name)}")
        if site.kind == "wsgidav" and {"?", ";"} & set(name):  # it would cut the name there
            assert (reply.status, site.files()) == (400, FILES)
        else:
            assert site.files() == FILES | {f"store/{name}": b"open"}, reply


@pytest.mark.parametrize("method", ["PUT", "COPY"])
def test_a_write_lands_on_the_name_that_was_checked_or_nowhere(site, method):
    ana = site.client("ana")
    for name in TREACHEROUS:
        site.reset()
        path = f"/dav/{quote(name)}"
        reply = ana.put(path, "open") if method == "PUT" else ana.copy("/dav/open.txt", path)
        written = {f"store/{name}": b"open"} if reply.status < 300 else {}
        assert site.files() == FILES | written, name


def test_only_our_own_encoding_is_forwarded(site):
    site.client("ana").get("//dav//%6fpen;+'.txt?download=zip")
    assert [r.target for r in site.relay.received("GET")] == ["/store/open%3B%2B%27.txt"]


def test_a_rule_matches_whole_segments(site):
    assert site.client("ana").get("/dav/vault-2/a.txt").body == b"open"


@pytest.mark.parametrize(
    "path",
    [
        "secret.txt",
        "secret.txt/",
        "secret.txt/x",
        "/secret.txt",
        "%73ecret.txt",
        "secret.txt?x",
        "SECRET.TXT",
        "%C5%BFecret.txt",
        "caf%C3%A9.txt",
        "cafe%CC%81.txt",
        "CAF%C3%89.txt",
    ],
)
def test_a_deny_covers_every_spelling(site, path):
    ana = site.client("ana")
    assert ana.get(f"/dav/{path}").status == 404
    assert ana.delete(f"/dav/{path}").status == 403
    assert ana.copy("/dav/open.txt", f"/dav/{path}").status in (400, 403)
    assert site.relay.requests == []


@pytest.mark.parametrize(
    ("user", "path"),
    [("ana", "shallow.txt/x"), ("ben", "secret.txt/inside"), ("ben", "secret.txt/a/b.pdf")],
)
def test_a_grant_below_a_file_does_not_open_the_file(site, user, path):
    """lighttpd serves the file whatever follows its name."""
    client = site.client(user)
    for method in ("GET", "HEAD", "PROPFIND"):
        assert client.request(method, f"/dav/{path}", {"Depth": 0}).status >= 400, method
    client.put(f"/dav/{path}", "replaced")
    client.copy(f"/dav/{path}", "/dav/stolen.pdf")
    client.delete(f"/dav/{path}")
    assert site.files() == FILES


@pytest.mark.parametrize("path", ["secret.txt", "secret.txt/"])
def test_a_file_on_the_way_to_a_grant_is_not_served(site, path):
    assert site.client("ben").get(f"/dav/{path}").status in (403, 404)


WINDOWS_ALIASES = [
    "secret.txt.",
    "secret.txt%20",
    "secret.txt::$DATA",
    "secret.txt:stream",
    "SECRET~1.TXT",
    "x%5C..%5Csecret.txt",
    "vault./a.txt",
    "vault::$INDEX_ALLOCATION/a.txt",
]


@pytest.fixture(scope="module", params=["Microsoft-IIS/10.0", "Apache/2.4 (Win64)"])
def windows(request, module_scratch):
    with Scripted() as backend:
        server = {"Server": request.param, "DAV": "1, 2"}
        backend.on("OPTIONS", "/", response(200, "", server))
        backend.on("HEAD", "/", response(200, "", server))
        mounts = [{"path": "/dav", "backend": backend.url}]
        with Gateway(module_scratch / str(backend.port), POLICY, mounts=mounts) as gateway:
            backend.clear()
            yield gateway.client("ana"), backend


def test_windows_aliases_are_refused_where_the_server_says_that_it_runs_there(windows):
    ana, backend = windows
    for alias in WINDOWS_ALIASES:
        assert ana.get(f"/dav/{alias}").status == 400, alias
        assert ana.copy("/dav/open.txt", f"/dav/{alias}").status == 400, alias
    assert backend.writes + backend.received("GET") == []

    backend.on("PUT", "/~%24report.docx", response(201))
    assert ana.put("/dav/~$report.docx", "Word's owner file").status == 201
