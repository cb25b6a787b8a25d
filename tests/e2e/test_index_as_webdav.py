"""A real server without WebDAV, mounted as read-only WebDAV and copied by rclone."""

import os
import subprocess
from urllib.parse import unquote

import pytest

from tests.support.backends import ALL_DAV_KINDS, ALL_KINDS, NGINX, as_parameters
from tests.support.gateway import password
from tests.support.programs import require
from tests.support.site import run_site
from tests.support.trees import read_tree

LISTING = [kind for kind in ALL_KINDS if kind not in (*ALL_DAV_KINDS, "s3", "busybox")]
LIGHT = ("nginx-json", "apache-table", "python-http")
EXACT = ("nginx-json", "nginx-xml", "caddy-browse", "rclone-http")
POLICY = """
version: 1
rules:
  - {path: /web, who: ana, allow: read}
  - {path: "/web/**/secret*", who: ana, deny: all}
"""
VISIBLE = {
    "plain.txt": b"plain",
    "page.html": b'<a href="made-up.txt">made-up.txt</a>',
    "large.bin": bytes(1_234_567),
    "empty.txt": b"",
    "no suffix": b"<html>no suffix</html>",
    "100% #1?.txt": b"marks",
    "a&b <c> 'd' \"e\".txt": b"markup",
    "co:lon [1]+.txt": b"colon",
    f"{'long name ' * 9}.txt": b"long",
    "日本語/é.txt": b"CJK",
    "one/two words/deep.txt": b"deep",
    "nothing/": None,
}
HIDDEN = {"secret.txt": b"no", "secret folder/a.txt": b"no", "one/secret.key": b"no"}
FILES = {f"pub/tree/{name}": content for name, content in (VISIBLE | HIDDEN).items()} | {
    "pub/site/index.html": b'<a href="made-up.txt">made-up.txt</a>',
    "pub/site/other.txt": b"other",
    "pub/links/a.txt": b"a",
}
PROPERTIES = ("getcontentlength", "getlastmodified")


@pytest.fixture(scope="module", params=as_parameters(LISTING, slow={*LISTING} - {*LIGHT}))
def site(request, module_scratch):
    mounts = [{"path": "/web", "backend": "/pub/"}]
    with run_site(module_scratch, request.param, FILES, POLICY, mounts=mounts) as site:
        yield site


def details(reply) -> dict[str, tuple]:
    return {
        href: tuple(entry.findtext(f".//{{DAV:}}{name}") for name in PROPERTIES)
        for href, entry in zip(reply.hrefs, reply.xml(), strict=True)
    }


def test_rclone_copies_all_that_is_visible(site, scratch):
    env = {"HOME": str(scratch), "PATH": os.defpath, "LC_ALL": "C.UTF-8"}

    def rclone(*arguments):
        command = [require("rclone"), "--retries=1", "--low-level-retries=1", *arguments]
        result = subprocess.run(command, env=env, capture_output=True, text=True)
        log = result.stderr.replace("ERROR : No common hash", "")  # as on any plain WebDAV server
        assert (result.returncode, "ERROR" in log) == (0, False), log
        return result.stdout

    env |= {"RCLONE_WEBDAV_URL": f"{site.gateway.url}/web", "RCLONE_WEBDAV_USER": "ana"}
    env["RCLONE_WEBDAV_PASS"] = rclone("obscure", password("ana")).strip()
    site.relay.clear()
    rclone("copy", "--create-empty-src-dirs", ":webdav:tree", scratch / "copy")
    assert read_tree(scratch / "copy") == VISIBLE
    rclone("check", "--download", ":webdav:tree", scratch / "copy")
    assert site.relay.writes == []
    assert [each for each in site.relay.requests if "secret" in each.target] == []


def test_depths_agree_and_only_inexact_pages_cost_requests(site):
    ana = site.client("ana")
    site.relay.clear()
    listed = details(ana.propfind("/web/tree/"))
    asked = [each.target for each in site.relay.received("HEAD")]
    assert asked.count("/pub/tree/large.bin") == (site.kind not in EXACT)
    assert listed.keys() == details(ana.propfind("/web/tree")).keys()
    for href, (length, modified) in listed.items():
        if href.endswith("/"):
            assert ana.propfind(href[:-1], 0).hrefs == ana.propfind(href, 0).hrefs == [href]
            continue
        assert int(length) == len(VISIBLE[unquote(href).removeprefix("/web/tree/")])
        assert modified is not None
        for target, depth in ((href, 0), (f"{href}/", 1), (href, "infinity")):
            assert details(ana.propfind(target, depth)) == {href: (length, modified)}


def test_hidden_is_the_same_as_missing(site):
    ana = site.client("ana")
    names = ("secret.txt", "secret", "secret%20folder/", "gone.txt", "gone/", "gone/index.html")
    for depth in (0, 1, "infinity"):
        replies = [ana.propfind(f"/web/tree/{n}", depth) for n in (*names, "plain.txt/x", "page")]
        assert [reply.status for reply in replies] == [404] * len(replies)
        assert all(reply.anonymised == replies[0].anonymised for reply in replies)


def test_an_index_file_is_never_taken_for_the_listing(site):
    ana = site.client("ana")
    reply = ana.propfind("/web/site/")
    if site.kind == "rclone-http":  # it serves none
        assert reply.names == {"index.html", "other.txt"}
    else:
        assert (reply.status, "index file" in reply.text) == (403, True)
    assert ana.propfind("/web/site/", 0).hrefs == ["/web/site/"]
    [(length, _)] = details(ana.propfind("/web/site/index.html", 0)).values()
    assert int(length) == len(FILES["pub/site/index.html"])


def test_a_dangling_link_is_left_out(site):
    (site.root / "pub/links/dangling").symlink_to("nowhere")
    reply = site.client("ana").propfind("/web/links/")
    if site.kind == "jetty-list":  # it hangs up when asked for one
        assert reply.status == 502
    else:
        assert reply.names == {"a.txt"}


def test_it_is_offered_as_class_1(site):
    for target in ("/", "/web/tree/"):
        headers = site.client("ana").request("OPTIONS", target).headers
        assert (headers["DAV"], headers["Allow"]) == ("1", "OPTIONS, GET, HEAD, PROPFIND")


@pytest.mark.interop
def test_nginxs_html_in_local_time_costs_one_request(scratch, monkeypatch):
    monkeypatch.setitem(NGINX, "nginx-html", ("", "autoindex on; autoindex_localtime on;"))
    monkeypatch.setattr("tests.support.backends.KINDS", ["nginx-html"])
    monkeypatch.setenv("TZ", "IST-5:30")
    mounts = [{"path": "/web", "backend": "/pub/"}]
    with run_site(scratch, "nginx-html", FILES, POLICY, mounts=mounts) as site:
        ana = site.client("ana")
        listed = details(ana.propfind("/web/tree/"))
        assert len([each for each in site.relay.requests if "." in each.target]) == 1
        for href in (href for href in listed if not href.endswith("/")):
            length, modified = details(ana.propfind(href, 0))[href]
            assert listed[href] == (length, f"{modified[:-6]}00 GMT")
