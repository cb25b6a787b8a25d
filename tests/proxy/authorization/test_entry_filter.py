"""Listings agree with direct access. On rclone, which lists dot-files and every level."""

from urllib.parse import quote

import pytest

from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /d, who: ana, allow: read}
  - {path: "/d/**/*.key", who: ana, deny: all}
  - {path: /d/closed, who: ana, deny: all}
  - {path: /d/café, who: ana, deny: all}
  - {path: /d/way, who: ana, deny: all}
  - {path: /d/way/on/open, who: ana, allow: read}
"""
SHOWN = {"a.txt", "._a.txt", ".profile", "sub", "sub/b.txt", "way", "way/on", "way/on/open"}
HIDDEN = {
    *("a.key", "A.KEY", "._a.key", "._closed", "cafe\u0301", "sub/b.key"),
    *("closed/c.txt", "folder.key/c.txt", "way/c.txt", "way/on/c.txt"),
}


@pytest.fixture(scope="module")
def ana(module_scratch):
    names = (SHOWN | HIDDEN | {".DS_Store"}) - {"sub", "way", "way/on"}
    files = {f"d/{name}": "text" for name in names}
    with run_site(module_scratch, "rclone-dav", files, POLICY) as site:
        yield site.client("ana")


def test_every_level_is_filtered(ana):
    assert ana.propfind("/d/", "infinity").names == SHOWN


def test_an_index_and_propfind_show_the_same(ana):
    children = {name for name in SHOWN if "/" not in name}
    assert ana.get("/d/").names == ana.propfind("/d/").names == children


def test_a_name_is_listed_if_and_only_if_it_can_be_asked_for(ana):
    found = {name for name in SHOWN | HIDDEN if ana.propfind(f"/d/{quote(name)}", 0).status == 207}
    assert found == SHOWN


def test_finders_list_of_a_filtered_folders_names_is_withheld(ana):
    assert ana.get("/d/.DS_Store").status == 404
