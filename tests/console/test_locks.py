"""Listing and breaking locks in the API and on the page, whoever keeps them."""

import pytest
from selectolax.lexbor import LexborHTMLParser

from tests.console.office import FILES, POLICY, ROOT, USERS, Api, submit
from tests.support.backends import serve
from tests.support.client import XML, lock_token
from tests.support.gateway import Gateway
from tests.support.trees import write_tree

ROADMAP, PLAN = "/projects/roadmap.txt", "/projects/launch/plan.txt"
KEPT_BY = {ROADMAP: "gateway", PLAN: "backend"}
MARKED_UP = (
    '<lockinfo xmlns="DAV:"><lockscope><shared/></lockscope><locktype><write/></locktype>'
    "<owner><href>&lt;img src=x&gt;\n Ana</href></owner></lockinfo>"
)


@pytest.fixture(scope="module")
def both(module_scratch):
    """nginx, with Apache at /projects/launch."""
    with (
        serve("nginx-dav", write_tree(module_scratch / "nginx/files", FILES)) as nginx,
        serve("apache-dav", write_tree(module_scratch / "apache/files", FILES)) as apache,
    ):
        mounts = [
            {"path": "/", "backend": nginx},
            {"path": "/projects/launch", "backend": f"{apache}/projects/launch/"},
        ]
        with Gateway(module_scratch / "gateway", POLICY, users=USERS, mounts=mounts) as gateway:
            yield gateway


@pytest.fixture
def gateway(both):
    yield both
    root = Api(both.client("root"))
    for lock in root.get("locks")["locks"]:
        root.call("DELETE", f"locks/{lock['id']}")


@pytest.mark.parametrize("by", ["api", "page"])
@pytest.mark.parametrize("path", KEPT_BY)
def test_another_user_can_write_after_the_break(gateway, path, by):
    root, ben = Api(gateway.client("root")), gateway.client("ben")
    token = lock_token(gateway.client("ana").lock(path)).strip("<>")
    [lock] = root.get("locks")["locks"]
    assert (lock["path"], lock["user"], lock["kept_by"]) == (path, "ana", KEPT_BY[path])
    page = root.client.get(f"{ROOT}/locks").text
    assert lock["id"] in page
    assert ben.put(path, "mine").status == 423

    if by == "api":
        reply = root.call("DELETE", f"locks/{lock['id']}")
        assert reply.status == 204
    else:
        reply = submit(root.client, "locks?path=/projects", do="break", id=lock["id"])
        assert reply.headers["Location"] == f"{ROOT}/locks?path=/projects&done=break"
    assert ben.put(path, "mine").status == 204
    record = gateway.record(reply)
    assert (record["user"], record["action"]) == ("root", "lock_break")
    assert record["change"] == {"lock_broken": lock}
    assert root.get("locks")["locks"] == []
    assert root.call("DELETE", f"locks/{lock['id']}").status == 404
    assert token not in f"{lock} {page} {gateway.records()} {gateway.stderr}"


def test_only_an_admins_own_login_from_our_own_page_sees_or_breaks(gateway):
    root = Api(gateway.client("root"))
    gateway.client("ana").lock("/projects/canary-hr/canary-pay.txt")
    [lock] = root.get("locks")["locks"]
    key = Api.with_key(gateway, root.make("keys", {"allow": "all"}))
    for caller in (Api(gateway.client("ana")), Api(gateway.client("ben")), key):
        for reply in (
            caller.call("GET", "locks"),
            caller.call("DELETE", f"locks/{lock['id']}"),
            caller.call("DELETE", "locks/unknown"),
            caller.client.get(f"{ROOT}/locks"),
            submit(caller.client, "locks", do="break", id=lock["id"]),
        ):
            assert reply.status == 403
            assert "canary" not in reply.text
    foreign = {"Origin": "https://other.example"}
    assert root.call("DELETE", f"locks/{lock['id']}", None, foreign).status == 403
    for origin in (foreign, {"Origin": None}):
        assert submit(root.client, "locks", origin, do="break", id=lock["id"]).status == 403
    assert root.get("locks")["locks"] == [lock]


def test_filters_pages_and_markup(gateway):
    root = Api(gateway.client("root"))
    gateway.client("ana").lock("/projects/canary-hr/", "infinity")
    gateway.client("ana").request("LOCK", ROADMAP, XML, MARKED_UP)
    gateway.client("ben").lock(PLAN)

    def paths(**query):
        return [lock["path"] for lock in root.get("locks", **query)["locks"]]

    assert paths(path="/projects") == ["/projects/canary-hr", ROADMAP, PLAN]
    assert paths(path="/projects/canary-hr/canary-pay.txt") == ["/projects/canary-hr"]
    assert paths(user="ben") == paths(path="/projects/launch") == paths(limit=2, page=2) == [PLAN]
    assert paths(path="/public") == paths(page=2) == []
    assert root.get("locks", limit=1)["total"] == 3
    assert root.call("GET", "locks", limit=1001).status == 400
    assert root.get("locks", path=ROADMAP)["locks"][0]["owner"] == "<img src=x> Ana"

    def card(query):
        found = LexborHTMLParser(root.client.get(f"{ROOT}/locks?{query}").text).css_first("#locks")
        return found, [link.attributes["href"].partition("?")[2] for link in found.css("a")]

    second, links = card("limit=1&page=2")
    assert "<img src=x> Ana" in second.text()
    assert not second.css("img")
    assert links == ["limit=1&page=1", "limit=1&page=3"]
    assert card("user=ana&limit=1&page=9")[1] == ["user=ana&limit=1&page=2"]


def test_health_says_who_keeps_the_locks(gateway):
    root = Api(gateway.client("root"))
    keepers = [(each["locks"], each["locks_kept_by"]) for each in root.get("status")["backends"]]
    assert keepers == [(True, "gateway"), (True, "backend")]
    page = root.client.get(f"{ROOT}/health").text
    assert page.index("kept by the gateway") < page.index("kept by the backend")
