"""The JSON API over HTTP, with a real backend and store."""

import json
import time
from datetime import datetime

import pytest
from jsonschema import Draft202012Validator

from gateway.console.api import OPERATIONS
from tests.console.office import JSON, OPENAPI, ROOT, Api, conform

READ = ["list", "download", "copy"]
WRITE = ["create", "modify", "delete", "rename", "move"]
GRANT = {"path": "/projects/launch", "who": "cy", "allow": "read"}
EVERY_CALL = [
    (method, path[1:].replace("{id}", "x")) for path in OPERATIONS for method in OPERATIONS[path]
]


def test_the_document_describes_exactly_the_routes(api):
    def described(operation):
        query = [p["name"] for p in operation.get("parameters", ()) if p["in"] == "query"]
        [status] = operation["responses"].keys() - {"default"}
        return tuple(query), int(status)

    assert api("cy").get("openapi.json") == OPENAPI
    assert {
        (path, method.upper()): described(operation)
        for path, methods in OPENAPI["paths"].items()
        for method, operation in methods.items()
    } == {
        (path, method): (operation.parameters, operation.status)
        for path, methods in OPERATIONS.items()
        for method, operation in methods.items()
    }
    for schema in OPENAPI["components"]["schemas"].values():
        Draft202012Validator.check_schema(schema)


def test_the_documents_examples_work(api):
    sent = 0
    for path, methods in OPENAPI["paths"].items():
        for method, operation in methods.items():
            if body := operation.get("requestBody"):
                content = body["content"]["application/json"]
                conform(content["example"], content["schema"])
                reply = api("root").call(method.upper(), path[1:], content["example"])
                assert reply.status < 300, reply
                sent += 1
    assert sent == 4


def test_every_route_needs_a_login_and_refuses_a_share_link(site, api):
    link = api("root").make("keys", {"paths": "/", "link": True})
    for method, route in EVERY_CALL:
        reply = api().call(method, route)
        assert reply.status == 401, (method, route)
        assert reply.headers["WWW-Authenticate"].startswith("Basic ")
        assert Api.with_key(site.gateway, link).call(method, route).status == 403, (method, route)
    assert not site.relay.received("POST")


@pytest.mark.parametrize(
    ("method", "route", "body", "query"),
    [
        ("GET", "status", None, {}),
        ("GET", "refusals", None, {}),
        ("GET", "keys", None, {"user": "ana"}),
        ("GET", "keys", None, {"user": "*"}),
        ("GET", "explain", None, {"path": "/projects", "user": "ana"}),
        ("GET", "explain", None, {"path": "/projects", "anonymous": "true"}),
        ("GET", "explain", None, {"path": "/projects", "groups": "staff/hr"}),
        ("GET", "explain", None, {"path": "/projects", "ip": "10.0.0.1"}),
        ("GET", "who-can", None, {"path": "/projects"}),
        ("GET", "rules", None, {"path": "/projects"}),
        ("POST", "preview", GRANT, {}),
        ("POST", "rules", GRANT | {"path": "/projects"}, {}),
        ("PUT", "visibility", {"path": "/public/hello.txt", "visibility": "unset"}, {}),
    ],
)
def test_what_an_admin_may_do_and_neither_a_user_nor_the_admins_key(
    site, api, method, route, body, query
):
    key = Api.with_key(site.gateway, api("root").make("keys", {"allow": "read"}))
    assert api("ben").call(method, route, body, **query).status == 403
    assert key.call(method, route, body, **query).status == 403
    assert api("root").get("rules")["rules"] == []
    assert api("root").call(method, route, body, **query).status < 300


@pytest.mark.parametrize("origin", ["https://other.example", "null", "http://127.0.0.1:1"])
def test_a_write_from_another_origin_changes_nothing(site, api, origin):
    root = api("root")
    rule, key = root.make("rules", GRANT), root.make("keys", {})
    before = root.get("rules"), root.get("keys"), root.get("visibility", path="/public")
    for method, route, body in [
        ("POST", "rules", GRANT),
        ("POST", "keys", {}),
        ("PUT", "visibility", {"path": "/public", "visibility": "private"}),
        ("DELETE", f"rules/{rule['id']}", None),
        ("DELETE", f"keys/{key['id']}", None),
    ]:
        reply = root.call(method, route, body, {"Origin": origin})
        assert reply.status == 403
    assert site.gateway.record(reply)["reason"] == "foreign_origin"
    assert (root.get("rules"), root.get("keys"), root.get("visibility", path="/public")) == before
    assert root.call("POST", "keys", {}, {"Origin": site.gateway.url}).status == 201


def test_me(api):
    me = api("ben").get("me")
    assert (me["user"], me["admin"], me["key"]) == ("ben", False, None)
    assert (me["groups"], me["roles"]) == (["staff"], ["reader"])
    assert {place["path"]: place["allow"] for place in me["reach"]} == {
        "/inbox": ["create"],
        "/projects": READ + WRITE,
        "/projects/launch": [*READ, *WRITE, "manage"],
        "/public": READ,
    }
    chain = ["user:ana", "group:staff/hr", "group:staff", "role:reader"]
    assert api("ana").get("me")["chains"] == [chain]
    assert api("root").get("me")["reach"] == [{"path": "/", "allow": [*READ, *WRITE, "manage"]}]


def test_explain_gives_an_admin_the_rule_and_a_user_the_reason(api):
    root = api("root")
    found = root.get("explain", path="/projects/canary-hr", user="ben")
    assert (found["visible"], found["allow"], found["account"]) == (False, [], "active")
    first = found["rulings"][0]
    assert (first["reason"], first["rule"]["label"]) == ("deny_rule", "canary-closed")
    assert [loser["rule"]["label"] for loser in first["lost"]] == ["staff"]

    def allowed(**facts):
        return root.get("explain", path="/canary-archive", **facts)["allow"]

    assert (
        allowed(user="ben") == allowed(user="cy", ip="10.1.2.3") == allowed(anonymous="true") == []
    )
    assert (
        allowed(user="ben", ip="10.1.2.3")
        == allowed(user="x", groups="staff", ip="10.1.2.3")
        == READ
    )
    assert root.get("explain", path="/", user="nobody")["account"] == "unknown"

    own = api("ben").get("explain", path="/public/hello.txt")
    assert own["allow"] == READ
    assert own["rulings"][3] == {"permission": "create", "allowed": False, "reason": "no_rule"}


def test_explain_tells_of_a_rule_that_will_have_expired(site, api):
    root, asked = api("root"), {"path": "/canary-archive/old.txt", "user": "cy"}
    rule = {"id": "for-cy", "path": "/canary-archive", "who": "cy", "allow": "list"}
    root.make("rules", rule | {"expires": "2090-01-31"})
    now, later = (
        root.get("explain", **asked),
        root.get("explain", **asked, time="2090-01-31T00:00Z"),
    )
    assert (now["allow"], now["out_of_time"], later["allow"]) == (["list"], [], [])
    [gone] = later["out_of_time"]
    assert (gone["rule"]["label"], gone["state"]) == ("for-cy", "expired")
    assert (gone["at"], gone["would_allow"]) == ("2090-01-31T00:00:00Z", ["list"])
    page = root.client.get("/.davgate/explain?user=cy&path=/canary-archive&time=2091-01-01T00:00Z")
    assert "it expired at 2090-01-31T00:00:00Z" in page.text.partition('id="out-of-time"')[2]
    assert "out_of_time" not in api("cy").get("explain", path="/public")


def test_explain_agrees_with_real_requests(site, api):
    for user in ("ana", "ben", "cy"):
        for path in (
            "/public/hello.txt",
            "/projects/roadmap.txt",
            "/projects/canary-hr/canary-pay.txt",
        ):
            found = api("root").get("explain", path=path, user=user)
            assert ("download" in found["allow"]) == (site.client(user).get(path).status == 200)
            assert found["visible"] == (site.client(user).propfind(path, 0).status == 207)


def test_who_can(api):
    def holders(user, path):
        return {each["who"]: each for each in api(user).get("who-can", path=path)["holders"]}

    hr = holders("root", "/projects/canary-hr")
    assert hr.keys() == {"root", "ana", "group:staff/hr"}
    assert (hr["ana"]["always"], hr["ana"]["rules"]) == (["all"], ["canary-team"])
    ben = holders("root", "/canary-archive")["ben"]
    assert (ben["sometimes"], ben["depends_on"]) == (["read"], ["ip 10.0.0.0/8"])
    api("ben").make("rules", GRANT)
    cy = holders("ben", "/projects/launch")["cy"]
    assert (cy["always"], "rules" in cy) == (["read"], False)


def test_a_rule_is_added_takes_effect_is_audited_and_is_removed(site, api):
    ben, cy = api("ben"), site.client("cy")
    assert cy.get("/projects/launch/plan.txt").status == 404
    added = ben.call("POST", "rules", GRANT | {"expires": "2h"})
    rule = added.json()
    assert (added.status, rule["author"], rule["rule"]) == (201, "ben", GRANT)
    assert datetime.fromisoformat(rule["expires"]).timestamp() == pytest.approx(
        time.time() + 7200, abs=120
    )
    assert cy.get("/projects/launch/plan.txt").text == "the plan"
    assert (ben.get("rules"), api("cy").get("rules")) == ({"rules": [rule]}, {"rules": []})

    assert api("cy").call("DELETE", f"rules/{rule['id']}").status == 404
    removed = ben.call("DELETE", f"rules/{rule['id']}")
    assert removed.status == 204
    assert cy.get("/projects/launch/plan.txt").status == 404
    assert ben.call("DELETE", f"rules/{rule['id']}").status == 404
    assert api("root").call("DELETE", "rules/public").status == 404, "the file's are read-only"

    for reply, action, change in [
        (added, "rule_add", "rules_added"),
        (removed, "rule_remove", "rules_removed"),
    ]:
        record = site.gateway.record(reply)
        assert (record["user"], record["decision"], record["action"]) == ("ben", "allow", action)
        assert (record["status"], record["change"]) == (reply.status, {change: [rule]})


def test_a_preview_says_who_gains_and_loses_and_changes_nothing(api):
    def changes(rule):
        found = api("root").call("POST", "preview", rule).json()["changes"]
        return [(change["gain"], change["who"], change["permissions"]) for change in found]

    assert changes({"path": "/projects/roadmap.txt", "who": "cy", "allow": "download"}) == [
        (True, ["cy"], ["download"])
    ]
    assert changes({"path": "/inbox", "who": "ben", "forbid": "write"}) == [
        (False, ["ben"], ["create"])
    ]
    assert changes({"path": "/public", "who": "ben", "allow": "read"}) == []
    assert api("root").get("rules")["rules"] == []


def test_a_key_is_made_used_audited_and_revoked(site, api):
    ben = api("ben")
    made = ben.call(
        "POST", "keys", {"label": "backup", "paths": ["/projects/launch"], "allow": "read"}
    )
    key = made.json()
    holder = Api.with_key(site.gateway, key)
    assert made.headers["Cache-Control"] == "private, no-store"
    assert holder.client.get("/projects/launch/plan.txt").status == 200
    assert holder.get("me")["reach"] == [{"path": "/projects/launch", "allow": READ}]
    assert holder.call("GET", "explain", path="/projects/roadmap.txt").status == 404
    [listed] = ben.get("keys")["keys"]
    assert listed | {"secret": key["secret"]} == key
    assert "secret" not in listed

    assert api("ana").get("keys") == {"keys": []}
    assert api("ana").call("DELETE", f"keys/{key['id']}").status == 404
    revoked = ben.call("DELETE", f"keys/{key['id']}")
    assert holder.client.get("/projects/launch/plan.txt").status == 401
    assert site.gateway.record(made)["change"] == {"key_created": listed}
    assert site.gateway.record(revoked)["change"] == {"key_revoked": listed}
    assert key["secret"][-48:] not in str(site.gateway.records()) + site.gateway.stderr


def test_the_commands_audit_a_key_as_the_api_does(site, api):
    made = json.loads(site.gateway.cli("key", "create", "--user", "ben", "--json").stdout)
    [listed] = api("ben").get("keys")["keys"]
    assert site.gateway.cli("key", "revoke", made["id"]).returncode == 0
    created = site.gateway.record(method="CLI", action="key_create")
    revoked = site.gateway.record(method="CLI", action="key_revoke")
    assert created["change"] | revoked["change"] == {"key_created": listed, "key_revoked": listed}


@pytest.mark.parametrize("user", ["ben", "root"])
def test_a_key_never_mints_a_wider_key_or_rule(site, api, user):
    scope = {"paths": "/projects/launch/press", "allow": ["read", "manage"], "expires": "2d"}
    sibling = api(user).make("keys", {})
    holder = Api.with_key(site.gateway, api(user).make("keys", scope))
    narrow = scope | {"expires": "1d"}
    for wider in [
        {"paths": "/projects"},
        {"allow": "write"},
        {"expires": "never"},
        {"expires": "3d"},
    ]:
        assert holder.call("POST", "keys", narrow | wider).status == 403, wider
    assert holder.call("POST", "keys", {}).status == 403
    rule = GRANT | {"path": "/projects/launch/press"}
    for wider in [{"path": "/projects/launch"}, {"allow": "write"}, {"allow": "all"}]:
        assert holder.call("POST", "rules", rule | wider).status == 403, wider
    assert holder.call("DELETE", f"keys/{sibling['id']}").status == 404
    assert len(api("root").get("keys", user=user)["keys"]) == 2
    assert api("root").get("rules")["rules"] == []

    child = holder.make("keys", narrow)
    assert [key["id"] for key in holder.get("keys")["keys"]] == [child["id"]]
    holder.make("rules", rule)
    assert Api.with_key(site.gateway, sibling).call("POST", "rules", rule).status == 403


def test_visibility(site, api):
    path = "/projects/launch/press/release.txt"
    assert site.client().get(path).status == 401
    reply = api("ben").call("PUT", "visibility", {"path": path, "visibility": "public"})
    assert site.client().get(path).text == "news"
    assert api("cy").get("visibility", path=path)["visibility"] == "public"
    assert (
        api("cy").call("PUT", "visibility", {"path": path, "visibility": "private"}).status == 403
    )
    record = site.gateway.record(reply)
    assert (record["action"], record["decision"]) == ("visibility_set", "allow")
    assert record["change"] == {"path": path, "visibility": "public"}
    api("ben").call("PUT", "visibility", {"path": path, "visibility": "unset"})
    assert site.client().get(path).status == 401


@pytest.mark.parametrize(
    ("request_line", "body", "status", "words"),
    [
        ("GET explain", None, 400, "path is needed"),
        ("GET explain?path=a", None, 400, "does not start with /"),
        ("GET explain?path=/a/../b", None, 400, ".."),
        ("GET explain?path=/%ff", None, 400, "UTF-8"),
        ("GET explain?path=/a&path=/b", None, 400, "repeated"),
        ("GET explain?path=/&usr=ben", None, 400, "did you mean 'user'"),
        ("GET explain?path=/&user=", None, 400, "`user` is empty"),
        ("GET explain?path=/&ip=10.1", None, 400, "not an address"),
        ("GET explain?path=/&time=noon", None, 400, "noon"),
        ("GET explain?path=/&anonymous=false", None, 400, "can only be true"),
        ("GET who-can?path=/.davgate/api", None, 400, "own pages"),
        ("GET who-can?path=" + "/a" * 300, None, 400, "levels deep"),
        ("GET refusals?limit=0", None, 400, "from 1 to"),
        ("GET nothing", None, 404, "no such address"),
        ("GET rules/a/b", None, 404, "no such address"),
        ("PATCH rules", "{}", 405, "Not Allowed"),
        ("POST rules", "{", 400, "not JSON"),
        ("POST rules", "[]", 400, "JSON object"),
        ("POST rules", "[" * 5000, 400, "not JSON"),
        ("POST rules", {"path": "/a", "who": "cy", "alow": "read"}, 400, "did you mean 'allow'"),
        ("POST rules", GRANT | {"who": "role:none"}, 400, "not defined"),
        ("POST rules", GRANT | {"expires": 30}, 400, "must be text"),
        ("POST rules", GRANT | {"expires": "2001-01-01T00:00Z"}, 400, "future"),
        ("POST rules", GRANT | {"id": "public"}, 409, "exists"),
        ("POST keys", {"path": "/a"}, 400, "did you mean 'paths'"),
        ("POST keys", {"paths": []}, 400, "is empty"),
        ("POST keys", {"link": "yes"}, 400, "`link` is wrong"),
        ("POST keys", {"link": True}, 400, "needs a path"),
        ("POST keys", {"label": "x" * 70_000}, 413, "larger"),
        ("PUT visibility", {"path": "/public"}, 400, "`visibility` is wrong"),
        ("PUT visibility", {"path": "/public", "visibility": "privat"}, 400, "private"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_input_gets_a_clear_error(shared_site, request_line, body, status, words):
    method, target = request_line.split()
    text = json.dumps(body) if isinstance(body, dict) else body
    reply = shared_site.client("root").request(method, f"{ROOT}/api/{target}", JSON, text)
    assert (reply.status, reply.json()["status"]) == (status, status), reply
    assert words in reply.json()["error"]


def test_a_body_must_be_declared_as_json(api):
    assert api("ben").call("POST", "keys", {}, {"Content-Type": "text/plain"}).status == 415
    assert api("ben").get("keys") == {"keys": []}
