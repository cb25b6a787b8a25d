"""Desktop clients and libraries, run for real through the gateway in front of real servers."""

import json
import os
import random
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from urllib.parse import quote

import pytest

from tests.interop.clients.file_managers import (
    FAILURES,
    Davfs,
    Fsspec,
    Gio,
    Kio,
    Lftp,
    NpmWebdav,
    Rclone,
)
from tests.interop.clients.home import PASSWORD, ClientError, Home
from tests.interop.clients.libreoffice import odt, text_of, writer
from tests.support.site import Site, run_site
from tests.support.trees import read_tree, write_tree

POLICY = """
version: 1
rules:
  - {path: /, who: authenticated, allow: read}
  - {path: "/home/{user}", who: authenticated, allow: [read, write]}
  - {path: /home, who: root, allow: all}
  - {path: "/**/*.key", who: [ana, ben], deny: read}
"""
FILES = {"notes.txt": b"notes", "docs/a b.txt": b"one", "docs/door.key": b"secret"}
LARGE = random.Random(1).randbytes(1_500_000)
FILE_MANAGERS = [Gio, Davfs, Kio, Lftp, Fsspec, NpmWebdav]

_numbers = count(1)


@dataclass(frozen=True)
class Folder:
    """A new folder in ana's home for each test, as a backend's locks outlive its files."""

    site: Site
    path: str

    @property
    def url(self) -> str:
        return self.site.gateway.url + self.path

    @property
    def on_disk(self) -> Path:
        return self.site.root / self.path.strip("/")

    def files(self):
        return read_tree(self.on_disk)

    def write(self, files) -> None:
        """Dated an hour ago: Apache gives a file a weak ETag for a second, which fails If-Match."""
        write_tree(self.site.root, {self.path[1:] + name: files[name] for name in files})
        for name in files:
            os.utime(self.on_disk / name, (time.time() - 3600,) * 2)

    def records(self, method=None) -> list[dict]:
        """The audit records of all requests so far for the folder and what is in it."""
        gateway = self.site.gateway
        gateway.record(gateway.client("ana").request("OPTIONS", "/"))  # they are written in order
        ours = [r for r in gateway.records() if f"{r['path']}/".startswith(self.path)]
        return [r for r in ours if method in (None, r["method"])]

    def statuses(self, method: str) -> list[int]:
        """How the gateway answered, apart from asking for a login."""
        return [record["status"] for record in self.records(method) if record["status"] != 401]

    def is_locked(self, name: str) -> bool:
        """Whether a second lock is refused, also by a backend that keeps its own locks."""
        clients, target = [self.site.client("ana")], self.path + quote(name)
        if self.site.kind in ("apache-dav", "wsgidav"):
            clients.append(self.site.direct)
        refused = set()
        for client in clients:
            reply = client.lock(target)
            refused.add(reply.status == 423)
            if reply.status != 423:
                assert client.unlock(target, reply).status == 204
        (agreed,) = refused
        return agreed


@pytest.fixture(scope="module")
def site_of(module_scratch):
    """Starts a backend and its gateway when a test first asks for that kind."""
    with ExitStack() as stack:

        @cache
        def site_of(kind):
            # Without this, nginx's unlisted dot-files could match the pattern in any folder.
            mounts = [{"path": "/", "hides_dotfiles": False}] if kind == "nginx-dav" else None
            site = run_site(module_scratch, kind, {"home/ana/": None}, POLICY, mounts=mounts)
            return stack.enter_context(site)

        yield site_of


@pytest.fixture(params=["apache-dav", "nginx-dav", "rclone-dav"])
def kind(request):
    return request.param


@pytest.fixture
def folder(site_of, kind):
    folder = Folder(site_of(kind), f"/home/ana/work{next(_numbers)}/")
    folder.write(FILES)
    yield folder
    for record in folder.records():  # shown beside a failure
        print(record["method"], record["path"], record["status"], record["reason"])


@pytest.fixture
def home(scratch):
    return Home(scratch / "home")


@pytest.mark.parametrize("manager", FILE_MANAGERS)
def test_a_client_lists_and_downloads_only_what_is_visible(manager, folder, home, scratch):
    folder.write({"docs/é & co.bin": LARGE})
    (scratch / "down").mkdir()
    with manager(home, folder.url) as client:
        assert client.names() == {"notes.txt", "docs"}
        assert client.names("docs") == {"a b.txt", "é & co.bin"}
        client.download("docs/é & co.bin", scratch / "down/large")
        with pytest.raises(FAILURES):
            client.download("docs/door.key", scratch / "down/key")
    assert read_tree(scratch / "down") == {"large": LARGE}
    assert folder.files() == FILES | {"docs/é & co.bin": LARGE}


@pytest.mark.parametrize("manager", FILE_MANAGERS)
def test_a_client_makes_replaces_and_deletes_files_and_folders(manager, folder, home, scratch):
    write_tree(scratch, {"large": LARGE, "small": b"small"})
    with manager(home, folder.url) as client:
        client.make_folder("new one")
        assert folder.files() == FILES | {"new one/": None}
        client.upload(scratch / "large", "new one/é.bin")
        client.upload(scratch / "small", "notes.txt")
        assert folder.files() == FILES | {"new one/é.bin": LARGE, "notes.txt": b"small"}
        assert client.names("new one") == {"é.bin"}

        client.delete("new one/é.bin")
        client.delete_folder("new one")
        assert client.names() == {"notes.txt", "docs"}
    assert folder.files() == FILES | {"notes.txt": b"small"}


@pytest.mark.parametrize("manager", FILE_MANAGERS)
def test_a_client_renames_files_and_folders(manager, folder, home):
    folder.write({"old/kept.txt": b"kept"})
    with manager(home, folder.url) as client:
        client.rename("notes.txt", "old/my notes.txt")
        client.rename("old", "new")
        assert client.names() == {"docs", "new"}
        assert client.names("new") == {"kept.txt", "my notes.txt"}
    moved = {"new/kept.txt": b"kept", "new/my notes.txt": b"notes"}
    assert folder.files() == {name: FILES[name] for name in FILES if name != "notes.txt"} | moved


def test_davfs2_locks_a_file_while_it_is_open_for_writing(folder, home):
    with Davfs(home, folder.url) as client, (client.root / "notes.txt").open("ab") as file:
        assert folder.is_locked("notes.txt")
        file.write(b" and more")
    assert folder.files() == FILES | {"notes.txt": b"notes and more"}
    assert not folder.is_locked("notes.txt")


def test_npm_webdav_locks_writes_and_unlocks(folder, home):
    """Its lock's owner has an XML prefix of its own, which rclone echoes without declaring it."""
    with NpmWebdav(home, folder.url) as client:
        token = client.call("lock", "notes.txt")["token"]
        assert folder.statuses("LOCK") == [200]
        assert folder.is_locked("notes.txt")
        client.call("putFileContents", "notes.txt", "new", {"headers": {"If": f"(<{token}>)"}})
        client.call("unlock", "notes.txt", f"<{token}>")
    assert folder.files() == FILES | {"notes.txt": b"new"}
    assert not folder.is_locked("notes.txt")


def test_libreoffice_opens_locks_edits_and_saves(folder, home):
    folder.write({"docs/plan.odt": odt("First.")})
    with writer(home) as office:
        assert set(office("names", f"{folder.url}docs/")) == {"a%20b.txt", "plan.odt"}
        opened = office("open", f"{folder.url}docs/plan.odt")
        assert opened == {"text": "First.", "read_only": False}
        assert folder.is_locked("docs/plan.odt")
        office("append", " Second.")
        office("save")
        office("close")
        assert not folder.is_locked("docs/plan.odt")
    files = folder.files()
    assert text_of(files.pop("docs/plan.odt")) == "First. Second."
    assert files == FILES


def test_libreoffice_saves_as_a_new_file(folder, home):
    """It locks the free path, and crashes if PROPFIND then finds a file but HEAD does not."""
    with writer(home) as office:
        office("open", "private:factory/swriter")
        office("append", "New.")
        office("save_as", f"{folder.url}docs/new.odt")
        office("close")
    files = folder.files()
    assert text_of(files.pop("docs/new.odt")) == "New."
    assert files == FILES
    assert not folder.is_locked("docs/new.odt")


@pytest.mark.parametrize("manager", [Rclone, Gio, Davfs])
def test_a_folder_that_only_looks_empty_is_not_deleted(manager, folder, home):
    folder.write({"keys/door.key": b"secret"})
    with manager(home, folder.url) as client:
        assert client.names("keys") == set()
        with suppress(*FAILURES, OSError):
            client.delete_folder("keys")
        assert folder.files() == FILES | {"keys/door.key": b"secret"}
        assert "keys" in client.names()
    assert set(folder.statuses("DELETE")) == {403}


def test_an_upload_that_lftp_resumes_is_completed_or_refused(folder, home, scratch):
    """It sends the rest of the file with `Range`, which servers ignore on a PUT."""
    begun = LARGE[:1000]
    folder.write({"large.bin": begun})
    write_tree(scratch, {"large.bin": LARGE})
    try:
        Lftp(home, folder.url).command("put", "-c", scratch / "large.bin")
    except ClientError:
        assert set(folder.statuses("PUT")) == {400}
        assert folder.files() == FILES | {"large.bin": begun}
    else:
        assert len(folder.files()["large.bin"]) == len(LARGE)
        assert folder.files() == FILES | {"large.bin": LARGE}


@pytest.mark.parametrize("manager", [Kio, Lftp])
def test_a_password_in_the_destination_is_accepted_and_goes_no_further(manager, folder, home):
    with manager(home, folder.url) as client:
        client.rename("notes.txt", "docs/notes.txt")
    assert folder.statuses("MOVE") in ([201], [204])
    assert folder.files().keys() == FILES.keys() - {"notes.txt"} | {"docs/notes.txt"}
    gateway, forwarded = folder.site.gateway, folder.site.relay.requests
    assert PASSWORD not in f"{gateway.stdout}{gateway.stderr}{gateway.records()}{forwarded}"


def test_webdav4_reads_the_properties_of_a_file_without_naming_a_depth(folder, home):
    with Fsspec(home, folder.url) as client:
        assert client.files.client.content_length("notes.txt") == len(FILES["notes.txt"])
    assert folder.statuses("PROPFIND") == [207]


def test_rclone_syncs_and_renames_a_file_with_a_backslash_in_its_name(folder, home, scratch):
    folder.write({"docs/one\\two.txt": b"odd"})
    rclone = Rclone(home, folder.url)
    assert rclone.names("docs") == {"a b.txt", "one\\two.txt"}
    rclone.command("sync", ":webdav:docs", scratch / "down")
    assert read_tree(scratch / "down") == {"a b.txt": b"one", "one\\two.txt": b"odd"}
    rclone.command("moveto", ":webdav:docs/one\\two.txt", ":webdav:docs/plain.txt")
    assert folder.files() == FILES | {"docs/plain.txt": b"odd"}


@pytest.mark.parametrize("kind", ["wsgidav"])  # the other three report no use of space
def test_rclone_learns_the_space_used_only_where_nothing_is_hidden(folder, home):
    def about(url, user):
        return json.loads(Rclone(home, url, user).command("about", "--json", ":webdav:"))

    assert about(folder.site.direct.url + folder.path, "root")["used"] > 0
    assert "used" not in about(folder.url, "ana")
    assert about(folder.url, "root").get("used", 0) > 0


# nginx lists no dot-file, whoever asks.
@pytest.mark.parametrize("kind", ["apache-dav", "rclone-dav"])
def test_rclone_uploads_a_ds_store_once_where_nothing_is_hidden(folder, home, scratch):
    tree = {".DS_Store": b"view", "photo.jpg": b"photo"}
    write_tree(scratch / "up", tree)
    rclone = Rclone(home, folder.url)
    for _ in range(2):
        rclone.command("sync", "--size-only", scratch / "up", ":webdav:photos")
    assert folder.files() == FILES | {f"photos/{name}": tree[name] for name in tree}
    assert folder.statuses("PUT") == [201, 201]
    assert rclone.names("photos") == tree.keys()
