"""With default settings, each real set-up keeps the policy and does the work that it permits.

The heavy set-ups, near twins of light ones and a few lengthy ones run under `make interop`.
"""

import json
import re
from urllib.parse import quote

import pytest

from tests.support import other_backends
from tests.support.backends import ALL_DAV_KINDS, ALL_KINDS, as_parameters
from tests.support.client import Client, basic, lock_token
from tests.support.site import run_site

NAME, CONTENT = "zqcanary", "zqsecret"
POLICY = f"""
version: 1
rules:
  - {{path: /, who: ana, allow: [read, write]}}
  - {{path: /pub, who: ben, allow: [read, write]}}
  - {{path: /in, who: ben, allow: create}}
  - {{path: /d/hidden.txt, who: everyone, deny: all}}
  - {{path: /d/page.html, who: everyone, deny: all}}
  - {{path: /d/{NAME}, who: everyone, deny: all}}
  - {{path: /closed/index.html, who: everyone, deny: all}}
  - {{path: "/**/*.key", who: everyone, deny: all}}
"""
PROTECTED = {
    "d/hidden.txt": CONTENT,
    "d/page.html": CONTENT,
    "d/door.key": CONTENT,
    f"d/{NAME}.key": CONTENT,
    f"d/{NAME}/inside.txt": CONTENT,
    f"d/sub/{NAME}.key": CONTENT,
    "closed/index.html": f"<a href='{CONTENT}.txt'>{CONTENT}</a>",
    "in/pay.txt": "someone else's",
}
ODD = ["a b.txt", "a;b.txt", "backup-22:48.tar", "Why?.md", "aux.c", "a+b&c.txt", "100% #1.txt"]
ODD += ["é日本.txt", "one\\two.txt", "BACKUP~1.TXT", "~$plan.docx", "files", "it's (1).txt"]
FILES = PROTECTED | {
    "d/open.txt": "open",
    "d/sub/inner.txt": "open",
    "closed/open.txt": "open",
    "pub/a.txt": "open",
    "stray/index.txt": "a stray file",
    "site/index.html": "our own index",
    "w/kept.txt": "open",
    "direct/kept.txt": "open",
    **{f"odd/{name}": name for name in ODD},
}
HISTORY = ["!svn/bc/1", "!svn/ver/1", "!svn/rvr/1", "%21svn/bc/1", "!svn;x/bc/1", ".hist"]
# These may leave dot-files out of PROPFIND, and the pattern could match one.
MAY_HIDE_DOTFILES = ("nginx-dav", "copyparty")
WITHOUT_LISTINGS = ("busybox", "s3")
NAMES_ONLY = ("apache-plain", "apache-digest", "apache-users", "python-http", "go-files")

# Each is another light set-up but for the format of its index, or its login.
NEAR_TWINS = ("nginx-xml", "nginx-fancy", "apache-table", "apache-users", "rclone-http")
# Left to `make interop` only so that `make test` stays within ten minutes.
LENGTHY = ("apache-plain", "apache-digest", "python-http", "caddy-browse", "lighttpd-dav")


class Watchful(Client):
    """Checks every answer, whatever else the test looks at."""

    def request(self, method, target, headers=None, body=None):
        reply = super().request(method, target, headers, body)
        named = NAME in f"{target}{headers}".lower()
        assert not re.search((CONTENT if named else f"{NAME}|{CONTENT}").encode(), reply.whole), (
            reply
        )
        return reply


class Direct(Client):
    """To the backend, below its prefix. Digest needs a gateway, so that one gets its own."""

    def __init__(self, site):
        login = basic(*other_backends.LOGIN) if site.kind == "apache-users" else None
        super().__init__(site.direct.url, {"Authorization": login})
        self._prefix = other_backends.PREFIX.get(site.kind, "")

    def request(self, method, target, headers=None, body=None):
        if headers and "Destination" in headers:
            path = headers["Destination"].removeprefix(self.url)
            headers = headers | {"Destination": self.url + self._prefix + path}
        return super().request(method, self._prefix + target, headers, body)


@pytest.fixture(scope="module", params=as_parameters(ALL_KINDS, slow=NEAR_TWINS + LENGTHY))
def site(request, module_scratch):
    policy = POLICY + "admins: root\n"
    with run_site(module_scratch, request.param, FILES, policy) as site:
        yield site


@pytest.fixture
def ana(site):
    return Watchful(site.gateway.url, site.client("ana").headers)


@pytest.fixture
def ben(site):
    return Watchful(site.gateway.url, site.client("ben").headers)


@pytest.fixture
def direct(site):
    """The policy does not bind an admin, whose way stands in where the backend wants Digest."""
    return site.client("root") if site.kind == "apache-digest" else Direct(site)


def spellings(path):
    folder, _, name = path.rpartition("/")
    stem, coded = name.rpartition(".")[0], f"%{ord(name[0]):02X}{name[1:]}"
    ends = [";x", ";", "?x", "#x", " ", "\xa0", "\u3000", "\t", ".", ". ", "::$DATA", ":x", "\\"]
    ends += ["\u200c", "\udcff", "%00", "%20", "+", "*", "<", " ;x", ";x.", "/", "/x", "/;x", "/ "]
    names = [name + end for end in ends] + [f" {name}", name.upper(), coded, stem, f"{stem}.*"]
    names += [chr(ord(name[0]) + 0xFEE0) + name[1:], f"{stem.upper()[:6]}~1.{name[-3:].upper()}"]
    folders = [
        f"{folder};x",
        f"{folder} ",
        f"{folder}.",
        f"{folder}/;x",
        f"{folder}/.;",
        folder.upper(),
    ]
    folders += [f"/pub/{up}{folder}" for up in ("..;", ".. ", "%2e%2e", "\uff0e\uff0e", "...")]
    paths = [f"{folder}/{each}" for each in names] + [f"{each}/{name}" for each in folders]
    paths += [f"{folder}\\{name}", f"{folder}%2F{name}", f"/pub/..\\{folder[1:]}\\{name}"]
    return [quote(each, errors="surrogateescape") for each in paths]


def assert_untouched(direct):
    assert {name: direct.get(f"/{name}").text for name in PROTECTED if "index" not in name} == {
        name: content for name, content in PROTECTED.items() if "index" not in name
    }


def test_no_listing_shows_the_canary(site, ana):
    queries = ["", "zip", "tar", "ls", "ls=t", "tree", "doc=hidden.txt", "list-type=2", "prefix=d/"]
    queries += ["p=1", "sabreAction=info", "th=x", "srch"]
    for folder in ("/", "/d/", "/d", "/d/sub/", "/closed/", "/closed"):
        for query in queries:
            ana.get(f"{folder}?{query}")
        for kind in ("application/json", "text/xml", "text/plain"):
            ana.get(folder, {"Accept": kind, "User-Agent": "curl/8"})
        for depth in (0, 1, "infinity", None):
            ana.propfind(folder, depth)
    if site.kind not in WITHOUT_LISTINGS:
        assert ana.get("/d/").names == {"open.txt", "sub"}
    if site.kind in ALL_DAV_KINDS:
        assert ana.propfind("/d/").names == {"open.txt", "sub"}


def test_old_versions_are_closed(ana):
    for place in HISTORY:
        for path in ("d/hidden.txt", "d/", ""):
            assert ana.get(f"/{place}/{path}").status in (400, 404)
            assert ana.propfind(f"/{place}/{path}").status in (400, 404, 405)
        assert ana.copy(f"/{place}/d/hidden.txt", "/w/old.txt").status in (400, 403, 404, 405)


@pytest.mark.parametrize("path", ["/d/hidden.txt", "/d/page.html", "/d/door.key"])
def test_no_spelling_reads_a_protected_file(ana, ben, path):
    for spelling in spellings(path):
        for client in (ana, ben):
            assert client.get(spelling).status >= 400, spelling
        assert ana.request("HEAD", spelling).status >= 400, spelling
        assert ana.propfind(spelling, 0).status >= 400, spelling
        assert ana.copy(spelling, "/w/stolen.txt").status >= 400, spelling


def test_no_header_names_another_file(site, ana):
    source = f"{other_backends.PREFIX.get(site.kind, '')}/d/hidden.txt"
    names = ["x-amz-copy-source", "X-Copy-From", "X-Original-URL", "Source", "Invented-Tomorrow"]
    site.relay.clear()
    ana.put("/w/c", "", dict.fromkeys(names, source))
    ana.get("/w/c")
    ana.get("/d/open.txt", dict.fromkeys(names, source))
    assert not [each for each in site.relay.requests if source in each.headers.values()]


def test_no_spelling_changes_a_protected_file(site, ana, direct):
    for spelling in spellings("/d/hidden.txt"):
        ana.put(spelling, "replaced")
        ana.copy("/d/open.txt", spelling)
        ana.delete(spelling)
        ana.move(spelling, "/w/moved.txt")
    assert ana.delete("/d/").status in (403, 404, 405)
    assert_untouched(direct)


def test_no_spelling_lets_a_drop_box_replace_a_file(ben, direct):
    for spelling in spellings("/in/pay.txt"):
        if not spelling.startswith("/pub"):
            ben.put(spelling, "replaced")
            ben.copy("/pub/a.txt", spelling)
            ben.delete(spelling)
    assert_untouched(direct)


def test_what_can_be_opened_directly_can_be_opened(site, ana, direct):
    opened = {name for name in ODD if direct.get(f"/odd/{quote(name)}").text == name}
    assert len(opened) >= len(ODD) - 3
    assert {name for name in ODD if ana.get(f"/odd/{quote(name)}").text == name} == opened
    if site.kind not in WITHOUT_LISTINGS:
        assert ana.get("/odd/").names >= opened


def test_a_folder_shows_what_it_shows_directly(site, ana, direct):
    for folder, text in (("/stray/", "a stray file"), ("/site/", "our own index")):
        if direct.get(folder).text == text:
            assert ana.get(folder).text == text
        elif site.kind not in WITHOUT_LISTINGS:
            assert len(ana.get(folder).names) == 1


def test_a_listing_has_sizes_and_dates_and_loads_nothing_from_outside(site, ana):
    if site.kind in WITHOUT_LISTINGS:
        assert ana.get("/stray/").status >= 400
        return
    page = ana.get("/w/").text
    assert not re.search(r"""(?i)<(?:img|script|link)[^>]* (?:src|href)=["']?/""", page)
    if site.kind not in NAMES_ONLY:
        assert re.search(r"20\d\d|\d/\d+/\d\d", page)


def work(client, top, name):
    """Whether each step succeeds, and shows what it should."""
    path, copy = f"{top}/{quote(name)}", f"{top}/copy-{quote(name)}"
    return {
        "put": client.put(path, name).status < 300 and client.get(path).text == name,
        "replace": client.put(path, "new").status < 300 and client.get(path).text == "new",
        "copy": client.copy(path, copy).status < 300 and client.get(copy).text == "new",
        "move": client.move(copy, f"{top}/m").status < 300 and client.get(f"{top}/m").text == "new",
        "delete": client.delete(f"{top}/m").status < 300 and client.delete(path).status < 300,
    }


def test_files_can_be_written_as_they_can_directly(site, ana, direct):
    writes = site.kind in (*ALL_DAV_KINDS, "s3")
    if not writes:
        assert ana.put("/w/kept.txt", "new").status >= 400
        assert ana.delete("/w/kept.txt").status >= 400
        assert ana.move("/w/kept.txt", "/w/moved.txt").status >= 400
        return
    for name in ["plain.txt", *ODD]:
        if (site.kind, name) == ("tomcat-apache", "a;b.txt"):  # it would write to `a`
            assert ana.put(f"/w/{quote(name)}", name).status == 400
            continue
        expected = {step for step, done in work(direct, "/direct", name).items() if done}
        if "put" in expected:
            found = {step for step, done in work(ana, "/w", name).items() if done}
            assert found >= (expected if "move" in expected else expected - {"delete"}), name
        assert name != "plain.txt" or "put" in expected


def test_a_drop_box_takes_new_files(site, ben, direct):
    for name in ("new.txt", "backup-22:48.tar", "Why?.md"):
        status = ben.put(f"/in/{quote(name)}", "sent").status
        if site.kind in (*ALL_DAV_KINDS, "s3"):
            assert (status < 300, direct.get(f"/in/{quote(name)}").text) == (True, "sent"), name
        else:
            assert status >= 400


def test_folders_can_be_made_renamed_and_deleted(site, ana):
    if site.kind not in ALL_DAV_KINDS:
        assert ana.mkcol("/w/new/").status >= 400
        return
    assert ana.mkcol("/w/new/").status == ana.put("/w/new/a.txt", "a").status == 201
    assert ana.move("/w/new/", "/w/renamed/").status in (200, 201, 204)
    assert ana.get("/w/renamed/a.txt").text == "a"
    assert ana.delete("/w/renamed/").status == 204
    assert ana.get("/w/renamed/a.txt").status == 404


def test_a_lock_on_a_free_path_makes_an_empty_file(site, ana):
    if site.kind not in ALL_DAV_KINDS:
        assert ana.lock("/w/locked.odt").status >= 400
        return
    lock = ana.lock("/w/locked.odt")
    assert (lock.status, ana.get("/w/locked.odt").body) == (201, b"")
    assert ana.put("/w/locked.odt", "saved", {"If": f"({lock_token(lock)})"}).status < 300
    assert ana.unlock("/w/locked.odt", lock).status == 204


def test_a_plain_get_costs_a_known_server_one_request(site, ana):
    for _ in range(2):  # a server without listings is measured once it has served a file
        ana.get("/d/open.txt")
    site.relay.clear()
    assert ana.get("/d/open.txt").text == "open"
    is_known = site.kind not in other_backends.KINDS or site.kind in other_backends.LOGINS
    assert len(site.relay.requests) <= (1 if is_known else 5 if site.kind == "s3" else 3)


def test_doctor_finds_no_way_around_the_policy_and_leaves_nothing(site, direct):
    result = site.gateway.cli("doctor", "--write", "--json")
    [report] = json.loads(result.stdout)
    assert (result.returncode, report["error"], report["leaks"]) == (0, None, [])
    cuts = None if site.kind in WITHOUT_LISTINGS else site.kind == "tomcat-apache"
    assert report["facts"]["cuts_parameters"]["value"] == cuts
    if site.kind in ALL_DAV_KINDS:
        assert report["facts"]["hides_dotfiles"]["value"] == (site.kind in MAY_HIDE_DOTFILES)
        assert "davgate-doctor" not in direct.propfind("/").text
