"""An uploaded type map reads no other file, on an Apache with Debian's handler for them."""

import pytest

from tests.support import backends
from tests.support.backends import serve
from tests.support.client import Client
from tests.support.file_page import unzipped
from tests.support.gateway import Gateway
from tests.support.site import run_site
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


@pytest.mark.parametrize("maps", [True, False])
def test_without_etags_such_a_name_is_refused_and_doctor_tells_why(scratch, monkeypatch, maps):
    handler = "AddHandler type-map var" if maps else ""
    monkeypatch.setattr(backends, "NEGOTIATING", f"FileETag None\n{handler}")
    with run_site(scratch, "apache-negotiating", FILES, POLICY) as site:
        ana = site.client("ana")
        assert ana.put("/d/x.var", "URI: hr/canary.txt\nContent-Type: text/plain\n").status == 201
        assert (site.direct.get("/d/x.var").text == "canary") == maps
        refused = ana.get("/d/x.var")
        assert (refused.status, "no ETag" in site.gateway.record(refused)["detail"]) == (502, True)
        assert ana.get("/d/a.txt").text == "a"
        for name, status in ((".var", 200), ("..var", 200), (".x.var", 502), ("x..var", 502)):
            ana.put(f"/d/{name}", "URI: hr/canary.txt\nContent-Type: text/plain\n")
            reply = ana.get(f"/d/{name}")
            assert (reply.status, reply.text == "canary") == (status, False), name
        report = site.gateway.cli("doctor", "--write", "--only", "backends").stdout
        assert ("as a type map" in report) == maps
