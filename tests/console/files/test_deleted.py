"""Deleted files: a caller sees what they could see, and restores what they may create."""

import pytest
from selectolax.lexbor import LexborHTMLParser

from gateway.console.files.deleted import PER_PAGE
from tests.console.office import Api, clear
from tests.support.file_page import FILES, post, texts
from tests.support.gateway import Gateway
from tests.support.processes import free_port
from tests.support.site import run_site

POLICY = """
version: 1
admins: [root]
roots: [{who: dan, path: /team/canary-customer}]
rules:
  - {path: /team, who: ana, allow: all}
  - {path: /team, who: [ben, dan], allow: [read, write]}
  - {path: /team, who: eve, allow: read}
  - {path: /team/hr, who: [ben, eve], deny: all}
  - {path: /team/hr/way/open.txt, who: owner, allow: all}
  - {path: /team/mixed/canary.txt, who: ben, deny: all}
  - {path: /team/fixed, who: ben, deny: create, depth: 0}
  - {path: /team, who: everyone, except: [owner, ana], deny: all, when: {visibility: private}}
  - {path: /team, who: fay, allow: [read, create]}
  - {path: /team, who: fay, deny: create, when: {method: MKCOL}}
  - {path: /team/hr, who: fay, deny: all, when: {method: [GET, HEAD, PROPFIND]}}
  - {path: "/**/*.key", who: everyone, forbid: all}
"""
TREE = {
    "team/plan.txt": "the plan",
    "team/._plan.txt": "sidecar",
    "team/hr/canary.txt": "pay",
    "team/mixed/canary.txt": "closed",
    "team/mixed/open.txt": "open",
    "team/deep/er/a.txt": "a",
    "team/fixed/a.txt": "a",
    "team/canary-customer/order.txt": "order",
}
TEAM = f"{FILES}/team/?view=deleted"


@pytest.fixture(
    scope="module", params=["apache-dav", pytest.param("nginx-dav", marks=pytest.mark.interop)]
)
def shared_site(request, module_scratch):
    settings = {
        "mounts": [{"path": "/", "trash": "30d"}],
        "users": ("root", "ana", "ben", "cy", "dan", "eve", "fay"),
    }
    with run_site(module_scratch, request.param, TREE, POLICY, **settings) as site:
        yield site


@pytest.fixture
def site(shared_site):
    clear(shared_site.gateway)
    return shared_site.reset()


def deleted(site, user, target=TEAM):
    """Each name, and the id by which the caller is offered to restore it."""
    reply = site.client(user).get(target)
    assert reply.status == 200, reply
    return {
        row.css_first(".name").text(): (button := row.css_first("button"))
        and button.attributes["value"]
        for row in LexborHTMLParser(reply.text).css("tbody tr")
    }


def delete(site, *paths, user="root"):
    for path in paths:
        assert site.client(user).delete(path).status == 204


def mark(site, path, visibility):
    body = {"path": path, "visibility": visibility}
    assert Api(site.client("root")).call("PUT", "visibility", body).status == 204


def test_each_sees_what_they_could_see(site):
    delete(site, "/team/plan.txt", "/team/._plan.txt", "/team/hr/canary.txt", "/team/deep/")
    assert set(deleted(site, "ana")) == {"plan.txt", "canary.txt", "deep"}
    assert set(deleted(site, "ben")) == {"plan.txt", "deep"}
    assert deleted(site, "eve") == {"plan.txt": None, "deep": None}
    assert set(deleted(site, "ana", f"{FILES}/team/hr/?view=deleted")) == {"canary.txt"}
    assert site.client("cy").get(TEAM).status == 404


def test_a_restore_needs_to_see_and_to_create(site):
    delete(site, "/team/plan.txt", "/team/hr/canary.txt")
    ids = deleted(site, "ana")
    site.relay.clear()
    hidden, missing = (post(site.client("ben"), TEAM, id=each) for each in (ids["canary.txt"], "x"))
    assert (hidden.status, texts(hidden, "h1, tbody")) == (404, texts(missing, "h1, tbody"))
    assert "canary" not in hidden.text
    assert post(site.client("eve"), TEAM, id=ids["plan.txt"]).status == 403
    assert site.relay.writes == []

    reply = post(site.client("ben"), TEAM, id=ids["plan.txt"])
    assert texts(reply, ".message") == ["Restored plan.txt."]
    assert site.files()["team/plan.txt"] == b"the plan"
    record = site.gateway.record(reply)
    told = [record[key] for key in ("user", "action", "path", "decision", "change")]
    assert told == [
        "ben",
        "trash_restore",
        "/team/plan.txt",
        "allow",
        {"trash_restored": ids["plan.txt"]},
    ]
    assert post(site.client("ben"), TEAM, id=ids["plan.txt"]).status == 404


def test_a_folder_needs_create_on_all_that_it_holds_and_on_the_way(site):
    delete(
        site,
        "/team/mixed/",
        "/team/deep/er/a.txt",
        "/team/deep/",
        "/team/fixed/a.txt",
        "/team/fixed/",
    )
    ids, ben = deleted(site, "ben"), site.client("ben")
    reply = post(ben, TEAM, id=ids["mixed"])
    assert (reply.status, "canary" in reply.text) == (403, False)
    assert post(ben, TEAM, id=ids["deep"]).status == 200
    for button in LexborHTMLParser(ben.get(TEAM).text).css('[aria-label="Restore a.txt"]'):
        post(ben, TEAM, id=button.attributes["value"])
    assert {
        name for name in site.files() if name.endswith("/a.txt") and name.startswith("team")
    } == {"team/deep/er/a.txt"}


def test_a_private_file_stays_its_owners(site):
    ben = site.client("ben")
    assert ben.put("/team/mine.txt", "mine", {"X-Visibility": "private"}).status == 201
    delete(site, "/team/mine.txt", user="ben")
    assert deleted(site, "eve") == {}
    assert post(ben, TEAM, id=deleted(site, "ben")["mine.txt"]).status == 200
    assert (ben.get("/team/mine.txt").status, site.client("eve").get("/team/mine.txt").status) == (
        200,
        404,
    )


@pytest.mark.parametrize("marked", ["before", "after"])
def test_a_private_folder_hides_what_was_deleted_in_it(site, marked):
    mark(site, "/team/deep", "private" if marked == "before" else "unset")
    delete(site, "/team/deep/er/a.txt")
    mark(site, "/team/deep", "unset" if marked == "before" else "private")
    assert (set(deleted(site, "ana")), deleted(site, "eve")) == ({"a.txt"}, {})
    mark(site, "/team/deep", "unset")


def test_a_runtime_deny_still_hides_and_a_later_share_does_not_show(site):
    api = Api(site.client("ana"))
    rule = api.make("rules", {"path": "/team/deep", "who": "ben", "deny": "all"})
    delete(site, "/team/deep/er/a.txt", "/team/plan.txt")
    api.call("DELETE", f"rules/{rule['id']}")
    api.make("rules", {"path": "/team", "who": "cy", "allow": ["read", "write"]})
    assert (set(deleted(site, "ben")), deleted(site, "cy")) == ({"plan.txt"}, {})

    plan = deleted(site, "ben")["plan.txt"]
    reply = post(site.client("ben"), TEAM, id=plan)
    assert (reply.status, texts(reply, "button[name=wider]")) == (409, ["Restore it anyway"])
    assert "team/plan.txt" not in site.files()
    assert post(site.client("ben"), TEAM, id=plan, wider="yes").status == 200


def test_only_an_admin_brings_back_a_rule_that_reaches_further(site):
    api = Api(site.client("root"))
    rule = api.make("rules", {"path": "/team/*.txt", "who": "eve", "deny": "all"})
    delete(site, "/team/plan.txt")
    api.call("DELETE", f"rules/{rule['id']}")
    plan = deleted(site, "ben")["plan.txt"]
    assert post(site.client("ben"), TEAM, id=plan).status == 403
    assert post(site.client("root"), TEAM, id=plan).status == 200
    assert site.client("eve").get("/team/plan.txt").status == 404


def test_nothing_is_replaced_and_no_root_is_named(site):
    dan, target = site.client("dan"), f"{FILES}/?view=deleted"
    delete(site, "/team/plan.txt", "/team/canary-customer/order.txt")
    [(name, order)] = deleted(site, "dan", target).items()
    dan.put(f"/{name}", "newer")
    reply = post(dan, target, id=order)
    assert (reply.status, b"canary" in reply.whole) == (409, False)
    assert site.files()["team/canary-customer/order.txt"] == b"newer"


def test_a_locked_folder_takes_nothing_back(site):
    delete(site, "/team/deep/er/a.txt")
    lock = site.client("ana").lock("/team/deep/", "infinity")
    assert post(site.client("ben"), TEAM, id=deleted(site, "ben")["a.txt"]).status == 423
    site.client("ana").unlock("/team/deep/", lock)


def test_a_link_has_no_deleted_files(site):
    delete(site, "/team/plan.txt")
    link = Api(site.client("ana")).make(
        "keys", {"link": True, "paths": "/team", "allow": ["read", "write"]}
    )
    holder = site.client(headers={"Authorization": f"Bearer {link['secret']}"})
    assert holder.get(TEAM).status == 404
    assert "Deleted" not in holder.get(f"{FILES}/team/").text


def test_older_entries_are_on_further_pages(site):
    names, root = {f"{n}.txt" for n in range(PER_PAGE + 2)}, site.client("root")
    for name in names:
        root.put(f"/team/{name}", "")
        delete(site, f"/team/{name}")
    older = (
        LexborHTMLParser(site.client("eve").get(TEAM).text)
        .css_first("section p a")
        .attributes["href"]
    )
    assert sorted([*deleted(site, "eve"), *deleted(site, "eve", older)]) == sorted(names)


def test_a_mark_further_down_does_not_give_away_a_private_folder(site):
    mark(site, "/team/deep", "private")
    mark(site, "/team/deep/er", "protected")
    delete(site, "/team/deep/er/a.txt")
    assert deleted(site, "eve") == {}
    delete(site, "/team/deep/")
    assert (deleted(site, "eve"), set(deleted(site, "ana"))) == ({}, {"deep", "a.txt"})


def test_a_file_of_a_marked_folder_is_shown_while_the_folder_is(site):
    mark(site, "/team/deep", "protected")
    delete(site, "/team/deep/er/a.txt")
    assert set(deleted(site, "eve")) == {"a.txt"}
    mark(site, "/team/deep", "unset")


def test_a_form_reads_as_get_does_and_makes_folders_as_mkcol_does(site):
    delete(site, "/team/hr/canary.txt", "/team/deep/")
    fay = site.client("fay")
    assert "canary" not in post(fay, TEAM).text
    assert post(fay, f"{FILES}/team/?view=zip", name="hr").status == 404
    assert post(fay, f"{FILES}/team/?view=zip", name="plan.txt").status == 200
    assert post(fay, f"{FILES}/team/hr/?view=share").status == 404
    assert deleted(site, "fay") == {"deep": None}
    assert post(fay, TEAM, id=deleted(site, "ana")["deep"]).status == 403


def test_a_restore_neither_publishes_nor_makes_what_the_caller_could_not(site):
    ana = site.client("ana")
    assert ana.put("/team/told.txt", "x", {"X-Visibility": "public"}).status == 201
    assert ana.put("/team/deep/hers.txt", "x", {"X-Visibility": "private"}).status == 201
    delete(site, "/team/told.txt", "/team/deep/", "/team/plan.txt")
    ids = deleted(site, "ana")
    assert deleted(site, "fay")["told.txt"] is None
    assert post(site.client("fay"), TEAM, id=ids["told.txt"]).status == 403
    assert post(site.client("fay"), TEAM, id=ids["plan.txt"]).status == 200
    reply = post(site.client("ben"), TEAM, id=ids["deep"])
    assert (reply.status, "hers" in reply.text) == (403, False)
    assert [post(ana, TEAM, id=ids[name]).status for name in ("told.txt", "deep")] == [200, 200]
    delete(site, "/team/told.txt", "/team/deep/hers.txt")


def test_a_hidden_mount_is_not_asked(scratch, site):
    hidden = {"path": "/team/hr", "backend": f"http://127.0.0.1:{free_port()}", "trash": "1d"}
    mounts = [{"path": "/", "backend": site.relay.url}, hidden]
    with Gateway(scratch, POLICY, mounts=mounts) as gateway:
        assert "Deleted files" not in gateway.client("ben").get(f"{FILES}/team/").text
        assert [gateway.client(user).get(TEAM).status for user in ("ben", "ana")] == [404, 502]
