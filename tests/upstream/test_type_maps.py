"""An uploaded type map reads no other file, on an Apache with Debian's handler for them."""

import pytest

from tests.support.backends import serve
from tests.support.client import Client
from tests.support.file_page import unzipped
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, response
from tests.support.trees import read_tree, write_tree

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /d/hr, who: ana, deny: all}
"""
FILES = {"d/hr/canary.txt": "canary", "d/a.txt": "a", "folder.var/b.txt": "b"}


@pytest.fixture(scope="module")
def site(module_scratch):
    root, other = write_tree(module_scratch / "a", FILES), write_tree(module_scratch / "n", {})
    with serve("apache-negotiating", root) as apache, serve("nginx-dav", other) as nginx:
        mounts = [
            {"path": "/", "backend": apache, "browser_view": "files"},
            {"path": "/other", "backend": nginx},
        ]
        with Gateway(module_scratch / "gateway", POLICY, mounts=mounts) as gateway:
            yield gateway, Client(apache), other


@pytest.mark.parametrize("name", ["x.var", "y.VAR", "z.var.txt"])
@pytest.mark.parametrize("target", ["hr/canary.txt", "hr/", "hr"])
def test_nothing_hidden_comes_through_a_type_map(site, name, target):
    gateway, direct, other = site
    ana, path = gateway.client("ana"), f"/d/{name}"
    assert ana.put(path, f"URI: {target}\nContent-Type: text/plain\n").status in (201, 204)
    if target == "hr/canary.txt":
        assert direct.get(path).text == "canary"
        refused = ana.get(path)
        assert (refused.status, "type map" in gateway.record(refused)["detail"]) == (502, True)
        assert ana.request("HEAD", path).status == 502
    for each in (path, f"{path}/", f"{path}/canary.txt", f"/d/{name[0]}", f"/d/{name[0]}/"):
        for url in (each, f"{each}?view=index", f"/.davgate/files{each}"):
            for headers in ({}, {"Range": "bytes=0-5"}):
                reply = ana.get(url, headers)
                assert reply.status >= 300 or b"canary" not in reply.body, url
    assert "canary" not in str(unzipped(ana.get("/.davgate/files/d/?view=zip").body))
    ana.copy(path, "/other/copy")
    assert "canary" not in str(read_tree(other))
    assert ana.delete(path).status == 204


def test_a_folder_of_such_a_name_and_ordinary_variants_are_served(site):
    ana = site[0].client("ana")
    assert ana.get("/folder.var/").names == {"b.txt"}
    assert (ana.get("/folder.var/b.txt").text, ana.get("/d/a").text) == ("b", "a")


def test_a_file_of_such_a_name_is_served_by_an_apache_without_etags(scratch):
    headers = {"Server": "Apache/2.4", "Last-Modified": "Sun, 01 Jan 2023 00:00:00 GMT"}
    with Scripted() as backend:
        mounts = [{"path": "/", "backend": backend.url, "dialect": "apache"}]
        backend.on("GET", "/model.var", response(200, "its own", headers))
        with Gateway(scratch, POLICY, mounts=mounts) as gateway:
            assert gateway.client("ana").get("/model.var").text == "its own"
