"""A write that fails, or whose answer is lost, settles by what the backend holds."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import pytest

from tests.support.client import basic
from tests.support.gateway import htpasswd
from tests.support.other_backends import LOGIN
from tests.support.peers import FaultyRelay
from tests.support.processes import eventually
from tests.support.site import run_site
from tests.tracking.team import PRIVATE, PUBLIC, Team

WRITES = {
    "upload": lambda team: team.ben.put("/team/d/f", "new", PRIVATE),
    "copy over": lambda team: team.ben.copy("/team/own", "/team/d/f"),
    "move over": lambda team: team.ben.move("/team/own", "/team/d/f"),
    "move folder": lambda team: team.ben.move("/team/d/", "/team/e/"),
    "replace folder": lambda team: team.ben.copy("/team/other/", "/team/d/"),
    "folder over file": lambda team: team.ben.copy("/team/other/", "/team/own"),
    "delete": lambda team: team.ben.delete("/team/d/"),
}


def prepare(team):
    """Files of one size, made within one second: a date and a length tell nothing of them."""
    team.write({"team/d/": None, "team/other/g": "ggg"})
    team.ana.put("/team/d/f", "old", PUBLIC)
    team.ben.put("/team/own", "own", PRIVATE)
    team.ana.share("/team/d", id=f"r{team.top[1:]}", who="cy", allow="read")
    return team


def state(team):
    files = [
        f"/{file.relative_to(team.folder)}" for file in team.folder.rglob("*") if file.is_file()
    ]
    places = [path for path, _ in team.rules()]
    return {path: (team.facts(path), team.readers(path)) for path in files}, places


@pytest.mark.parametrize("write", WRITES)
def test_an_error_settles_as_no_change_or_as_success_before_it_is_answered(any_team, write):
    team = prepare(any_team)
    before = state(team)
    team.relay.fail(500, forwards=False)
    assert WRITES[write](team).status == 500
    assert state(team) == before

    team.relay.fail(None, forwards=True)
    assert WRITES[write](team).status == 502
    twin = prepare(type(team)(team.site, team.redis))
    assert WRITES[write](twin).status in (201, 204)
    assert state(team) == state(twin) != before


def test_a_write_with_no_answer_is_undone_soon_and_followed_if_it_lands_late(team):
    before = state(prepare(team))
    team.relay.fail(None, forwards=False)
    reply = WRITES["move folder"](team)
    assert (reply.status, team.cy.propfind("/team/d/f", 0).status) == (502, 404)
    team.await_settled()
    assert state(team) == before
    assert (
        "is unchanged" in team.gateway.record(action="settle", path=f"{team.top}/team/d")["detail"]
    )

    team.relay.forward(team.relay.withheld)
    eventually(lambda: team.cy.propfind("/team/e/f", 0).status == 207)
    assert team.facts("/team/e/f") == ("ben", "public", True)
    record = team.gateway.record(
        action="settle", change={"rules_carried": [{"id": f"r{team.top[1:]}"}]}
    )
    assert reply.headers["X-Request-Id"] in record["detail"]


@pytest.mark.parametrize("direct", [True, False])
def test_a_delete_that_fails_on_a_lock_changes_nothing(team, direct):
    """The gateway refuses for a lock that it knows. For any other, the backend does."""
    before = state(prepare(team))
    holder, file = team.site.direct if direct else team.ana.client, f"{team.top}/team/d/f"
    lock = holder.lock(file)
    assert team.ana.delete("/team/d/").status in ((207, 424) if direct else (423,))
    assert state(team) == before
    assert team.ana.api("DELETE", f"/rules/r{team.top[1:]}").status == 204
    assert holder.unlock(file, lock).status == 204


@pytest.mark.parametrize("length", [1000, 300_000, None])
def test_a_failed_move_or_a_cancelled_upload_costs_an_owner_nothing(any_team, length):
    team = any_team
    team.ana.put("/in/f", "ana's")
    team.root.share("/in/f", who="ben", allow="modify")
    assert team.ana.move("/in/f", "/in/missing/f").status == 409
    framing = {"Content-Length": length} if length else {"Transfer-Encoding": "chunked"}
    with team.ben.client.begin("PUT", f"{team.top}/in/f", framing | PRIVATE) as upload:
        (upload.send if length else upload.send_chunk)(b"x" * 500)
        assert team.ana.put("/in/f", "a slow upload holds nobody up").status == 204
    team.gateway.record(user="ben", path=f"{team.top}/in/f", reason="client_gone")
    assert (team.facts("/in/f"), team.readers("/in/f")) == (("ana", "unset", True), {"ana"})


def test_a_mark_or_a_deny_waits_for_the_move_of_its_folder(team):
    """Revoking does not wait, nor does a write beside it."""
    prepare(team)
    arrived, go_on = threading.Event(), threading.Event()
    team.relay.before = lambda request: request.method == "MOVE" and (arrived.set(), go_on.wait())
    with ThreadPoolExecutor() as pool:
        try:
            moving = pool.submit(WRITES["move folder"], team)
            arrived.wait()
            held = team.redis.call("ZCARD", "{davgate}:tickets")
            marking = pool.submit(team.ana.mark, "/team/d/f", "private")
            denying = pool.submit(team.ana.add, "/team/d/f", who="ben", deny="read")
            eventually(lambda: team.redis.call("ZCARD", "{davgate}:tickets") == held + 2)
            assert team.ana.api("DELETE", f"/rules/r{team.top[1:]}").status == 204
            assert (team.ana.mkcol("/team").status, team.ana.put("/team/x", "x").status) == (
                405,
                201,
            )
        finally:
            team.relay.before = lambda request: None
            go_on.set()
    assert [each.result().status for each in (moving, marking, denying)] == [201, 409, 201]
    assert team.cy.propfind("/team/e/f", 0).status == 404


def test_deleting_the_old_version_waits_until_its_share_has_gone_back(team):
    team.write({"team/f": "old", "team/new": "new"})
    share = team.ana.share("/team/f", who="cy", allow="read")
    team.ana.move("/team/f", "/team/f~")
    arrived, go_on = threading.Event(), threading.Event()
    team.relay.before = lambda request: request.method == "MOVE" and (arrived.set(), go_on.wait())
    with ThreadPoolExecutor() as pool:
        try:
            moving = pool.submit(team.ana.move, "/team/new", "/team/f")
            arrived.wait()
            paths = partial(team.redis.call, "ZRANGE", "{davgate}:ticket_paths", 0, -1)
            held = set(paths())
            deleting = pool.submit(team.ana.delete, "/team/f~")
            eventually(lambda: deleting.done() or set(paths()) - held)
            assert not wait([deleting], timeout=0.3).done
        finally:
            team.relay.before = lambda request: None
            go_on.set()
    assert (moving.result().status, deleting.result().status) == (201, 204)
    assert team.rules() == [("/team/f", share)]


@pytest.mark.parametrize("content", ["same", "x" * 100_000], ids=len)
@pytest.mark.parametrize("fault", [None, 500])
def test_a_refused_write_of_the_very_same_bytes_changes_nothing(team, content, fault):
    team.ana.put("/team/f", content, PRIVATE)
    team.ben.put("/team/twin", content, PUBLIC)
    lock = team.ana.lock("/team/f")
    for write in (
        partial(team.ben.put, "/team/f", content, PUBLIC),
        partial(team.ben.copy, "/team/twin", "/team/f"),
    ):
        if fault:
            team.relay.fail(fault, forwards=False)
        assert write().status >= 400
        assert team.facts("/team/f") == ("ana", "private", True)
    team.ana.unlock("/team/f", lock)


def test_a_private_file_that_lands_late_is_never_open_whatever_fails_meanwhile(team):
    team.ana.mark("/ana", "public")
    team.ana.put("/ana/secret", "s", PRIVATE)
    team.relay.fail(504, forwards=False)
    assert team.ana.move("/ana/secret", "/ana/renamed").status == 504
    late = team.relay.withheld
    team.await_settled()
    team.relay.fail(409, forwards=False)
    assert team.ana.move("/ana/secret", "/ana/renamed").status == 409
    assert (team.ana.mkcol("/ana").status, team.ana.put("/ana/secret", "t").status) == (405, 204)
    team.relay.forward(late)
    assert team.readers("/ana/renamed") == {"ana"}
    eventually(lambda: team.facts("/ana/renamed") == ("ana", "private", True))


def test_an_upload_stays_restricted_if_its_file_is_deleted_meanwhile(team):
    team.ben.put("/team/f", "old", PRIVATE)
    denial = team.ana.share("/team/f", who="cy", deny="list")
    head = {"Content-Length": 100_000, "Expect": "100-continue"}
    with team.ben.client.begin("PUT", f"{team.top}/team/f", head) as upload:
        assert upload.next_status() == 100
        time.sleep(0.6)
        assert team.ana.delete("/team/f").status == 204
        upload.send(b"x" * 100_000)
        assert upload.reply().status in (201, 204)
    assert (team.facts("/team/f"), team.rules()) == (
        ("ben", "private", True),
        [("/team/f", denial)],
    )


@pytest.mark.parametrize("meanwhile", ["before", "after"])
def test_writes_nearby_do_not_end_the_watch_for_a_late_one(team, meanwhile):
    team.write({"ana/d/other": "o"})
    team.ana.put("/ana/d/secret", "s", PRIVATE)
    denial = team.ana.share("/ana/d/secret", who="cy", deny="list")
    team.relay.fail(504, forwards=False)
    assert team.ana.move("/ana/d/", "/team/d/").status == 504
    team.await_settled()
    if meanwhile == "before":
        assert team.ana.delete("/ana/d/other").status == 204
        assert team.ben.put("/team/D", "another name").status == 201
    team.relay.forward(team.relay.withheld)
    assert team.ben.put("/team/d/new", "n").status == 201
    assert team.facts("/team/d/secret") == ("ana", "private", True)
    assert team.rules() == [("/team/d/secret", denial)]


def test_a_failed_overwrite_costs_nothing_where_files_have_no_date(team_sites):
    team = Team(*team_sites("lighttpd-dav"))
    team.ana.put("/team/f.unknown", "ana's")
    team.relay.fail(500, forwards=False)
    assert team.ben.put("/team/f.unknown", "ben's").status == 500
    assert team.facts("/team/f.unknown") == ("ana", "unset", True)


def test_with_the_users_own_login_the_request_itself_settles_a_write_with_no_answer(scratch):
    user, secret = LOGIN
    rules = [("authenticated", ["create", "list"]), ("owner", "all")]
    policy = {"version": 1, "rules": [{"path": "/", "who": w, "allow": a} for w, a in rules]}
    mounts = [{"path": "/", "pass_login": True}]
    with run_site(scratch, "apache-users", {}, policy, mounts=mounts, relay=FaultyRelay) as site:
        site.gateway.write("users.htpasswd", htpasswd({user: secret}))
        client = site.client(None, {"Authorization": basic(user, secret)})
        eventually(lambda: client.put("/f", "old", PUBLIC).status == 201)
        site.relay.fail(503, forwards=False)
        assert client.put("/f", "newer", PRIVATE).status == 503
        found = client.get("/.davgate/api/visibility?path=/f").json()
    assert (found["owner"], found["visibility"], found["settled"]) == (user, "public", True)


CLOSINGS = {
    "mark": lambda ana: ana.mark("/team/d/f", "private"),
    "mark above": lambda ana: ana.mark("/team/d", "private"),
    "upload": lambda ana: ana.put("/team/d/f", "secret", PRIVATE),
}


def unanswered(team, method, source, target):
    team.relay.fail(504, forwards=False)
    assert getattr(team.ben, method)(source, target).status == 504
    team.await_settled()
    return team.relay.withheld


@pytest.mark.parametrize(
    ("method", "closing"), [("move", "upload"), ("move", "mark above"), ("copy", "mark")]
)
def test_a_late_write_brings_the_restrictions_that_were_set_meanwhile(team, method, closing):
    team.write({"team/d/f": "f"})
    late = unanswered(team, method, "/team/d/", "/team/e/")
    assert CLOSINGS[closing](team.ana).status in (204, 207)
    team.relay.forward(late)
    assert team.readers("/team/e/f") == {"ana"}
    held = partial(team.redis.call, "ZRANGE", "{davgate}:ticket_paths", 0, -1)
    eventually(lambda: not any(path.startswith(f"{team.top}/".encode()) for path in held()))
    assert (team.facts("/team/e/f")[1], team.readers("/team/e/f")) == ("private", {"ana"})


def test_a_late_write_opens_nothing_that_was_withdrawn_and_touches_nothing_before_it_lands(team):
    team.write({"team/d/g": "g", "team/e/g": "another", "team/e/h": "h"})
    team.ana.put("/team/d/f", "f", PUBLIC)
    late = unanswered(team, "move", "/team/d/", "/team/e/")
    team.ana.mark("/team/d/f", "unset")
    team.ana.mark("/team/d/g", "private")
    assert team.facts("/team/e/g") == (None, "unset", True)
    team.relay.forward(late)
    eventually(lambda: team.facts("/team/e/g") == (None, "private", True))
    assert team.readers("/team/e/f") == {"ana", "ben"}


@pytest.mark.parametrize("size", [10, 2_000_000], ids=["small", "large"])
def test_a_folder_that_is_copied_again_is_not_judged_by_its_top_alone(any_team, size):
    team = any_team
    team.write({"team/d/a/b/f": "x" * size})
    for path in (team.folder / "team/d").rglob("*"):
        os.utime(path, (0, 0))
    assert team.ana.copy("/team/d/", "/team/e/").status in (201, 204)
    team.ana.put("/team/d/a/b/f", "y" * size, PRIVATE)
    if size == 10:
        team.relay.fail(500, forwards=False)
        assert team.ana.copy("/team/d/", "/team/e/").status == 500
        assert team.facts("/team/e/a/b/f") == ("ana", "unset", True)
    team.relay.fail(504, forwards=True)
    assert team.ana.copy("/team/d/", "/team/e/").status == 504
    team.await_settled()
    assert (team.folder / "team/e/a/b/f").read_text() == "y" * size
    assert team.readers("/team/e/a/b/f") == {"ana"}
    assert team.ana.copy("/team/d/", "/team/e/").status in (201, 204)
    assert team.facts("/team/e/a/b/f") == ("ana", "private", True)


@pytest.mark.parametrize("size", [10, 2_000_000], ids=["looks undone", "cannot be told"])
def test_a_late_copy_over_an_earlier_one_brings_its_marks(team, size):
    team.write({"team/d/sub/f": "x" * size})
    team.ana.copy("/team/d/", "/team/e/")
    for path in (team.folder / "team").rglob("*"):
        os.utime(path, (0, 0))
    team.ana.put("/team/d/sub/before", "secret", PRIVATE)
    os.utime(team.folder / "team/d/sub", (0, 0))
    team.relay.fail(504, forwards=False)
    assert team.ana.copy("/team/d/", "/team/e/").status == 504
    team.await_settled()
    late = team.relay.withheld
    team.ana.put("/team/d/sub/meanwhile", "secret", PRIVATE)
    team.relay.forward(late)
    eventually(lambda: team.readers("/team/e/sub/before") == {"ana"})
    assert team.readers("/team/e/sub/meanwhile") == {"ana"}


def test_a_late_move_takes_the_mark_of_a_file_that_has_replaced_its_source(team):
    team.write({"team/f": "old"})
    late = unanswered(team, "move", "/team/f", "/team/g")
    assert team.ana.delete("/team/f").status == 204
    assert team.ana.put("/team/f", "secret", PRIVATE).status == 201
    team.relay.forward(late)
    assert team.readers("/team/g") == {"ana"}
    told = f"{team.top}/team/g is changed"
    eventually(lambda: any(told in each.get("detail", "") for each in team.gateway.records()))
    assert team.readers("/team/g") == {"ana"}
