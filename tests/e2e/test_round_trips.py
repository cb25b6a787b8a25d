"""What each usual request costs in round trips, and that no saved one has left a gap."""

from contextlib import ExitStack

import pytest
from redis import Redis

from tests.benchmarks import works
from tests.console.office import Api
from tests.support.client import basic
from tests.support.gateway import Gateway
from tests.support.peers import Scripted, multistatus, response
from tests.support.processes import eventually
from tests.support.site import run_site

# To the backend, and to Redis. Of the two for a PUT, the client waits for one.
ROUND_TRIPS = {
    "GET by password": (1, 0),
    "GET by key": (1, 0),
    "GET by JWT": (1, 0),
    "GET answered 206": (1, 0),
    "GET answered 304": (1, 0),
    "HEAD": (1, 0),
    "PROPFIND of one file": (1, 0),
    "PROPFIND of 50 entries, filtered": (1, 0),
    "PUT of 4 KiB": (1, 2),
    "GET with owners": (1, 2),
    "PUT with owners": (3, 6),
}


@pytest.fixture(scope="module")
def sites(module_scratch):
    with ExitStack() as stack:
        found = {}
        for name in ("plain", "owners"):
            settings = works.settings_of(name, module_scratch)
            policy = settings.pop("policy")
            site = run_site(module_scratch / name, "nginx-dav", {}, policy, **settings)
            site = stack.enter_context(site)
            site.gateway.cli("user", "add", works.USERS[0], stdin=works.PASSWORD)
            works.write_files(site.root, 1)
            client = site.client(headers=works.PASSWORD_LOGIN)
            eventually(lambda client=client: client.get("/data/").status == 200)
            found[name] = site, works.prepare(name, client, site.root, 1)
        yield found


@pytest.mark.parametrize(
    "work", [each for each in works.WORKS if each.name in ROUND_TRIPS], ids=lambda work: work.name
)
def test_round_trips(sites, work):
    site, logins = sites[work.site]
    request, client, counts = work.request(0), site.client(headers=logins[work.login]), []
    with Redis(unix_socket_path=str(site.gateway.folder / "state/store/server.sock")) as store:
        store.response_callbacks.clear()

        def cost():
            """The gateway also polls, so the least of several counts."""
            before = works.store_reads(store.execute_command("INFO", "stats"))
            site.relay.clear()
            reply = client.request(*request)
            assert (reply.status, work.is_right(reply, True)) == (work.status, True)
            reads = works.store_reads(store.execute_command("INFO", "stats")) - before - 1
            counts.append((len(site.relay.requests), reads))
            backend, redis = map(min, zip(*counts, strict=True))
            return backend == ROUND_TRIPS[work.name][0] and redis <= ROUND_TRIPS[work.name][1]

        eventually(cost, counts)


def test_an_unknown_server_is_asked_again_only_when_its_answer_changes(scratch):
    policy = """
    version: 1
    rules:
      - {path: /, who: ana, allow: read}
      - {path: "/**/*.key", who: ana, deny: all}
    """
    file = response(
        200, b"a file", {"ETag": '"1"', "Last-Modified": "Sun, 01 Jan 2023 00:00:00 GMT"}
    )
    listing = response(200, b"canary.key", {"ETag": '"2"'})
    with Scripted() as backend, Gateway(scratch, policy, backend=backend.url) as gateway:
        ana = gateway.client("ana")
        backend.on("PROPFIND", "/", multistatus("/", "/a.bin"))
        backend.on("PROPFIND", "/a.bin", multistatus("/a.bin"))
        backend.on("GET", "/a.bin", file)

        def round_trips():
            before = len(backend.requests)
            assert ana.get("/a.bin").text == "a file"
            return len(backend.requests) - before

        eventually(lambda: round_trips() == 1)
        backend.on("PROPFIND", "/a.bin", multistatus("/a.bin/"))
        backend.on("GET", "/a.bin", listing)
        reply = ana.get("/a.bin")
        assert (reply.status, b"canary" in reply.whole) == (301, False)


def test_a_folder_that_came_between_question_and_download_is_not_remembered(scratch):
    policy = {"version": 1, "rules": [{"path": "/a", "who": "ana", "allow": "read"}]}
    policy["rules"].append({"path": "/**/*.key", "who": "ana", "deny": "all"})
    with Scripted() as backend, Gateway(scratch, policy, backend=backend.url) as gateway:

        def a_file_for_the_last_time(request, connection):
            connection.read_body(request)
            backend.on("PROPFIND", "/a", multistatus("/a/"))
            connection.send(multistatus("/a"))

        backend.on("PROPFIND", "/", multistatus("/", "/a"))
        backend.on("PROPFIND", "/a", a_file_for_the_last_time)
        backend.on("GET", "/a", response(200, b"a listing", {"ETag": '"2"'}))
        assert [gateway.client("ana").get("/a").status for _ in range(3)] == [200, 301, 301]


def test_an_answer_with_a_date_alone_is_not_taken_for_the_same_file(scratch):
    policy = {"version": 1, "rules": [{"path": "/a", "who": "ana", "allow": "read"}]}
    policy["rules"].append({"path": "/**/*.key", "who": "ana", "deny": "all"})
    dated = {"Last-Modified": "Sun, 01 Jan 2023 00:00:00 GMT"}
    with Scripted() as backend, Gateway(scratch, policy, backend=backend.url) as gateway:
        ana, part = gateway.client("ana"), {"Range": "bytes=0-5"}
        backend.on("PROPFIND", "/", multistatus("/", "/a"))
        backend.on("PROPFIND", "/a", multistatus("/a"))
        backend.on("GET", "/a", response(206, b"a file", dated))
        assert [ana.get("/a", part).text for _ in range(3)] == ["a file"] * 3
        backend.on("PROPFIND", "/a", multistatus("/a/"))
        backend.on("GET", "/a", response(206, b"canary", dated))
        assert ana.get("/a", part).status == 301


OWNERS = """
version: 1
admins: [root]
rules:
  - {path: /, who: [ana, ben], allow: [list, create]}
  - {path: /, who: owner, allow: [read, write]}
"""


def test_what_is_remembered_of_owners_ends_with_any_replicas_write(scratch, redis):
    with (
        run_site(scratch, "nginx-dav", {}, OWNERS, redis=redis.url) as site,
        Gateway(scratch / "two", OWNERS, backend=site.relay.url, redis=redis.url) as other,
    ):
        ana = site.client("ana")
        assert ana.put("/a.txt", "ana's").status == 201
        assert [ana.get("/a.txt").text for _ in range(3)] == ["ana's"] * 3
        assert other.client("ana").delete("/a.txt").status == 204
        assert other.client("ben").put("/a.txt", "ben's").status == 201
        site.relay.clear()
        assert (ana.get("/a.txt").status, site.relay.received("GET")) == (403, [])

        # Only a file has an owner, whatever the store says of its name.
        assert site.client("ben").get("/a.txt").text == "ben's"
        (site.root / "a.txt").unlink()
        (site.root / "a.txt").mkdir()
        assert site.client("ben").get("/a.txt", {"If": '(["x"])'}).status == 301
        reply = site.client("ben").get("/a.txt")
        assert (reply.status, site.gateway.record(reply)["action"]) == (301, "list")


def test_a_move_looks_for_its_folder_though_it_saw_a_file_there(scratch):
    policy = """
    version: 1
    admins: [root]
    rules:
      - {path: /, who: ana, allow: read}
      - {path: "/d/*", who: ana, allow: create}
      - {path: /from, who: ana, allow: write}
      - {path: /, who: owner, allow: write}
    """
    files = {"d/": None, "from": "x"}
    with run_site(scratch, "rclone-dav", files, policy, upload_window="0s") as site:
        ana, seen = site.client("ana"), []
        assert ana.put("/d/a", "1").status == 201

        def remove_folder_after_the_first_look(request):
            if seen == ["/d/a"]:
                seen.append("gone")
                assert site.direct.delete("/d/").status == 204
            elif not seen and request.target == "/d/a":
                seen.append(request.target)

        site.relay.before = remove_folder_after_the_first_look
        assert (ana.move("/from", "/d/a").status, site.relay.received("MOVE")) == (409, [])


def test_an_owner_gets_no_index_file_of_a_folder_that_took_their_files_name(scratch):
    with Scripted() as backend:
        backend.on("PUT", "/i", response(201))
        with Gateway(scratch, OWNERS, backend=backend.url, upload_window="0s") as gateway:
            ben = gateway.client("ben")
            assert ben.put("/i", "his").status == 201
            backend.on("PROPFIND", "/", multistatus("/", "/i"))
            backend.on("PROPFIND", "/i", multistatus("/i"))
            backend.on("GET", "/i", response(200, b"his", {"ETag": '"1"'}))
            assert [ben.get("/i").text for _ in range(3)] == ["his"] * 3
            backend.on("PROPFIND", "/i", multistatus("/i/"))
            backend.on("GET", "/i", response(200, b"canary", {"ETag": '"2"'}))
            assert ben.get("/i").status == 301


def test_a_remembered_key_follows_its_revocation_and_its_user(scratch):
    with run_site(scratch, "nginx-dav", {"a.txt": "a"}, OWNERS) as site:
        keys = {user: Api(site.client(user)).make("keys", {}) for user in ("ana", "ben")}

        def status(user, name=None):
            login = {"Authorization": basic(name or user, keys[user]["secret"])}
            return site.client().propfind("/", 0, login).status

        assert [status(user) for user in ("ana", "ben") * 2] == [207] * 4
        assert status("ana", "ben") == 401
        Api(site.client("ana")).call("DELETE", f"keys/{keys['ana']['id']}")
        assert status("ana") == 401
        site.gateway.write("users.htpasswd", "")
        eventually(lambda: status("ben") == 401)
