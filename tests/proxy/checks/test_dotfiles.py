"""Folders on nginx, which does not list dot-files, with the mount's default settings."""

import re
from pathlib import Path

import pytest

import gateway.cli
from tests.support.site import run_site
from tests.support.trees import write_tree

STARTER = (Path(gateway.cli.__file__).parent / "starter" / "policy.yaml").read_text()
MORE = """
rules:
  - {path: /open, who: authenticated, allow: [read, write]}
  - {id: env, path: "/projects/app/**/.env", who: everyone, deny: all}
  - {id: htaccess, path: "/open/www/**/.htaccess", who: everyone, deny: create}
  - {path: /open, who: everyone, except: owner, forbid: download, when: {visibility: private}}
"""
POLICY = re.sub(r"#(?=- |groups:)", "", STARTER).replace("$admin", "root")
POLICY = POLICY.replace("\nrules:\n", MORE)
FILES = dict.fromkeys(("home/ben/", "open/www/", "projects/app/"))
CONTENT = {"a.txt": b"a", ".gitignore": b"i", ".door.key": b"k", "sub/.git/x.key": b"x"}
PRIVATE = {"X-Visibility": "private"}


@pytest.fixture(scope="module")
def nginx(module_scratch):
    with run_site(module_scratch, "nginx-dav", FILES, POLICY, users=("ana", "ben", "root")) as site:
        yield site


def fill(site, folder):
    write_tree(site.root, {f"{folder}/{name}": content for name, content in CONTENT.items()})


def inside(site, folder):
    files = ((name, data) for name, data in site.files().items() if data is not None)
    return {n.removeprefix(f"{folder}/"): data for n, data in files if n.startswith(f"{folder}/")}


def test_folders_go_between_a_team_and_a_home_and_their_keys_stay_closed(nginx):
    fill(nginx, "projects/one")
    ben = nginx.client("ben")
    assert ben.move("/projects/one/", "/projects/two/").status < 300
    assert ben.move("/projects/two/", "/home/ben/%C3%A9t%C3%A9/").status < 300
    assert ben.copy("/home/ben/%C3%A9t%C3%A9/", "/projects/three/").status < 300
    assert inside(nginx, "home/ben/été") == inside(nginx, "projects/three") == CONTENT
    assert inside(nginx, "projects/one") == inside(nginx, "projects/two") == {}
    assert ben.get("/projects/three/.door.key").status == 404
    assert ben.get("/projects/three/.gitignore").text == "i"


@pytest.mark.parametrize(
    ("source", "destination", "rule"),
    [("projects/app/out", "home/ben/out", "env"), ("home/ben/in", "open/www/in", "htaccess")],
)
def test_a_rule_for_one_end_only_refuses_and_is_named(nginx, source, destination, rule):
    fill(nginx, source)
    before, ben = nginx.files(), nginx.client("ben")
    for send in ben.move, ben.copy:
        reply = send(f"/{source}/", f"/{destination}/")
        record = nginx.gateway.record(reply)
        assert (reply.status, record["reason"], record["rule"]) == (403, "protected_content", rule)
        assert f"rule {rule} " in record["detail"]
        assert "hides_dotfiles" in record["detail"]
    assert nginx.files() == before


def test_a_listed_key_still_refuses(nginx):
    write_tree(nginx.root, {"projects/listed/sub/door.key": "k"})
    assert nginx.client("ben").move("/projects/listed/", "/projects/moved/").status == 403
    assert inside(nginx, "projects/listed") == {"sub/door.key": b"k"}


@pytest.mark.parametrize(
    ("owner", "name", "moves"),
    [("ben", ".diary", True), ("ana", ".diary", False), ("ana", "sub/.git/diary", False)],
)
def test_a_private_dot_file_goes_only_with_its_owner(nginx, owner, name, moves):
    folder = f"open/{owner}{len(name)}"
    fill(nginx, folder)
    assert nginx.client("ana").put(f"/{folder}/.notes", "n").status == 201
    assert nginx.client(owner).put(f"/{folder}/{name}", "d", PRIVATE).status == 201
    reply = nginx.client("ben").move(f"/{folder}/", f"/{folder}-new/")
    assert (reply.status < 300) == moves
    now = f"{folder}-new" if moves else folder
    assert inside(nginx, now) == CONTENT | {".notes": b"n", name: b"d"}
