"""The request sequences of desktop clients that cannot run here, as their bug reports give them."""

import pytest

from tests.support.backends import DAV_KINDS
from tests.support.client import XML, basic, lock_token
from tests.support.gateway import password
from tests.support.site import run_site
from tests.support.trees import write_tree

POLICY = """
version: 1
rules:
  - {path: /dav/docs, who: ana, allow: [read, write]}
  - {path: /dav/docs, who: ben, allow: read}
  - {path: /dav/docs/secret.txt, who: everyone, deny: all}
  - {path: /dav/forms, who: ana, allow: [read, create]}
  - {path: /dav/a/b/c, who: cy, allow: read}
  - {path: /dav/box, who: [ana, ben], allow: create}
  - {path: "/dav/box/*.exe", who: everyone, forbid: all}
  - {path: /dav/public, who: everyone, allow: read}
"""
FILES = {
    "docs/word.docx": b"original",
    "docs/writer.odt": b"original",
    "docs/secret.txt": b"secret",
    "docs/._secret.txt": b"its metadata",
    "docs/.DS_Store": b"names secret.txt",
    "forms/form.docx": b"original",
    "a/b/c/deep.txt": b"deep",
    "a/b/beside.txt": b"beside",
    "a/beside/": None,
    "box/earlier.txt": b"earlier",
    "public/notice.txt": b"notice",
}
WINDOWS = {"User-Agent": "Microsoft-WebDAV-MiniRedir/10.0.19045", "Translate": "f"}
FINDER = {"User-Agent": "WebDAVFS/3.0.0 (03008000) Darwin/23.0.0 (arm64)"}
OFFICE = {"User-Agent": "Microsoft Office Word 2014"}
WIN32_TIMES = (
    '<?xml version="1.0" encoding="utf-8" ?><D:propertyupdate xmlns:D="DAV:"'
    ' xmlns:Z="urn:schemas-microsoft-com:"><D:set><D:prop><Z:Win32LastModifiedTime>'
    "Wed, 01 May 2024 10:00:00 GMT</Z:Win32LastModifiedTime></D:prop></D:set></D:propertyupdate>"
)


@pytest.fixture(scope="module", params=DAV_KINDS)
def site(request, module_scratch):
    """Each test writes names of its own, as locks and uploads' windows outlive it."""
    settings = {"mounts": [{"path": "/dav"}], "users": ["ana", "ben", "cy"]}
    with run_site(
        module_scratch, request.param, FILES, POLICY, auth={"domains": "CORP"}, **settings
    ) as site:
        yield site


def ok(reply):
    assert 200 <= reply.status < 300, reply
    return reply


@pytest.mark.parametrize("target", ["/", "/dav/", "/dav/docs/"])
def test_windows_and_office_start_with_options_and_no_login(site, target):
    for headers in (WINDOWS, OFFICE | {"Authorization": "Bearer"}):
        reply = site.client(None, headers).request("OPTIONS", target)
        classes = ",".join(reply.headers.get_all("DAV")).replace(" ", "").split(",")
        assert reply.status == 200
        assert {"1", "2"} <= set(classes)
        assert reply.headers["MS-Author-Via"] == "DAV"
        assert target == "/" or "LOCK" in reply.headers["Allow"]


def test_options_is_the_same_for_every_path_of_a_mount(site):
    paths = ["docs/", "docs/word.docx", "docs/secret.txt", "missing"]
    answers = [site.client().request("OPTIONS", f"/dav/{path}").anonymised for path in paths]
    assert answers == answers[:1] * len(paths)


def test_repeated_dav_headers_lose_nothing(site):
    def classes(reply):
        return {word.strip() for line in reply.headers.get_all("DAV") for word in line.split(",")}

    direct, through = site.direct.request("OPTIONS", "/"), site.client().request("OPTIONS", "/dav/")
    assert classes(direct) <= classes(through)


def test_windows_browses_down_to_a_deep_grant(site):
    cy = site.client("cy", WINDOWS)
    for folder in ("/", "/dav", "/dav/a", "/dav/a/b", "/dav/a/b/c"):
        assert len(cy.propfind(folder, depth=0).hrefs) == 1
    for folder, child in [("/dav/a", "b"), ("/dav/a/b", "c"), ("/dav/a/b/c", "deep.txt")]:
        assert cy.propfind(folder).names == cy.get(f"{folder}/").names == {child}
    assert cy.propfind("/dav/a/desktop.ini", depth=0).status == 404
    assert "ERROR" not in site.gateway.stderr


@pytest.mark.parametrize(("name", "status"), [("CORP\\ana", 207), ("OTHER\\ana", 401)])
def test_windows_puts_a_domain_before_the_name(site, name, status):
    login = {"Authorization": basic(name, password("ana"))}
    assert site.client(None, WINDOWS | login).propfind("/dav/docs/").status == status


@pytest.mark.parametrize("folder", ["docs", "box"])
def test_explorer_copies_a_file(site, folder):
    ana, path = site.client("ana", WINDOWS), f"/dav/{folder}/explorer.txt"

    def set_times(headers):
        reply = ana.request("PROPPATCH", path, headers | XML, WIN32_TIMES)
        assert reply.xml().findtext(".//{DAV:}status") == "HTTP/1.1 200 OK", reply

    assert ana.propfind(path, depth=0).status == 404
    ok(ana.put(path, ""))
    lock = ana.lock(path)
    held = {"If": f"({lock_token(lock)})"}
    set_times(held)
    ok(ana.request("HEAD", path))
    ok(ana.put(path, "the content", held))
    set_times(held)
    ok(ana.unlock(path, lock))
    assert site.files()[f"{folder}/explorer.txt"] == b"the content"
    shown = ana.propfind(path, depth=0).xml()
    for name in ("{DAV:}getlastmodified", "{urn:schemas-microsoft-com:}Win32LastModifiedTime"):
        assert shown.findtext(f".//{name}") == "Wed, 01 May 2024 10:00:00 GMT"


@pytest.mark.parametrize("folder", ["docs", "box"])
def test_finder_copies_a_file(site, folder):
    ana, content = site.client("ana", FINDER), bytes(range(256)) * 300
    for litter in (".hidden", "._finder.bin", "finder.bin"):
        assert ana.propfind(f"/dav/{folder}/{litter}", depth=0).status == 404
    for name, body in [("finder.bin", content), ("._finder.bin", b"metadata")]:
        path = f"/dav/{folder}/{name}"
        ok(ana.put(path, ""))
        lock = ana.lock(path)
        headers = {
            "If": f"({lock_token(lock)})",
            "Transfer-Encoding": "chunked",
            "X-Expected-Entity-Length": len(body),
        }
        with ana.begin("PUT", path, headers) as upload:
            for chunk in (body[:5], body[5:], b""):
                upload.send_chunk(chunk)
            ok(upload.reply())
        assert site.relay.received("PUT")[-1].headers["Content-Length"] == str(len(body))
        ok(ana.unlock(path, lock))
        ok(ana.propfind(path, depth=0))
        assert site.files()[f"{folder}/{name}"] == body


def test_finders_own_files_do_not_give_away_a_hidden_one(site):
    ana = site.client("ana", FINDER)
    assert not ana.propfind("/dav/docs/").names & {"._secret.txt", ".DS_Store"}
    assert ana.get("/dav/docs/._secret.txt").status == 404
    assert ana.get("/dav/docs/.DS_Store").status == 404


def test_office_is_asked_to_log_in(site):
    reply = site.client(None, OFFICE | {"Authorization": "Bearer"}).request(
        "HEAD", "/dav/docs/word.docx"
    )
    assert reply.status == 401
    assert reply.headers["WWW-Authenticate"].startswith("Basic ")
    assert site.gateway.record(reply)["reason"] != "bad_token"


def test_word_saves_through_a_temporary_file(site):
    ana, path = site.client("ana", OFFICE), "/dav/docs/word.docx"
    lock = ana.lock(path)
    assert ana.get(path).body == b"original"
    ok(ana.put("/dav/docs/~$word.docx", "owner"))
    ok(ana.put("/dav/docs/1.tmp", "saved"))
    held = {"If": f"<{ana.url}{path}> ({lock_token(lock)})", "Overwrite": "T"}
    moved = ana.move("/dav/docs/1.tmp", path, held)
    assert (moved.status, site.files()["docs/word.docx"]) == (204, b"saved")
    assert ana.unlock(path, lock).status != 403  # some servers drop the lock with the old file
    ok(ana.delete("/dav/docs/~$word.docx"))


def test_a_refused_save_leaves_the_original_and_logs_the_missing_permission(site):
    ana = site.client("ana", OFFICE)
    ok(ana.put("/dav/forms/1.tmp", "saved"))
    reply = ana.move("/dav/forms/1.tmp", "/dav/forms/form.docx", {"Overwrite": "T"})
    assert reply.status == 403
    assert site.files()["forms/form.docx"] == b"original"
    assert "modify" in site.gateway.record(reply)["detail"]


def test_a_reader_cannot_lock_and_is_not_asked_for_another_password(site):
    ben = site.client("ben", OFFICE)
    assert ben.lock("/dav/docs/writer.odt").status == 403
    assert ben.lock("/dav/docs/not-yet.odt").status == 403
    assert "docs/not-yet.odt" not in site.files()


def test_libreoffice_saves_under_a_lock(site):
    ana, path = site.client("ana", {"User-Agent": "LibreOffice"}), "/dav/docs/writer.odt"
    question = '<propfind xmlns="DAV:"><prop><supportedlock/></prop></propfind>'
    answer = ana.request("PROPFIND", path, {"Depth": 0, **XML}, question)
    assert answer.xml().find(".//{DAV:}lockentry") is not None
    lock = ana.lock(path)
    held = {"If": f"<{ana.url}{path}> ({lock_token(lock)})"}
    ok(ana.request("LOCK", path, held | {"Timeout": "Second-180"}))  # a refresh has no body
    ok(ana.put(path, "saved", held))
    ok(ana.unlock(path, lock))
    assert site.files()["docs/writer.odt"] == b"saved"


@pytest.mark.parametrize("folder", ["docs", "box"])
def test_davfs2_logs_in_and_creates_a_file_by_locking_it(site, folder):
    agent, path = {"User-Agent": "davfs2/1.6.1 neon/0.32.5"}, f"/dav/{folder}/davfs.txt"
    ok(site.client(None, agent).request("OPTIONS", "/dav/"))
    assert site.client(None, agent).propfind("/dav/").status == 401
    ana = site.client("ana", agent)
    assert ana.propfind("/dav/").names == {"docs", "forms", "box", "public"}
    assert ana.request("HEAD", path).status == 404
    lock = ana.lock(path)
    ok(ana.put(path, "written", {"If": f"<{ana.url}{path}> ({lock_token(lock)})"}))
    ok(ana.request("HEAD", path))
    ok(ana.unlock(path, lock))
    assert site.files()[f"{folder}/davfs.txt"] == b"written"


def test_a_drop_box_shows_only_ones_own_upload_and_never_its_content(site):
    ana, ben, path = site.client("ana"), site.client("ben"), "/dav/box/bens.txt"
    assert ben.propfind("/dav/box/").names == set()
    ok(ben.put(path, "from ben"))
    assert ben.propfind("/dav/box/").names == {"bens.txt"}
    assert ben.get(path).status == 403
    assert ben.copy(path, "/dav/box/copy.txt").status == 403

    assert "bens.txt" not in ana.propfind("/dav/box/").names
    assert ana.propfind(path, depth=0).status == 404
    assert [reply.status for reply in (ana.put(path, "x"), ana.delete(path))] == [403, 403]

    assert ben.move(path, "/dav/box/earlier.txt").status in (403, 412)
    assert ben.move(path, "/dav/box/bens.exe").status == 403
    ok(ben.move(path, "/dav/box/renamed.txt"))
    ok(ben.delete("/dav/box/renamed.txt"))
    assert site.files()["box/earlier.txt"] == b"earlier"


def test_the_window_does_not_outlive_the_upload(site):
    ben, path = site.client("ben"), "/dav/box/reused.txt"
    ok(ben.put(path, "from ben"))
    ok(ben.delete(path))
    write_tree(site.root, {"box/reused.txt": "somebody else's"})
    assert ben.put(path, "from ben again").status == 403


def test_a_download_cannot_be_had_by_moving_an_upload_out_of_the_box(site):
    ana = site.client("ana")
    ok(ana.put("/dav/box/out.txt", "dropped"))
    assert ana.move("/dav/box/out.txt", "/dav/docs/out.txt").status == 403
