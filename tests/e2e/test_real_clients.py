"""rclone, cadaver, curl and wget, run for real."""

import os
import random
import subprocess

import pytest

from tests.support.gateway import password
from tests.support.programs import require
from tests.support.site import run_site
from tests.support.trees import read_tree, write_tree

POLICY = """
version: 1
rules:
  - {path: /dav/team, who: ana, allow: [read, write]}
  - {path: "/dav/**/*.key", who: ana, deny: all}
  - {path: /dav/box, who: ana, allow: create}
"""
VISIBLE = {"a b.txt": b"one", "sub/c&d.txt": b"two"}
FILES = {
    **{f"store/team/{name}": content for name, content in VISIBLE.items()},
    "store/team/sub/door.key": b"key",
    "store/box/earlier.txt": b"earlier",
}


@pytest.fixture(scope="module", params=["apache-dav", "nginx-dav", "wsgidav"])
def shared_site(request, module_scratch):
    # Without this, nginx's unlisted dot-files could match the pattern in any folder.
    mounts = [{"path": "/dav", "backend": "/store/", "hides_dotfiles": False}]
    with run_site(module_scratch, request.param, FILES, POLICY, mounts=mounts) as site:
        yield site


@pytest.fixture
def run(scratch):
    """Runs a client in a home of its own, so that no setting or proxy of ours applies."""

    def run(program, *arguments, stdin="", env=None, status=0):
        result = subprocess.run(
            [require(program), *map(str, arguments)],
            cwd=scratch,
            env={"HOME": str(scratch), "PATH": os.defpath, "LC_ALL": "C.UTF-8", **(env or {})},
            input=stdin,
            capture_output=True,
            text=True,
        )
        assert result.returncode == status, result.stdout + result.stderr
        return result.stdout

    return run


@pytest.fixture
def rclone(run, site):
    env = {
        "RCLONE_WEBDAV_URL": f"{site.gateway.url}/dav",
        "RCLONE_WEBDAV_USER": "ana",
        "RCLONE_WEBDAV_PASS": run("rclone", "obscure", password("ana")).strip(),
        "RCLONE_RETRIES": "1",
        "RCLONE_LOW_LEVEL_RETRIES": "1",
    }
    return lambda *arguments, **options: run("rclone", *arguments, env=env, **options)


def test_rclone_syncs_a_tree_up_and_down(site, rclone, scratch):
    tree = {
        "large.bin": random.Random(1).randbytes(3_000_000),
        "empty.txt": b"",
        "100% #1?.txt": b"marks",
        "日本語/a+b & c.txt": b"CJK",
        "one/two/three/deep.txt": b"deep",
    }
    up = write_tree(scratch / "up", tree | {"removed later.txt": b"x"})
    rclone("sync", up, ":webdav:team/synced")
    (up / "removed later.txt").unlink()
    rclone("sync", up, ":webdav:team/synced")
    assert read_tree(site.root / "store/team/synced") == tree

    rclone("moveto", ":webdav:team/synced", ":webdav:team/renamed")
    rclone("sync", ":webdav:team", scratch / "down")
    renamed = {f"renamed/{name}": content for name, content in tree.items()}
    assert read_tree(scratch / "down") == VISIBLE | renamed


def test_rclone_uploads_to_a_drop_box(site, rclone, scratch):
    write_tree(scratch, {"new.txt": "new", "earlier.txt": "replaced"})
    rclone("copy", "new.txt", ":webdav:box")
    rclone("copy", "earlier.txt", ":webdav:box", status=1)
    assert read_tree(site.root / "store/box") == {"earlier.txt": b"earlier", "new.txt": b"new"}


def test_cadaver(site, run, scratch):
    netrc = f"machine 127.0.0.1 login ana password {password('ana')}\n"
    write_tree(scratch, {".netrc": netrc, "up.txt": "uploaded"})
    commands = ["ls sub", "mkcol new", "put up.txt", "move up.txt new/moved.txt", "move new newer"]
    commands += ["copy newer/moved.txt copy.txt", "get copy.txt down.txt", "delete copy.txt"]
    output = run("cadaver", f"{site.gateway.url}/dav/team/", stdin="\n".join([*commands, ""]))
    assert output.count("succeeded") == len(commands), output
    assert "c&d.txt" in output
    assert "door" not in output
    assert (scratch / "down.txt").read_text() == "uploaded"
    assert site.files() == FILES | {"store/team/newer/moved.txt": b"uploaded"}


def test_curl(site, run, scratch):
    def curl(*arguments, **options):
        return run("curl", "-sS", "--fail", "-u", f"ana:{password('ana')}", *arguments, **options)

    team, text = f"{site.gateway.url}/dav/team", "0123456789" * 200_000
    write_tree(scratch, {"file.txt": text, "resumed.txt": text[:1234]})
    curl("--anyauth", "-T", "file.txt", f"{team}/")  # it sends the file again after a 401
    curl("-T", "-", f"{team}/piped.txt", stdin=text)
    curl("-C", "-", "-o", "resumed.txt", f"{team}/piped.txt")
    assert (scratch / "resumed.txt").read_text() == curl(f"{team}/file.txt") == text
    assert "c&amp;d.txt" in curl("-L", f"{team}/sub")
    curl("-T", "file.txt", f"{team}/sub/door.key", status=22)


def test_wget_mirrors_what_is_visible(site, run, scratch):
    login = ["--user=ana", f"--password={password('ana')}"]
    only_files = ["--no-parent", "--reject=index.html*", "--reject-regex=[?]", "-e", "robots=off"]
    into = ["--directory-prefix=mirror", "--no-host-directories", "--cut-dirs=2"]
    run("wget", "--recursive", *login, *only_files, *into, f"{site.gateway.url}/dav/team/")
    assert read_tree(scratch / "mirror") == VISIBLE
