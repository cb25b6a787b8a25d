"""What desktop clients were seen to send, in a quick form. `make interop` runs the clients."""

import pytest

from tests.support.client import XML, lock_token
from tests.support.gateway import password
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: "/**/*.key", who: everyone, deny: read}
"""
FILES = {"keys/door.key": b"secret", "keys/.DS_Store": b"door.key", "own/.DS_Store": b"view"}
FILES |= {"own/a.txt": b"a", "odd/one\\two.txt": b"odd", "odd/gr\udcfcn/a.txt": b"odd"}


@pytest.fixture(scope="module", params=["apache-dav", "rclone-dav"])
def shared_site(request, module_scratch):
    with run_site(module_scratch, request.param, FILES, POLICY) as site:
        yield site


@pytest.fixture
def ana(shared_site):
    return shared_site.client("ana")


def test_nobody_deletes_or_replaces_with_its_folder_what_they_cannot_see(shared_site, ana):
    assert ana.propfind("/keys/").names == set()
    replies = ana.delete("/keys/"), ana.move("/own/", "/keys/"), ana.copy("/own/a.txt", "/keys")
    assert [reply.status for reply in replies] == [403] * 3
    assert shared_site.files()["keys/door.key"] == b"secret"


def test_a_password_in_the_destination_goes_no_further(shared_site, ana):
    gateway = shared_site.gateway
    url = gateway.url.replace("//", f"//ana:{password('ana')}@")
    reply = ana.request("COPY", "/own/a.txt", {"Destination": f"{url}/b.txt"})
    assert (reply.status, shared_site.files()["b.txt"]) == (201, b"a")
    assert password("ana") not in f"{gateway.record(reply)}{shared_site.relay.requests}"


def test_a_locks_owner_may_have_a_prefix_of_its_own(ana):
    body = (
        '<a:lockinfo xmlns:a="DAV:"><a:lockscope><a:exclusive/></a:lockscope><a:locktype><a:write/>'
        "</a:locktype><a:owner><a:href>mailto:ana@example.com</a:href></a:owner></a:lockinfo>"
    )
    lock = ana.request("LOCK", "/own/a.txt", XML, body)
    assert lock.xml().findtext(".//{DAV:}owner/{DAV:}href") == "mailto:ana@example.com"
    assert ana.unlock("/own/a.txt", lock).status == 204


def test_what_is_listed_can_be_opened_renamed_and_deleted(shared_site, ana):
    listed = ana.propfind("/odd/").hrefs[1:]
    assert len(listed) == 2
    for href in listed:
        inside = "a.txt" if href.endswith("/") else ""
        assert ana.get(href + inside).text == "odd"
        assert ana.copy(href, "/odd/copy").status == 201
        assert ana.delete(href).status == 204
        assert ana.move("/odd/copy", href).status == 201
        assert ana.move(href, "/odd/plain").status == 201
        assert ana.delete("/odd/plain").status == 204
    assert shared_site.files()["odd/"] is None


def test_a_ds_store_is_listed_only_where_nothing_is_hidden(ana):
    assert (ana.propfind("/own/").names, ana.get("/own/.DS_Store").text) == (
        {"a.txt", ".DS_Store"},
        "view",
    )
    assert ana.get("/keys/.DS_Store").status == 404


def test_the_file_that_a_lock_made_can_be_filled_at_once(shared_site, ana):
    """As davfs2 does it, within the second in which Apache calls the file's tag weak."""
    token = {"If": f"({lock_token(ana.lock('/new.txt'))})"}
    tag = ana.request("HEAD", "/new.txt").headers["ETag"].removeprefix("W/")
    if shared_site.kind == "apache-dav":
        assert ana.put("/new.txt", "stale", token | {"If-Match": '"another"'}).status == 412
    assert ana.put("/new.txt", "new", token | {"If-Match": tag}).status < 300
    assert shared_site.files()["new.txt"] == b"new"
