"""Status and refusals across replicas and through outages, and the off switch."""

import pytest

from gateway.console.api import OPERATIONS
from gateway.console.pages import PAGES
from tests.console.office import BROWSER, FILES, POLICY, ROOT, Api
from tests.support.gateway import Gateway
from tests.support.processes import HOST, eventually, free_port
from tests.support.redis import redis_server
from tests.support.site import run_site


@pytest.fixture(scope="module")
def site(module_scratch, redis):
    with run_site(module_scratch, "nginx-dav", FILES, POLICY, redis=redis.url) as site:
        yield site


@pytest.fixture(scope="module")
def dark(module_scratch, site, redis):
    """A second replica, with its console switched off."""
    settings = {"backend": site.relay.url, "redis": redis.url, "console": False}
    with Gateway(module_scratch / "dark", POLICY, **settings) as gateway:
        yield gateway


def test_the_off_switch_leaves_files_keys_and_links(site, dark):
    site.relay.clear()
    for user in (None, "root"):
        for target in (*PAGES, *(f"api{path}" for path in OPERATIONS)):
            for method in ("GET", "POST"):
                assert dark.client(user).request(method, f"{ROOT}/{target}").status == 404
    assert site.relay.requests == []
    assert ROOT not in dark.client("ben", BROWSER).get("/none").text
    key = Api(site.client("ben")).make("keys", {})
    eventually(lambda: Api.with_key(dark, key).client.get("/projects/roadmap.txt").status == 200)
    assert dark.client().get(f"{ROOT}/link").status == 200
    assert dark.client().get(f"{ROOT}/static/console.css").status == 200


def test_a_refusal_on_one_replica_is_found_on_another(site, dark):
    root = Api(site.client("root"))
    request_id = dark.client("ben").get("/projects/canary-hr/x.txt").headers["X-Request-Id"]
    [record] = eventually(lambda: root.get("refusals", q=f" {request_id} ")["refusals"])
    assert record == dark.record(request_id=request_id)
    assert record["rule"] == "canary-closed"
    assert root.get("refusals", q="HR/X.txt")["refusals"] == [record]
    assert root.get("refusals", q="no such thing")["refusals"] == []
    assert len(root.get("refusals", limit=1)["refusals"]) == 1
    assert "canary-closed" in site.client("root").get(f"{ROOT}/refusals?q={request_id}").text


def test_status_shows_a_policy_that_did_not_reload(site):
    root = Api(site.client("root"))
    good = root.get("status")
    assert (good["ok"], good["store"]["state"], good["policy"]["file_rules"]) == (True, "up", 11)
    assert good["backends"][0]["server"].startswith("nginx")
    site.gateway.write("policy.yaml", "version: 1\nrules: 3\n")
    eventually(lambda: root.get("status")["reloads_failing"] == ["policy"])
    assert root.get("status")["policy"] == good["policy"]
    assert "did not reload" in site.client("root").get(f"{ROOT}/health").text
    site.gateway.write("policy.yaml", POLICY)
    eventually(lambda: root.get("status")["ok"])


def test_the_console_says_what_is_down_and_changes_nothing(scratch):
    with (
        redis_server(scratch) as redis,
        Gateway(
            scratch, POLICY, backend=f"http://{HOST}:{free_port()}", redis=redis.url
        ) as gateway,
    ):
        root = Api(gateway.client("root"))
        status = root.get("status")
        assert (status["ok"], status["backends"][0]["up"]) == (False, False)
        assert status["backends"][0]["problem"]
        assert gateway.client("root").get(f"{ROOT}/browse").status == 502
        assert Api(gateway.client("ben")).call("GET", "explain", path="/projects").status == 502

        redis.kill()
        eventually(lambda: root.get("status")["store"]["state"] == "down")
        assert root.call("POST", "keys", {}).status == 503
        assert root.call("GET", "locks").status == root.call("DELETE", "locks/x").status == 503
        assert root.call("POST", "rules", {"path": "/", "who": "ben", "allow": "all"}).status == 503
        statuses = {name: gateway.client("root").get(f"{ROOT}/{name}").status for name in PAGES}
        assert set(statuses.values()) <= {200, 502, 503}, statuses
        assert (statuses["health"], statuses["rules"], statuses["keys"]) == (200, 200, 503)
        assert statuses["locks"] == 503

        redis.start()
        eventually(lambda: root.get("status")["store"]["state"] == "up")
        assert root.get("rules")["rules"] == root.get("keys")["keys"] == []
