"""What two gateways must agree on, when neither the backend nor Redis helps them."""

import time
from types import SimpleNamespace

import pytest

from tests.support.gateway import Gateway
from tests.support.processes import eventually
from tests.support.redis import redis_server
from tests.support.site import run_site

POLICY = """
version: 1
rules:
  - {path: /box, who: [ana, ben], allow: create}
  - {path: /docs, who: ana, allow: read}
"""
FILES = {"box/": None, "docs/plan.txt": b"plan"}


@pytest.fixture(scope="module")
def pair(module_scratch):
    with (
        redis_server(module_scratch) as redis,
        run_site(module_scratch, "nginx-dav", FILES, POLICY, redis=redis.url) as site,
        Gateway(module_scratch / "other", POLICY, backend=site.relay.url, redis=redis.url) as other,
    ):
        yield SimpleNamespace(site=site, one=site.gateway, other=other, redis=redis)


def test_of_two_who_may_only_create_the_second_never_overwrites_the_first(pair):
    """nginx ignores If-None-Match. ben comes between the check for ana and her write."""
    site, ben, rivals = pair.site, pair.other.client("ben"), []

    def interrupt(request):
        if request.method == "PUT":
            site.relay.before = lambda request: None
            rivals.append(ben.put("/box/same.txt", "ben's"))

    site.relay.before = interrupt
    assert pair.one.client("ana").put("/box/same.txt", "ana's").status == 201
    assert [pair.other.record(reply)["reason"] for reply in rivals] == ["busy_path"]
    assert ben.put("/box/same.txt", "ben's").status == 403
    assert len(site.relay.writes) == 1
    assert site.files()["box/same.txt"] == b"ana's"


def test_a_cached_allow_does_not_survive_a_withdrawal_just_after_redis_restarts(pair):
    """A gateway that waited for a message would have missed it."""

    def statuses():
        return {each.client("ana").get("/docs/plan.txt").status for each in (pair.one, pair.other)}

    assert statuses() == {200}
    pair.redis.kill()
    pair.redis.start()
    assert pair.one.cli("user", "disable", "ana").returncode == 0
    withdrawn = time.monotonic()

    def refused():
        late, found = time.monotonic() > withdrawn + 2, statuses()
        assert not (late and 200 in found)
        return 200 not in found

    eventually(refused, "both to refuse")
    assert pair.one.cli("user", "enable", "ana").returncode == 0
    eventually(lambda: statuses() == {200}, "both to recover")
