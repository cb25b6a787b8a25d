"""Each shipped policy, as it is, over HTTP in front of a real server."""

from contextlib import contextmanager

from tests.policy.policies import SHIPPED
from tests.support.client import basic
from tests.support.processes import eventually
from tests.support.site import run_site


@contextmanager
def model(folder, name, kind, paths, users, **settings):
    files = {path: path.encode() for path in paths.split()}
    policy = (SHIPPED / f"{name}.yaml").read_text()
    with run_site(folder, kind, files, policy, users=users.split(), **settings) as site:
        yield site


def refused(site, send, *arguments):
    """The status of a request that must change nothing, and send no write to the backend."""
    before = site.files()
    site.relay.clear()
    status = send(*arguments).status
    assert (site.files(), site.relay.writes) == (before, [])
    return status


def test_starter(scratch):
    paths = "public/a projects/plan projects/tls.key projects/hr/pay home/ana/a home/cy/a inbox/old"
    with model(scratch, "starter", "apache-dav", paths, "ana ben cy root") as site:
        ana, ben, cy, root, visitor = map(site.client, ("ana", "ben", "cy", "root", None))
        assert visitor.get("/public/a").body == b"public/a"
        assert refused(site, visitor.put, "/public/b", "x") == 401
        assert cy.propfind("/").names == {"public", "home", "inbox"}
        assert cy.propfind("/home/").names == {"cy"}
        assert ben.propfind("/projects/").names == {"plan"}
        assert ana.propfind("/projects/").names == {"plan", "hr"}
        assert root.propfind("/projects/").names == {"plan", "hr", "tls.key"}
        assert ben.get("/projects/hr/pay").status == 404
        assert refused(site, ben.delete, "/projects/") == 403

        assert cy.put("/inbox/new", "invoice").status == 201
        assert refused(site, cy.put, "/inbox/old", "x") == 403
        assert cy.get("/inbox/old").status == 404
        assert ana.get("/inbox/new").body == b"invoice"


def test_filebrowser_quantum(scratch):
    paths = "files/a files/shared/a files/shared-2/a files/vip/a files/board/a vault/a other/a"
    with model(scratch, "filebrowser-quantum", "wsgidav", paths, "alice bob gil zoe") as site:
        alice, bob, gil, zoe = map(site.client, ("alice", "bob", "gil", "zoe"))
        assert zoe.propfind("/").names == {"other"}
        assert alice.propfind("/").names == {"files", "vault", "other"}
        assert alice.propfind("/vault/").names == set()
        assert alice.propfind("/files/").names == {"a", "shared", "shared-2", "vip"}
        assert bob.propfind("/files/").names == {"a", "shared", "shared-2", "board"}
        assert gil.propfind("/files/").names == {"shared"}
        assert gil.put("/files/shared/b", "gil's").status == 201
        assert refused(site, gil.put, "/files/shared-2/b", "x") == 403
        assert bob.get("/files/board/a").body == b"files/board/a"
        assert refused(site, bob.delete, "/files/board/a") == 403
        assert site.client().get("/other/a").status == 401
        assert site.files()["files/shared/b"] == b"gil's"


def test_lfss(scratch):
    paths = "alice/a alice/b alice/c alice/d/a alice/d/sub/a bob/a"
    users = "alice bob carol dave erin fay"
    with model(scratch, "lfss", "nginx-dav", paths, users, create_homes=False) as site:
        alice, bob, carol, dave, fay = map(site.client, ("alice", "bob", "carol", "dave", "fay"))
        visitor = site.client()
        assert alice.propfind("/").names == {"alice"}
        assert (
            bob.propfind("/").names == site.client("erin").propfind("/").names == {"alice", "bob"}
        )
        assert bob.put("/alice/new", "peer").status == 201
        assert refused(site, carol.put, "/alice/a", "x") == 403

        # What a folder's access file says reaches its own files and no further.
        assert dave.put("/alice/d/new", "dave's").status == 201
        assert refused(site, dave.put, "/alice/d/sub/new", "x") == 403
        assert refused(site, bob.put, "/alice/d/other", "x") == 403

        # A link works without the right to list, as far as the file's mark lets it.
        assert visitor.get("/alice/a").body == b"alice/a"
        assert fay.propfind("/alice/").status == 404
        for path, mark in (("/alice/b", "protected"), ("/alice/c", "private")):
            marked = site.gateway.cli("visibility", "set", path, mark)
            assert marked.returncode == 0, marked.stderr
        eventually(lambda: visitor.get("/alice/c").status == 401, "the marks")
        assert [each.get("/alice/b").status for each in (visitor, fay, carol)] == [401, 200, 200]
        assert [each.get("/alice/c").status for each in (visitor, fay, carol)] == [401, 404, 200]


def test_pydio_cells(scratch):
    paths = "personal/abe/a personal/kim/a management/a marketing/a lab/a launch/a"
    users, settings = "abe jan kim", {"trusted_proxies": ["127.0.0.1"]}
    with model(scratch, "pydio-cells", "apache-dav", paths, users, **settings) as site:
        abe, jan, kim = map(site.client, users.split())
        assert abe.propfind("/").names == {"personal", "marketing", "launch"}
        assert jan.get("/management/a").body == b"management/a"
        assert abe.propfind("/personal/").names == {"abe"}
        assert kim.get("/personal/kim/a").status == 404

        secure = {"X-Forwarded-Proto": "https"}
        assert refused(site, abe.put, "/marketing/b", "x") == 403
        assert refused(site, jan.put, "/marketing/b", "x", secure) == 403
        assert abe.put("/marketing/b", "abe's", secure).status == 201
        for path, address, status in (
            ("/marketing/a", "192.168.0.7", 404),
            ("/marketing/a", "192.168.0.70", 200),
            ("/lab/a", "192.168.2.40", 200),
            ("/lab/a", "192.168.20.5", 404),
        ):
            assert jan.get(path, {"X-Forwarded-For": address}).status == status


def test_openlist(scratch):
    paths = "t/d/a u/a u/d/a v/a v/plan.secret inbox/a locked/a"
    with model(scratch, "openlist", "wsgidav", paths, "alice bob carol") as site:
        alice, bob, carol, visitor = map(site.client, ("alice", "bob", "carol", None))
        assert alice.propfind("/").names - bob.propfind("/").names == {"t"}
        assert alice.propfind("/v/").names == {"a", "plan.secret"}
        assert bob.propfind("/v/").names == visitor.get("/v/").names == {"a"}
        assert refused(site, bob.put, "/u/new", "x") == 403
        assert bob.put("/u/d/new", "bob's").status == 201
        assert refused(site, bob.move, "/v/a", "/u/d/b") == 403
        assert bob.move("/v/a", "/v/b").status in (201, 204)
        assert refused(site, carol.put, "/v/new", "x") == 403
        assert carol.put("/inbox/new", "carol's").status == 201

        guest = site.client(headers={"Authorization": basic("guest", "open sesame")})
        assert visitor.get("/locked/a").status == 401
        assert guest.get("/locked/a").body == alice.get("/locked/a").body == b"locked/a"
