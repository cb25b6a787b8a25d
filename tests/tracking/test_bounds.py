"""Nothing that one caller sends or stores stops the others."""

import time
from contextlib import ExitStack, nullcontext
from types import SimpleNamespace

import pytest

from gateway.store.connect import open_store
from gateway.store.rule_records import RuleRecord, StoredRule
from tests.store.samples import set_rules
from tests.support.processes import eventually
from tests.support.trees import write_tree
from tests.tracking.team import POLICY, Member, Team, run_team_site

LIMIT = 3


@pytest.fixture(scope="module")
def strict(module_scratch):
    with run_team_site(module_scratch, "nginx-dav", limits={"user_requests": LIMIT}) as started:
        started[0].gateway.write("policy.yaml", POLICY + "case: sensitive\n")
        yield started


@pytest.fixture
def team(strict):
    return Team(*strict)


@pytest.fixture
async def store(team, scratch):
    async with open_store(team.redis.settings, scratch) as store:
        yield store


def stored(name, path, **parts):
    return StoredRule(name, {"path": path, **parts}, "ana", time.time())


def test_one_callers_requests_are_bounded_and_others_are_served(team):
    key = team.ana.api("POST", "/keys", {"label": "sync"}).json()["secret"]
    by_key = Member(team, None, {"Authorization": f"Bearer {key}"})
    with ExitStack() as stack:
        for number in range(LIMIT):
            head = {"Content-Length": 9, "Expect": "100-continue"}
            upload = team.ana.client.begin("PUT", f"{team.top}/ana/{number}", head)
            assert stack.enter_context(upload).next_status() == 100
        replies = [team.ana.propfind("/ana/"), by_key.propfind("/ana/"), team.ana.api("GET", "/me")]
        assert {(each.status, each.headers["Retry-After"]) for each in replies} == {(429, "1")}
        assert "limits.user_requests (3)" in team.gateway.record(replies[0])["detail"]
        assert (team.ben.propfind("/ben/").status, team.anonymous.get("/ben/").status) == (207, 401)
    eventually(lambda: team.ana.propfind("/ana/").status == 207)


@pytest.mark.parametrize(
    ("name", "status"),
    [("._" * 600 + "x", 414), ("._" * 500 + "x", 401), ("/".join(["a" * 100] * 90), 414)],
    ids=range(3),
)
def test_a_long_name_is_refused_in_one_line(team, name, status):
    assert team.anonymous.get(f"/ana/{name}").status == status
    assert team.ana.move("/ana/f", f"/ana/{name}").status in (400, 404)
    assert "Traceback" not in team.gateway.stderr


def test_a_long_user_agent_does_not_fill_the_log(team):
    reply = team.anonymous.get("/ana/", {"User-Agent": "a" * 30_000})
    assert team.gateway.record(reply)["user_agent"] == "a" * 512 + "…"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["apache-dav", "nginx-dav"])
def test_by_default_one_caller_cannot_take_all_of_a_backend(scratch, kind):
    def direct(url):
        return nullcontext(SimpleNamespace(url=url, clear=lambda: None))

    with run_team_site(scratch, kind, relay=direct) as (site, _), ExitStack() as stack:
        write_tree(site.root, {"t/ana/": None, "t/ben/f": "f"})
        head, held = {"Content-Length": 10_000_000, "Expect": "100-continue"}, 0
        while True:
            upload = stack.enter_context(site.client("ana").begin("PUT", f"/t/ana/{held}", head))
            if (status := upload.next_status()) != 100:
                break
            upload.send(b"x" * 70_000)
            held += 1
        assert (status, held, site.client("ben").get("/t/ben/f").status) == (429, 256, 200)


def test_long_text_is_not_searched_for_a_managers_expressions(team):
    long = "/ana" + ("/" + "a" * 200) * 3
    team.write({f"{long[1:]}/f": "f", "ana/f": "f"})
    team.ana.share("/ana", who="ben", allow="read", unless={"uri": "b$", "user_agent": "wget"})
    assert [team.ben.get(path).status for path in ("/ana/f", f"{long}/f")] == [200, 200]
    team.ana.share("/ana", who="ben", deny="read", when={"uri": "b$"})
    assert [team.ben.get(path).status for path in ("/ana/f", f"{long}/f")] == [200, 404]
    assert team.ben.get("/ana/f", {"User-Agent": "a" * 513}).status == 400
    lists = " ".join(f"<{team.top}/ana/{n}> (<urn:x>)" for n in range(257))
    assert team.ana.put("/ana/f", "f", {"If": lists}).status == 400


def test_with_case_sensitive_a_mark_closes_only_its_own_spelling(team):
    eventually(lambda: "replaces" in team.gateway.stderr)
    team.ana.put("/in/report.pdf", "ana's", {"X-Visibility": "public"})
    team.ben.put("/in/Report.pdf", "ben's", {"X-Visibility": "private"})
    assert team.readers("/in/report.pdf") == {"ana", "ben", "cy", None}
    assert team.readers("/in/Report.pdf") == {"ben"}


async def test_a_store_that_the_first_release_damaged_opens_and_can_be_mended(team, store):
    team.write({"ana/x/f": "f", "ana/shared/f": "f"})
    deep = stored("deep", f"{team.top}/ana/x" + "/a" * 254, who="ben", deny="read")
    heavy = {"uri": [f"\\pL{{200}}{n}" for n in range(135)]}
    await set_rules(
        store, deep, stored("slow", f"{team.top}/ana", who="cy", allow="read", when=heavy)
    )
    stuck = stored("stuck", f"{team.top}/ana/shared", who="ben", allow="read")
    await store.rules.swap(store.rules.table, {"stuck": RuleRecord(stuck, "cdd9ec16")})
    team.gateway.stop()
    team.gateway.start()
    assert team.readers("/ana/x/f") == team.readers("/ana/shared/f") == {"ana"}
    assert "runtime rule 'deep' is disabled as written" in team.gateway.stderr
    problems = {rule["id"]: rule["problem"] for rule in team.listed()}
    assert ["levels deep" in problems["deep"], "suspended" in problems["stuck"]] == [True, True]
    assert team.ana.move("/ana/x/", "/ana/y/").status == 201
    assert team.gateway.cli("rule", "remove", "deep").returncode == 0
    team.ana.share("/ana/shared", id="stuck", who="ben", allow="read")
    assert team.readers("/ana/shared/f") == {"ana", "ben"}


async def test_a_restriction_does_not_pass_for_a_copy_by_its_id(team, store):
    """The first release and `store reset` make such ids too."""
    team.write({"ana/x/f": "f"})
    body = {"path": f"{team.top}/ana/x", "who": "ben", "forbid": "read"}
    await set_rules(store, StoredRule("held+abcd1234", body, "root", time.time()))
    before = eventually(team.rules)
    assert team.ana.move("/ana/x/", "/ana/y/").status == 201
    assert set(before) < set(team.rules())
    team.write({"ana/x/f": "f"})
    assert team.ana.delete("/ana/x/").status == 204
    assert set(before) < set(team.rules())


async def test_no_move_takes_a_manager_past_the_cap(team, store):
    team.write({"ben/d/": None, "ben/file": "f"})
    rules = [
        StoredRule(
            f"n{n}", {"path": f"{team.top}/ben/d", "who": f"u{n}", "deny": "read"}, "ben", 1.0
        )
        for n in range(1999)
    ]
    await set_rules(store, *rules)
    team.ben.share("/ben/file", who="cy", deny="read")
    assert team.ben.add("/ben", who="cy", deny="read").status == 403
    assert team.ben.move("/ben/file", "/ben/renamed").status == 403  # it would stay, and follow
    team.relay.fail(500, forwards=False)
    assert [team.ben.move(f"/ben/{name}/", "/ben/e/").status for name in "Dd"] == [404, 500]
    assert len(team.rules()) == 2000
    assert team.ben.delete("/ben/d/").status == 204
    assert len(team.rules()) == 1


async def test_a_copy_counts_for_the_last_who_moved_it(team, store):
    team.write({"team/f": "f"})
    denial = team.ana.share("/team/f", who="cy", deny="read")
    for mover, ends in (team.ben, ("/team/f", "/team/g")), (team.ana, ("/team/g", "/ana/g")):
        assert mover.move(*ends).status in (201, 204)
        await store.durable.poll()
        copies = [r for name, r in store.rules.table.records.items() if f"{denial}+" in name]
        assert [copy.payer for copy in copies] == [mover.name]


def test_requests_to_open_a_link_count_for_their_address(team):
    head = {
        "Content-Length": 9,
        "Origin": team.gateway.url,
        "Content-Type": "application/x-www-form-urlencoded",
    }
    with ExitStack() as stack:
        for _ in range(LIMIT):
            stack.enter_context(team.anonymous.client.begin("POST", "/.davgate/link/open", head))
        eventually(lambda: team.anonymous.client.get("/.davgate/link").status == 429)
        assert team.ben.api("GET", "/rules").status == 200
    eventually(lambda: team.anonymous.client.get("/.davgate/link").status == 200)


def test_a_write_makes_only_a_few_missing_folders(team):
    assert team.ana.put("/ana" + "/a" * 12 + "/f", "f").status == 409
    assert team.relay.writes == []
