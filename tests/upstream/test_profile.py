"""A profile follows its backend, and yields to the mount's settings."""

import pytest

from gateway.config.mounts import MountSettings
from gateway.dav.dialects import DIALECTS, Fingerprint, recognise
from gateway.dav.traits import Trait
from gateway.upstream.profile import Fact, Observations, Profile
from tests.support.aliasing import Aliasing, Habits
from tests.support.backends import serve
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response
from tests.support.processes import HOST, eventually, free_port
from tests.support.site import run_site
from tests.support.trees import write_tree

POLICY = """
version: 1
rules:
  - {path: /, who: ana, allow: [read, write]}
  - {path: /d/hidden.txt, who: everyone, deny: all}
  - {path: /d/page.html, who: everyone, deny: all}
  - {path: "/**/*.key", who: everyone, deny: all}
"""
FILES = {"d/hidden.txt": b"secret", "d/page.html": b"secret", "d/open.txt": b"open"}


@pytest.mark.parametrize(
    ("settings", "seen", "trait", "value"),
    [
        ({}, None, Trait.CUTS_PARAMETERS, None),  # a proxy in front could add it
        ({}, False, Trait.CUTS_PARAMETERS, False),
        ({}, None, Trait.HIDES_DOTFILES, True),
        ({}, False, Trait.HIDES_DOTFILES, False),
        ({"dialect": "nginx"}, None, Trait.CUTS_PARAMETERS, False),
        ({"dialect": "nginx"}, True, Trait.CUTS_PARAMETERS, True),
        ({"hides_dotfiles": False}, None, Trait.HIDES_DOTFILES, False),
        ({"names": "posix"}, None, Trait.HAS_STREAMS, False),
        ({"names": "windows"}, False, Trait.WINDOWS_NAMES, True),
        ({"facts": {"merges": True}}, False, Trait.MERGES, True),
    ],
    ids=str,
)
def test_settings_outweigh_probes_and_probes_a_dialect(settings, seen, trait, value):
    mount = MountSettings.model_validate({"path": "/", "backend": "http://files/", **settings})
    observed = Observations(dialect=DIALECTS["nginx"], facts={trait: Fact(seen, "a probe")})
    assert Profile.of(mount, observed).facts[trait].value is value


def test_a_harmless_name_works_where_it_is_literal_and_is_refused_where_it_is_not(scratch):
    with Aliasing(Habits(), FILES) as literal, Aliasing(Habits(("parameters",)), FILES) as cutting:
        for backend, status in ((literal, 201), (cutting, 400)):
            with Gateway(scratch / str(status), POLICY, backend=backend.url) as gateway:
                assert gateway.client("ana").put("/d/hidden.txt;x", "mine").status == status
            assert backend.files["d/hidden.txt"] == b"secret"
        assert literal.files["d/hidden.txt;x"] == b"mine"


def test_a_backend_that_is_replaced_is_measured_again(scratch):
    port, root = free_port(), write_tree(scratch / "files", FILES | {"w/a.txt": b"a"})
    with Gateway(scratch / "gateway", POLICY, backend=f"http://{HOST}:{port}") as gateway:
        ana = gateway.client("ana")
        with serve("apache-dav", root, port):
            assert ana.move("/w/", "/v/").status == 201
        write_tree(root, {"v/.door.key": b"secret"})
        with serve("nginx-dav", root, port):  # which does not list that file
            # The first answer may be what shows the change.
            assert ana.delete("/v/").status == 204 or ana.delete("/v/").status == 204
    assert [key.read_bytes() for key in root.glob(".davgate-trash/*/v/.door.key")] == [b"secret"]


def test_a_policy_that_minds_case_holds_on_a_server_that_does_not(scratch):
    policy = POLICY + "case: sensitive\n"
    with (
        Aliasing(Habits(others=("case",)), FILES) as backend,
        Gateway(scratch, policy, backend=backend.url) as gateway,
    ):
        ana = gateway.client("ana")
        for path in ("/d/HIDDEN.txt", "/D/hidden.txt"):
            assert (ana.get(path).status, ana.put(path, "mine").status) == (404, 400)
        assert (ana.get("/d/open.txt").text, ana.put("/d/New.txt", "new").status) == ("open", 201)
    assert backend.files["d/hidden.txt"] == b"secret"


def test_multiviews_neither_serves_nor_changes_a_protected_file(scratch):
    with run_site(scratch, "apache-negotiating", FILES, POLICY) as site:
        ana = site.client("ana")
        assert site.direct.get("/d/page").body == b"secret"
        for path in ("/d/page", "/d/hidden"):
            assert ana.get(path).status == 404
            (
                ana.put(path, "mine"),
                ana.copy(path, "/copy"),
                ana.move(path, "/moved"),
                ana.delete(path),
            )
        assert site.files().items() >= FILES.items()
        assert list(site.files().values()).count(b"secret") == 2


def test_a_proxy_takes_none_of_a_servers_habits_away():
    seen = Fingerprint("nginx", "<?xml version='1.0' encoding='utf-8'?>")
    dialect = recognise(seen)
    assert (dialect.name, dialect.known) == ("wsgidav behind a proxy", False)
    assert dialect.facts[Trait.CUTS_DESTINATION]
    assert Trait.CUTS_PARAMETERS not in dialect.facts


def test_webdav_is_noticed_when_it_is_turned_on(scratch):
    with Scripted() as backend:
        backend.on("OPTIONS", "/", response(405))
        backend.on("PROPFIND", "/", response(405))
        with Gateway(scratch, POLICY, backend=backend.url) as gateway:
            assert gateway.client("ana").propfind("/").status == 403  # nor has it an index
            backend.on("OPTIONS", "/", response(200, headers={"DAV": "1"}))
            backend.on("PROPFIND", "/", multistatus("/", "/a.txt"))
            eventually(lambda: gateway.client("ana").propfind("/").status == 207, "WebDAV", 30)
