"""`davgate lock`, on locks that the gateway keeps and locks that Apache keeps."""

import json

import pytest
import yaml
from click.testing import CliRunner

from gateway.cli import main
from tests.support.client import XML, lock_token
from tests.support.gateway import OPEN_POLICY, Gateway
from tests.support.peers import Scripted, response
from tests.support.processes import HOST, free_port
from tests.support.site import run_site

FILES = {"a/one.txt": "1", "a/two.txt": "2"}
FIELDS = ["id", "path", "user", "owner", "scope", "depth", "created", "expires", "kept_by"]
SHARED = (
    '<lockinfo xmlns="DAV:"><lockscope><shared/></lockscope><locktype><write/></locktype>'
    "<owner><href>Ana&#x9b;2J</href></owner></lockinfo>"
)


@pytest.fixture(scope="module")
def nginx(module_scratch):
    with run_site(module_scratch, "nginx-dav", FILES, OPEN_POLICY) as site:
        yield site


@pytest.fixture(scope="module")
def apache(module_scratch):
    with run_site(module_scratch, "apache-dav", FILES, OPEN_POLICY) as site:
        yield site


def run(config, *arguments):
    """In this process, since each start of Python would take a second."""
    return CliRunner().invoke(main, ["lock", *arguments, "--config", str(config)])


def locks(site, *arguments):
    result = run(site.gateway.config, *arguments, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


@pytest.mark.parametrize("by", ["id", "token", "path"])
@pytest.mark.parametrize(("server", "keeper"), [("nginx", "gateway"), ("apache", "backend")])
def test_another_user_can_write_after_the_break(request, server, keeper, by):
    site = request.getfixturevalue(server)
    token = lock_token(site.client("ana").lock("/a/one.txt")).strip("<>")
    assert site.client("ben").put("/a/one.txt", "mine").status == 423
    [lock] = locks(site, "list")
    assert list(lock) == FIELDS
    assert (lock["path"], lock["user"], lock["kept_by"]) == ("/a/one.txt", "ana", keeper)
    site.relay.clear()

    assert locks(site, "break", (lock | {"token": token})[by]) == [lock]
    assert len(site.relay.received("UNLOCK")) == (keeper == "backend")
    assert site.client("ben").put("/a/one.txt", "mine").status == 204
    record = site.gateway.record(action="lock_break", change={"lock_broken": lock})
    assert record["path"] == "/a/one.txt"
    again = run(site.gateway.config, "break", token)
    assert again.exit_code == 2
    assert token not in f"{lock} {again.output} {site.gateway.records()}"


def test_a_path_breaks_only_the_locks_taken_there(nginx):
    for user, path in [("ana", "/a/"), ("ana", "/a/one.txt"), ("ben", "/a/one.txt")]:
        assert nginx.client(user).request("LOCK", path, XML, SHARED).status == 200
    assert [each["user"] for each in locks(nginx, "list", "--user", "ben")] == ["ben"]
    [above] = locks(nginx, "list", "--path", "/a/two.txt")
    assert (above["path"], above["scope"], above["depth"]) == ("/a", "shared", "infinity")
    assert above["owner"] == "Ana\x9b2J"
    assert r"Ana\x9b2J" in run(nginx.gateway.config, "list").stdout
    assert run(nginx.gateway.config, "break", "/a/two.txt").exit_code == 2
    assert locks(nginx, "break", "/a/") == [above]
    assert [each["user"] for each in locks(nginx, "break", "/a/one.txt")] == ["ana", "ben"]


def test_a_note_stays_until_the_backend_no_longer_has_the_lock(apache):
    held = apache.client("ana").lock("/a/two.txt")
    settings = yaml.safe_load(apache.gateway.config.read_text())
    with Scripted() as refusing:
        refusing.on("UNLOCK", "/a/two.txt", response(403, lock_token(held).encode()))
        for url, why in [(refusing.url, "403"), (f"http://{HOST}:{free_port()}", "did not answer")]:
            mounts = [{"path": "/", "backend": url}]
            apache.gateway.write("other.yaml", settings | {"mounts": mounts})
            result = run(apache.gateway.folder / "other.yaml", "break", "/a/two.txt")
            assert (result.exit_code, result.stdout) == (1, "")
            assert "was not broken" in result.stderr
            assert why in result.stderr
            assert lock_token(held).strip("<>") not in result.stderr
    assert apache.direct.unlock("/a/two.txt", held).status == 204
    assert len(locks(apache, "break", "/a/two.txt")) == 1
    assert locks(apache, "list") == []


@pytest.mark.parametrize("arguments", [["list"], ["list", "--json"], ["break", "/a"]])
def test_with_the_store_down_it_says_so(scratch, arguments):
    closed = f"{HOST}:{free_port()}"
    gateway = Gateway(scratch, backend=f"http://{closed}", redis=f"redis://{closed}")
    result = run(gateway.config, *arguments)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "store is not available" in result.stderr
