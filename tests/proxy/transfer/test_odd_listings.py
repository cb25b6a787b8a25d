"""Listings that the servers we can run do not produce: IIS's, unknown ones and broken ones."""

import gzip
from contextlib import suppress
from http.client import IncompleteRead

import pytest

from tests.listings.samples import IIS
from tests.support.gateway import Gateway
from tests.support.peers import multistatus, response

POLICY = r"""
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: "/**/secret*", who: ana, deny: all}
  - {path: '/files/d/x #1\?.txt', who: ana, deny: all}
"""
HTML = {"Content-Type": "text/html; charset=utf-8"}
LIMITS = {"index_size": 100_000, "listing_entry": 10_000}


@pytest.fixture(scope="module")
def gateway(module_scratch, backend):
    mounts = [{"path": "/files", "backend": f"{backend.url}/inner/"}]
    with Gateway(module_scratch, POLICY, mounts=mounts, limits=LIMITS) as gateway:
        yield gateway


@pytest.fixture
def ana(gateway, backend):
    backend.on("PROPFIND", "/inner/d", multistatus("/inner/d/"))  # whatever the last test left
    return gateway.client("ana")


def test_iis_keeps_its_look_and_loses_the_whole_row(ana, backend):
    backend.on("GET", "/inner/d", response(200, IIS, HTML))
    reply = ana.get("/files/d/")
    assert reply.names == {"sub", "a b.txt"}
    assert "[To Parent Directory]" in reply.text
    assert "9:06 AM" in reply.text
    assert not [trace for trace in ("secret", "73519", "11:59", "/inner") if trace in reply.text]


@pytest.fixture
def no_propfind(ana, backend):
    """The backend says that the folder is one, but not what is in it."""

    def answer(request, connection):
        connection.read_body(request)
        shallow = request.headers["Depth"] == "0"
        connection.send(multistatus("/inner/d/") if shallow else response(403))

    backend.on("PROPFIND", "/inner/d", answer)


@pytest.mark.parametrize(
    "answer",
    [
        response(405),
        response(403, "secret.txt", HTML),
        response(200, "secret.txt", {"Content-Type": "text/plain"}),
        response(200, "<a href='help'>secret.txt</a>", HTML),
    ],
    ids=["no index", "forbidden", "text", "an application"],
)
def test_without_a_usable_index_our_page_is_made_from_propfind(ana, backend, answer):
    backend.on("GET", "/inner/d", answer)
    listed = multistatus("/inner/d/", "/inner/d/sub/", "/inner/d/a.txt", "/inner/d/secret.txt")
    backend.on("PROPFIND", "/inner/d", listed)
    reply = ana.get("/files/d/")
    assert reply.names == {"sub", "a.txt"}
    assert b"secret" not in reply.whole


def test_a_charset_that_does_not_exist_is_ignored(ana, backend):
    backend.on("GET", "/inner/d", response(200, IIS, {"Content-Type": "text/html; charset=None"}))
    assert ana.get("/files/d/").names == {"sub", "a b.txt"}


@pytest.mark.usefixtures("no_propfind")
def test_unknown_html_becomes_our_own_page(ana, backend):
    page = """<div class="their-look" data-names="secret.txt"><script>show("secret.txt")</script>
        <a href="secret.txt">one</a> <a href="sub/">next to secret.txt</a>
        <a href="%3Cimg%20src=x%3E.txt">three</a></div>"""
    backend.on("GET", "/inner/d", response(200, page, HTML))
    reply = ana.get("/files/d/")
    assert reply.names == {"sub", "<img src=x>.txt"}
    assert not [text for text in ("secret", "their-look", "<script", "<img") if text in reply.text]


@pytest.mark.parametrize(
    ("body", "headers"),
    [
        (b"PK\x03\x04secret.txt", {"Content-Type": "application/zip"}),
        (b"a.txt\nsecret.txt\n", {"Content-Type": "text/plain"}),
        (b"a.txt\nsecret.txt\n", {}),
        (b'{"files": {"secret.txt": 1}}', {"Content-Type": "application/json"}),
        (b'[{"name": "secret.txt", "type": "fi', {"Content-Type": "application/json"}),
        (b"<files><f n='secret.txt'/></files>", {"Content-Type": "text/xml"}),
        (IIS, HTML | {"Content-Encoding": "br"}),
        (gzip.compress(IIS.encode(), 0)[:-20], HTML | {"Content-Encoding": "gzip"}),
    ],
    ids=["archive", "text", "no type", "odd JSON", "cut JSON", "odd XML", "brotli", "cut gzip"],
)
@pytest.mark.usefixtures("no_propfind")
def test_a_folder_answer_that_cannot_be_filtered_is_refused(ana, backend, body, headers):
    backend.on("GET", "/inner/d", response(200, body, headers))
    reply = ana.get("/files/d/")
    assert reply.status == 502
    assert b"secret" not in reply.whole


def test_a_listing_that_is_compressed_unasked_is_filtered(ana, backend):
    gzipped = HTML | {"Content-Encoding": "gzip"}
    backend.on("GET", "/inner/d", response(200, gzip.compress(IIS.encode()), gzipped))
    reply = ana.get("/files/d/")
    assert (reply.names, reply.headers["Content-Encoding"]) == ({"sub", "a b.txt"}, None)


def test_a_listing_served_without_the_final_slash_is_filtered(ana, backend):
    backend.on("GET", "/inner/d", response(200, IIS, HTML))
    reply = ana.get("/files/d")
    assert (reply.status, reply.headers["Location"]) == (301, "/files/d/")
    assert b"secret" not in reply.whole


def test_an_href_is_judged_by_its_whole_name_however_it_is_written(ana, backend):
    hidden = ["x #1?.txt", "%73ecret.txt", "&#115;ecret.txt", "<![CDATA[secret.txt]]>", "SECRET"]
    hrefs = [f"/inner/d/{name}" for name in ["", "x", *hidden]]
    hrefs += [f"{backend.url}/inner/d/{name}" for name in ("full.txt", "secret.txt")]
    backend.on("PROPFIND", "/inner/d", multistatus(*hrefs))
    assert ana.propfind("/files/d/").hrefs == ["/files/d/", "/files/d/x", "/files/d/full.txt"]


def test_an_href_outside_the_mount_is_dropped(ana, backend):
    hrefs = ["/inner/d/", "/elsewhere/a.txt", "/inner-2/a.txt", "/inner/d/../../a.txt"]
    backend.on("PROPFIND", "/inner/d", multistatus(*hrefs))
    assert ana.propfind("/files/d/").hrefs == ["/files/d/"]


@pytest.mark.parametrize("status", [207, 403, 409, 423, 424, 500])
def test_error_bodies_are_filtered_too(ana, backend, status):
    answer = multistatus("/inner/a.txt", "/inner/secret.txt", status=status)
    backend.on("PROPFIND", "/inner/a.txt", multistatus("/inner/a.txt"))
    backend.on("DELETE", "/inner/a.txt", answer)
    reply = ana.delete("/files/a.txt")
    assert reply.status == status
    assert b"secret" not in reply.whole


@pytest.mark.parametrize("status", [300, 403, 404, 406])
def test_an_error_for_a_missing_file_does_not_betray_neighbours(ana, backend, status):
    """Apache's MultiViews and mod_speling list similar names. Even the status would tell."""
    backend.on("GET", "/inner/sec", response(status, '<a href="secret.txt">secret.txt</a>', HTML))
    assert ana.get("/files/sec").anonymised == ana.get("/files/nothing").anonymised


@pytest.mark.parametrize("status", [403, 500])
def test_an_error_for_a_file_keeps_its_status_and_loses_its_page(ana, backend, status):
    backend.on("PROPFIND", "/inner/b.txt", multistatus("/inner/b.txt"))
    backend.on("GET", "/inner/b.txt", response(status, '<a href="secret.txt">secret.txt</a>', HTML))
    reply = ana.get("/files/b.txt")
    assert reply.status == status
    assert b"secret" not in reply.whole


@pytest.mark.parametrize(
    "body",
    [
        "secret.txt",
        "<html><body>secret.txt</body></html>",
        '<multistatus xmlns="DAV:"><response><href>/inner/d/secret.txt</href>',
        '<!DOCTYPE m [<!ENTITY e "secret.txt">]><multistatus xmlns="DAV:">&e;</multistatus>',
    ],
)
def test_a_multistatus_that_cannot_be_read_is_never_a_whole_answer(ana, backend, body):
    backend.on("PROPFIND", "/inner/d", response(207, body, {"Content-Type": "text/xml"}))
    with suppress(IncompleteRead, ConnectionError):  # a stream that has begun can only be cut
        reply = ana.propfind("/files/d/")
        assert reply.status == 502
        assert b"secret" not in reply.whole


@pytest.mark.parametrize("coding", ["identity", "gzip"])
@pytest.mark.usefixtures("no_propfind")
def test_an_index_may_be_as_large_as_the_limit_once_it_is_inflated(gateway, ana, backend, coding):
    def get(size):
        body = IIS.ljust(size).encode()
        body = gzip.compress(body) if coding == "gzip" else body
        backend.on("GET", "/inner/d", response(200, body, HTML | {"Content-Encoding": coding}))
        return ana.get("/files/d/")

    assert get(LIMITS["index_size"]).names == {"sub", "a b.txt"}
    reply = get(LIMITS["index_size"] + 1)
    assert reply.status == 502
    assert "limits.index_size" in gateway.record(reply)["detail"]


def test_an_entry_over_the_limit_is_refused_with_the_settings_name(gateway, ana, backend):
    backend.on("PROPFIND", "/inner/d", multistatus("/inner/d/", "/inner/d/" + "x" * 10_000))
    reply = ana.propfind("/files/d/")
    assert reply.status == 502
    assert "limits.listing_entry" in gateway.record(reply)["detail"]


def test_a_fault_late_in_a_long_listing_cuts_the_connection(ana, backend):
    hrefs = [f"/inner/d/{n}" for n in range(5000)]
    backend.on("PROPFIND", "/inner/d", multistatus(*hrefs, "<broken>"))
    with pytest.raises((IncompleteRead, ConnectionError)):
        ana.propfind("/files/d/")
