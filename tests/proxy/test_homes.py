"""Homes are made on first use, once, by two replicas in front of real servers."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.backends import ALL_DAV_KINDS, as_parameters, serve
from tests.support.client import Client, basic
from tests.support.gateway import Gateway
from tests.support.peers import Relay
from tests.support.site import run_site
from tests.support.trees import read_tree, write_tree

POLICY = """
version: 1
rules:
  - {path: /projects, who: authenticated, allow: read}
  - {path: "/people/home/{user}", who: authenticated, except: guest1, allow: all}
  - {path: "/blocked/{user}", who: bo, allow: all}
"""
ODD_USERS = ("*", "a?a", "%61na", "{user}", "Zoë B")
USERS = (
    "ana",
    "ben",
    "bo",
    "cy",
    "di",
    "ed",
    "flo",
    "gil",
    "guest1",
    ".davgate-trash",
    ".access.json",
)


@pytest.fixture(scope="module")
def fleet(module_scratch, redis):
    root = write_tree(module_scratch / "files", {"projects/a.txt": "a", "blocked": "a file"})
    with serve("nginx-dav", root) as url, Relay(url) as relay, ExitStack() as stack:
        settings = {"backend": relay.url, "users": USERS + ODD_USERS, "redis": redis.url}
        one, two = (
            stack.enter_context(Gateway(module_scratch / name, POLICY, **settings))
            for name in ("one", "two")
        )
        yield SimpleNamespace(root=root, relay=relay, one=one, two=two)


def made(fleet):
    return [request.target for request in fleet.relay.received("MKCOL")]


def test_a_crowd_of_first_requests_makes_each_folder_once(fleet):
    def upload(number):
        gateway, user = (fleet.one, fleet.two)[number % 2], ("ana", "ben")[number // 2 % 2]
        return gateway.client(user).put(f"/people/home/{user}/{number}.txt", "x").status

    with ThreadPoolExecutor(12) as pool:
        assert set(pool.map(upload, range(12))) == {201}
    homes = ["/people/", "/people/home/", "/people/home/ana/", "/people/home/ben/"]
    assert sorted(made(fleet)) == homes
    assert len(read_tree(fleet.root / "people/home/ana")) == 6


def test_any_request_is_a_first_use_and_later_ones_cost_nothing(fleet):
    first = fleet.one.client("cy").get("/projects/a.txt")
    record = fleet.one.record(action="home_create", user="cy")
    assert (record["path"], record["status"]) == ("/people/home/cy", 201)
    assert (record["decision"], record["rule"]) == ("allow", "policy.yaml:5")
    assert record["request_id"] == first.headers["X-Request-Id"]
    fleet.relay.clear()
    assert fleet.one.client("cy").propfind("/people/home/cy/").names == set()
    assert [request.method for request in fleet.relay.requests] == ["PROPFIND"]


def test_a_client_that_makes_its_home_itself_succeeds(fleet):
    assert fleet.one.client("di").mkcol("/people/home/di").status == 201
    (fleet.root / "people/home/di").rmdir()
    assert fleet.two.client("di").propfind("/people/home/di/").status == 404


def test_a_home_that_is_gone_is_not_made_again_by_any_replica(fleet):
    """Or a sync client would delete its copies."""
    assert fleet.one.client("ed").propfind("/people/home/").names == {"ed"}
    (fleet.root / "people/home/ed").rmdir()
    for gateway in (fleet.one, fleet.two) * 2:
        assert gateway.client("ed").propfind("/people/home/ed/").status == 404
    assert "it was there before" in fleet.two.record(action="home_create", user="ed")["detail"]
    assert fleet.two.client("ed").mkcol("/people/home/ed").status == 201


def test_a_first_upload_cannot_take_the_homes_place(fleet):
    assert fleet.one.client("gil").put("/people/home/gil", "x").status == 409
    assert (fleet.root / "people/home/gil").is_dir()


def test_a_runtime_rule_makes_no_home(fleet):
    rule = {"path": "/people/home/ana/{user}", "who": "authenticated", "allow": "create"}
    headers, ana = {"Content-Type": "application/json"}, fleet.one.client("ana")
    added = ana.request("POST", "/.davgate/api/rules", headers, json.dumps(rule)).json()
    assert fleet.one.client("ben").propfind("/").status == 207
    assert ana.delete(f"/.davgate/api/rules/{added['id']}").status == 204
    assert not (fleet.root / "people/home/ana/ben").exists()


def test_a_key_makes_its_users_home_and_a_link_does_not(fleet):
    def use(*options):
        made = fleet.one.cli("key", "create", "--user", "flo", "--path", "/projects", *options)
        secret = made.stdout.split("secret:")[1].split()[0]
        client = Client(fleet.one.url, {"Authorization": basic("flo", secret)})
        assert client.propfind("/").names == {"projects"}
        return (fleet.root / "people/home/flo").is_dir()

    assert (use("--link"), use("--allow", "read")) == (False, True)


def test_no_home_for_a_stranger_nor_under_a_reserved_name(fleet):
    fleet.relay.clear()
    assert fleet.one.client().propfind("/people/home/").status == 401
    assert fleet.one.client("nobody").propfind("/people/home/").status == 401
    for user in ("guest1", ".davgate-trash", ".access.json"):
        assert fleet.one.client(user).propfind("/").status == 207
    assert fleet.relay.writes == []


def test_a_name_is_taken_literally(fleet):
    for user in ODD_USERS:
        assert fleet.one.client(user).propfind("/people/home/").names == {user}
        assert read_tree(fleet.root / "people/home" / user) == {}


def test_a_home_that_cannot_be_made_is_logged_and_stops_nothing_else(fleet):
    assert fleet.one.client("bo").propfind("/").status == 207
    record = fleet.one.record(action="home_create", path="/blocked/bo")
    assert record["detail"] == "the home was not made: /blocked is a file"
    assert (fleet.root / "people/home/bo").is_dir()
    assert (fleet.root / "blocked").read_text() == "a file"


def test_a_home_needs_what_mkcol_needs(scratch):
    policy = POLICY + "  - {path: /, who: ben, forbid: create, when: {method: MKCOL}}"
    with run_site(scratch, "nginx-dav", {}, policy) as site:
        for user in ("ana", "ben"):
            site.client(user).propfind("/")
        assert list(site.files()) == ["people/home/ana/"]


def test_create_homes_false(scratch):
    with run_site(scratch, "nginx-dav", {}, POLICY, create_homes=False) as site:
        assert site.client("ana").propfind("/people/home/ana/").status == 404
        assert site.relay.writes == []


@pytest.mark.parametrize("kind", as_parameters(ALL_DAV_KINDS, ALL_DAV_KINDS))
def test_on_every_server(kind, scratch):
    with run_site(scratch, kind, {"projects/a.txt": "a"}, POLICY) as site:
        assert site.client("ana").put("/people/home/ana/a.txt", "mine").status == 201
        assert site.client("ben").propfind("/people/home/ben").names == set()
        assert site.client("ana").get("/people/home/ana/a.txt").text == "mine"
