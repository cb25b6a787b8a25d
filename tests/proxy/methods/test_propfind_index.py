"""PROPFIND on a server without WebDAV, for what no real one does on demand."""

import json
import threading
import time
from http.client import IncompleteRead

import pytest

from tests.support.client import XML
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, response

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: read}
  - {path: "/**/secret*", who: ana, deny: all}
"""
DATE = "Tue, 01 Jul 2025 10:20:30 GMT"
HTML = {"Content-Type": "text/html"}
MOST = 600


class Plain(Scripted):
    fallback = None  # the answer for any name below /app

    def _answer(self, request):
        if request.method not in ("GET", "HEAD"):
            return response(405)
        answer = super()._answer(request)
        if self.fallback and request.target.startswith("/app/") and answer == response(404):
            head = self.fallback[: self.fallback.index(b"\r\n\r\n") + 4]
            return head if request.method == "HEAD" else self.fallback
        return answer

    def file(self, path, size=3, **headers):
        stored = {"Last-Modified": DATE, "ETag": '"own"', "Accept-Ranges": "bytes"}
        self.on("GET", path, response(200, b"x" * size, stored | headers))

    def folder(self, path, *names, page=None):
        links = "".join(f'<a href="{name}">{name}</a>' for name in names)
        self.on("GET", path, response(200, page or links, HTML))

    def asked(self, path):
        return [each.method for each in self.requests if each.target == path]


@pytest.fixture(scope="module")
def plain():
    with Plain() as plain:
        yield plain


@pytest.fixture(scope="module")
def gateway(module_scratch, plain):
    mounts = [
        {"path": "/", "backend": plain.url},
        {"path": "/top/inner", "backend": f"{plain.url}/elsewhere/"},
        {"path": "/top/secret", "backend": f"{plain.url}/elsewhere/"},
        {"path": "/way/down", "backend": f"{plain.url}/elsewhere/"},
        {"path": "/off", "backend": plain.url, "complete": {"propfind": False}},
    ]
    with Gateway(module_scratch, POLICY, mounts=mounts, limits={"walk_entries": MOST}) as gateway:
        yield gateway


@pytest.fixture
def ana(gateway, plain):
    plain.clear()
    return gateway.client("ana")


def ask(client, target, body):
    body = f'<propfind xmlns="DAV:">{body}</propfind>'
    return client.request("PROPFIND", target, {"Depth": 1, **XML}, body)


def values(reply, name):
    found = (entry.findtext(f".//{{DAV:}}{name}") for entry in reply.xml())
    return dict(zip(reply.hrefs, found, strict=True))


def test_it_can_be_turned_off(ana):
    assert ana.propfind("/off/").status == 405
    headers = ana.request("OPTIONS", "/off/").headers
    assert (headers["DAV"], headers["Allow"]) == (None, "OPTIONS, GET, HEAD")


@pytest.mark.parametrize("depth", ["infinity", None])
def test_a_folder_has_only_finite_depth(ana, plain, depth):
    plain.folder("/d", "a.txt")
    reply = ana.propfind("/d/", depth)
    assert (reply.status, "propfind-finite-depth" in reply.text) == (403, True)


def test_mounts_below_show_among_the_entries(ana, plain):
    plain.folder("/top", "a.txt", "inner")
    plain.file("/top/a.txt")
    assert ana.propfind("/top").hrefs == ["/top/", "/top/a.txt", "/top/inner/"]
    assert ana.propfind("/way").hrefs == ["/way/", "/way/down/"]


def test_files_are_asked_for_only_what_the_client_wants(ana, plain):
    plain.folder("/d", "a.txt")
    plain.file("/d/a.txt")
    reply = ask(ana, "/d/", '<prop><resourcetype/><odd xmlns="urn:x"/></prop>')
    statuses = [status.text[9:12] for status in reply.xml()[1].iter("{DAV:}status")]
    assert (statuses, "getcontentlength" in reply.text) == (["200", "404"], False)
    assert values(ask(ana, "/d/", "<propname/>"), "getetag") == {"/d/": None, "/d/a.txt": ""}
    assert plain.asked("/d/a.txt") == []
    assert values(ask(ana, "/d/", "<prop><getetag/></prop>"), "getetag")["/d/a.txt"] == '"own"'
    assert plain.asked("/d/a.txt") == ["HEAD"]


def test_one_request_finds_the_zone_of_nginxs_page(ana, plain):
    rows = "".join(
        f'<a href="{name}">{name}</a>      01-Jul-2025 15:50      {size}\r\n'
        for name, size in (("sub/", "-"), ("secret", 1), ("a", 3), ("b", 1234), ("c", "12K"))
    )
    plain.folder("/n", page=f'<h1>Index</h1><hr><pre><a href="../">../</a>\r\n{rows}</pre><hr>')
    plain.file("/n/a")
    plain.file("/n/c", 12345)
    reply = ana.propfind("/n/")
    minute = DATE.replace(":30", ":00")
    assert [*values(reply, "getlastmodified").values()] == [None, minute, minute, minute, DATE]
    assert [*values(reply, "getcontentlength").values()] == [None, None, "3", "1234", "12345"]
    assert values(reply, "getetag")["/n/b"].startswith("W/")
    assert [len(plain.asked(f"/n/{name}")) for name in ("secret", "a", "b", "c")] == [0, 1, 0, 1]


@pytest.mark.parametrize(
    ("answer", "length"),
    [
        (response(206, "x", {"Content-Range": "bytes 0-0/77"}), "77"),
        (response(416, "", {"Content-Range": "bytes */0"}), "0"),
        (b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n0\r\n\r\n", "2"),
    ],
)
def test_get_gives_the_length_that_head_omits(ana, plain, answer, length):
    plain.folder("/g", "a.txt")
    plain.on("HEAD", "/g/a.txt", response(200, "", {"Content-Length": None, "Last-Modified": DATE}))
    plain.on("GET", "/g/a.txt", answer)
    assert values(ana.propfind("/g/"), "getcontentlength")["/g/a.txt"] == length


def test_a_refused_file_stays_listed_and_a_failure_is_no_shorter_listing(ana, plain):
    plain.folder("/f", "a.txt")
    plain.on("GET", "/f/a.txt", response(403))
    assert ana.propfind("/f/").names == {"a.txt"}
    plain.on("GET", "/f/a.txt", response(500))
    assert ana.propfind("/f/").status == 502


def test_a_late_failure_cuts_the_answer(ana, plain):
    plain.folder("/late", *(f"{n}.txt" for n in range(300)))
    for n in range(299):
        plain.file(f"/late/{n}.txt")
    plain.on("GET", "/late/299.txt", response(500))
    with pytest.raises((IncompleteRead, ConnectionError)):
        ana.propfind("/late/")


def test_few_requests_are_in_flight(ana, plain):
    active, counts = set(), []

    def slowly(request, connection):
        active.add(threading.get_ident())
        time.sleep(0.02)
        counts.append(len(active))
        active.discard(threading.get_ident())
        connection.send(response(200, "", {"Last-Modified": DATE}))

    plain.folder("/slow", *map(str, range(30)))
    for n in range(30):
        plain.on("HEAD", f"/slow/{n}", slowly)
    assert len(ana.propfind("/slow/").names) == 30
    assert 1 < max(counts) <= 6


def test_only_visible_files_that_need_a_request_count_towards_the_limit(ana, plain):
    plain.folder("/many", *map(str, range(MOST + 1)))
    assert ana.propfind("/many/").status == 403
    assert plain.asked("/many/0") == []
    plain.folder("/many", *(f"secret{n}" for n in range(MOST + 1)))
    assert ana.propfind("/many/").names == set()
    items = [{"name": str(n), "type": "file", "mtime": DATE, "size": n} for n in range(2000)]
    plain.on("GET", "/many", response(200, json.dumps(items), {"Content-Type": "application/json"}))
    assert len(ana.propfind("/many/").names) == 2000


@pytest.mark.parametrize("links", ["", '<a href="secret.txt">secret.txt</a>'])
def test_a_page_that_may_list_by_script_is_not_an_empty_folder(ana, plain, links):
    plain.folder("/js", page=f"{links}<script>list()</script>")
    assert ana.propfind("/js/").status == 403


def test_a_page_that_is_run_is_no_listing(ana, plain):
    plain.folder("/php", "made-up.txt")
    plain.folder("/php/index.php", page="another length")
    assert "index file" in ana.propfind("/php/").text


def test_what_is_served_for_a_missing_name_is_missing(ana, plain):
    plain.folder("/app", "page.html", "secret.html")
    plain.file("/app/page.html", 5, **HTML)
    plain.file("/app/page", 5, **HTML)
    plain.fallback = response(200, "<a href=x>x</a>", HTML | {"Last-Modified": DATE, "ETag": '"f"'})
    hidden = ana.propfind("/app/secret.html").anonymised
    for name in ("gone", "gone/", "gone.html", "gone.txt", "gone/deeper/", "page"):
        assert ana.propfind(f"/app/{name}").anonymised == hidden, name
    assert ana.propfind("/app/page.html").hrefs == ["/app/page.html"]
